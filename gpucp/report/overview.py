"""The facts at the top of a report: the data, the method and the fit."""

import math
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from gpucp.analysis.cells import axes_of, blocks, entries, slice_totals
from gpucp.analysis.independence import independence_model
from gpucp.base import InputError
from gpucp.fitting.decompose import objective
from gpucp.fitting.degeneracy import SUSPECT, model_overlaps, most_cancelling
from gpucp.fitting.result import STOP_REASONS
from gpucp.io.events.summary import event_summary
from gpucp.io.messages import counted
from gpucp.model import CPModel
from gpucp.report.panels import Panel, Vector
from gpucp.report.text import amount, percent, plain
from gpucp.report.view import View
from gpucp.tensor import TensorData
from gpucp.tensor.statistics import holds_counts

Facts = list[tuple[str, str]]


def data_facts(view: View, data: TensorData | None) -> Facts:
    facts = []
    if summary := source_summary(view.model, data):
        rows = f"{summary['rows_used']:,} used of {summary['rows_read']:,}"
        facts += [("Source", source_name(summary)), ("Rows", rows), ("Values", str(summary["values"]))]
        facts += [("Filter", str(summary["where"]))] if summary.get("where") else []
    facts.append(("Shape", " × ".join(f"{length:,}" for length in view.model.shape)))
    if data is None:
        return facts
    observed = data.cells - data.missing
    if data.missing:
        facts.append(("Observed", f"{observed:,} ({percent(observed / data.cells)} of the cells)"))
        facts.append(("Missing", f"{counted(data.missing, 'cell')}, left out of every figure"))
    else:
        facts.append(("Nonzeros", f"{data.nnz:,} ({percent(data.nnz / data.cells)} of the cells)"))
    with np.errstate(over="ignore", invalid="ignore"):
        return [*facts, ("Events" if holds_counts(data.extremes) else "Sum", amount(data.total))]


def source_summary(model: CPModel, data: TensorData | None) -> dict[str, Any] | None:
    """A given tensor may hold other events than the model was fitted to, so only its own account will do."""
    owner = model if data is None else axes_of(data)
    return None if owner._recipe is None else event_summary(owner)


def source_name(summary: dict[str, Any]) -> str:
    first, *others = summary["sources"]
    return PureWindowsPath(str(first)).name + (f" and {counted(len(others), 'other')}" if others else "")


def method_facts(view: View) -> Facts:
    model, dead = view.model, int((~view.live).sum())
    facts = [
        ("Components", f"{model.rank:,}" + (f", of which {dead:,} unused" if dead else "")),
        ("Loss", model.loss or "not recorded"),
        ("Method", plain(model.method or "not recorded")),
    ]
    if model.history:
        last = model.history[-1]
        facts.append(("Run", f"{counted(last.iteration, 'iteration')} in {amount(last.seconds)} s"))
    if isinstance(model._record.stop_reason, str) and model._record.stop_reason in STOP_REASONS:
        facts.append(("Stopped", STOP_REASONS[model._record.stop_reason][1]))
    if (value := model._record.final_objective) is not None:
        facts.append(("Objective", f"{value:,.8g}" + (", estimated from a sample" if model._record.estimated else "")))
    if most_cancelling(model_overlaps(model)).cancellation > SUSPECT:
        facts.append(("Warning", "large components cancel each other, as in a degenerate fit, so their shares mislead"))
    return facts


def fit_facts(view: View, data: TensorData | None) -> Facts:
    """Only what the nonzeros alone can tell: the objectives of other losses would visit every cell."""
    if data is None or not data.nnz or not view.model._known_loss().models_mean:
        return []
    try:
        with np.errstate(all="ignore"):
            return [("Fit", _deviance(view.model, data) if view.counts else _least_squares(view.model, data))]
    except InputError as error:  # Such as negative values under the Poisson loss. The components can still be shown.
        return [("Fit", f"unknown. {error}")]


def _deviance(model: CPModel, data: TensorData) -> str:
    if not math.isfinite(own := objective(data, model, "poisson")):
        return "none: the model rules out some of the tensor's events"
    if (baseline := objective(data, independence_model(data), "poisson")) <= 1e-9 * data.total:
        return "the tensor's modes are independent, so one component explains it"
    return f"explains {_without_noise(1 - own / baseline):.1%} of the deviance left by one component"


def _least_squares(model: CPModel, data: TensorData) -> str:
    error = math.sqrt(2 * max(0.0, objective(data, model, "gaussian")) / data.squared_norm)
    return f"{_without_noise(1 - error):.4f}, as 1 − ‖X − M‖ / ‖X‖"


def _without_noise(value: float) -> float:
    """Rounding errors would print as −0."""
    return round(value, 6) + 0.0


def whole_panels(view: View, data: TensorData | None) -> list[Panel]:
    """The totals along each mode, against which a component stands out: the tensor's, or else the model's."""
    if data is not None and data.nnz:
        return view.panels(_margins(data), shares=True)
    if data is not None or not view.shares or not view.live.any():
        return []
    with np.errstate(all="ignore"):
        totals = [factor @ np.where(view.live, view.fractions / factor.sum(axis=0), 0) for factor in view.model.factors]
    return view.panels(totals, shares=True) if all(0 < total.sum() < math.inf for total in totals) else []


def _margins(data: TensorData) -> list[Vector]:
    """Each slice's mean size of a value, and only in proportion. A total would be low where cells are missing."""
    largest = np.abs(data.extremes.values).max()
    if data.is_dense:
        totals = [np.zeros(length) for length in data.shape]
        for block in blocks(data):
            block.add_to(totals, np.abs(block.values) / largest)
    else:
        totals = slice_totals(tensor := entries(data), np.abs(tensor.values) / largest)
    return [own / np.maximum(data.observed_in(mode), 1) for mode, own in enumerate(totals)] if data.missing else totals
