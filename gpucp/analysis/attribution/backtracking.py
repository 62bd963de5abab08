"""`backtrack`: the cells or rows for which a component is responsible."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpucp.analysis import inputs
from gpucp.analysis.alignment import UNSEEN, align_modes
from gpucp.analysis.printing import short
from gpucp.base import InputError, printable, real_number, whole_number
from gpucp.io.messages import counted
from gpucp.model import CPModel
from gpucp.model.matching import as_model
from gpucp.tensor import SparseTensor

if TYPE_CHECKING:
    import polars as pl

MIN_SHARE = 0.5


def backtrack(
    X: Any, model: CPModel, component: int, *, min_share: float = MIN_SHARE, **table_options: Any
) -> "pl.DataFrame":
    """The cells of a tensor, or the rows of a table of events, of which a component explains at least `min_share`.

    A component's share of a cell is its part of the model's value there. Under a Poisson model, that is the
    probability that an event in the cell came from it.

    For a tensor, the frame has a column per mode, `observed`, `expected`, `share` and `explained` (observed times
    share), largest first. A table is streamed through the model's recipe, and its rows come in their own order, with
    `source`, `line`, `share` and all their columns. `table_options` are `where`, and the options of `from_events` that
    say how a table is written.

    >>> model = CPModel([6, 16], [[[1, 0.5], [0, 0.5]], [[1, 0.25], [0, 0.75]]], labels=[["ann", "bob"], [23, 80]])
    >>> backtrack([[12, 4], [1, 5]], model, 0).rows()
    [('ann', 23, 12.0, 8.0, 0.75, 9.0)]
    """
    found, facts = backtrack_with_facts(X, model, component, min_share, table_options)
    for sentence in facts["cautions"]:
        warnings.warn(printable(sentence), stacklevel=2)
    return found


def backtrack_with_facts(
    data: Any, model: CPModel, component: int, min_share: float, table_options: Mapping[str, Any]
) -> tuple["pl.DataFrame", dict[str, Any]]:
    model = as_model("model", model)
    if (component := whole_number("component", component, 0)) >= model.rank:
        raise InputError(f"There is no component {component}: the model's are numbered from 0 to {model.rank - 1}.")
    if (min_share := real_number("min_share", min_share)) > 1:
        raise InputError(f"min_share must lie between 0 and 1, not {min_share:g}.")
    least = max(min_share, np.finfo(float).tiny)  # A share of 0 explains nothing.
    if inputs.holds_events(data, model):
        found, facts = _rows(data, model, component, least, table_options)
    else:
        found, facts = _cells(inputs.given_tensor(data, table_options), model, component, least)
    if not (model.weights[component] and all(factor[:, component].any() for factor in model.factors)):
        facts["cautions"].append(f"Component {component} is unused (weight 0), so it explains nothing.")
    return found, {"component": component, "min_share": min_share, "found": found.height, **facts}


def _cells(tensor: SparseTensor, model: CPModel, component: int, least: float) -> tuple["pl.DataFrame", dict[str, Any]]:
    from gpucp.analysis.frames import labelled_frame  # Polars is slow to import.

    modes = align_modes(model, tensor)
    rows = np.column_stack([mode.rows[own] for mode, own in zip(modes, tensor.indices.T, strict=True)])
    unseen = rows == UNSEEN
    responsibilities = np.where(unseen.any(axis=1), 0, _responsibilities(model, component, rows))
    explained = tensor.values * responsibilities
    chosen = np.flatnonzero(responsibilities >= least)
    chosen = chosen[np.argsort(-np.abs(explained[chosen]), kind="stable")]
    figures = {
        "observed": tensor.values[chosen],
        "expected": model.predict(rows[chosen]),
        "share": responsibilities[chosen],
        "explained": explained[chosen],
    }
    by_mode = {mode.name: int(count) for mode, count in zip(modes, unseen.sum(axis=0), strict=True)}
    facts = _facts("cell", tensor.nnz, np.abs(explained[chosen]).sum(), np.abs(explained).sum(), by_mode)
    return labelled_frame(modes, tensor.indices[chosen], figures), facts


def _rows(
    source: Any, model: CPModel, component: int, least: float, options: Mapping[str, Any]
) -> tuple["pl.DataFrame", dict[str, Any]]:
    from gpucp.io.events.source_rows import find_rows  # Polars is slow to import.

    recipe, dialect = inputs.recipe_and_dialect(model, options)
    found = find_rows(source, recipe, dialect, model, partial(_responsibilities, model, component), least)
    within = float(found.rows["share"].sum())
    return found.rows, _facts("row", found.used, within, found.total_responsibility, found.unseen)


def _facts(unit: str, searched: int, within: float, total: float, unseen: Mapping[str, int]) -> dict[str, Any]:
    cautions = [
        f"No component has a share in {counted(count, unit)} whose label in '{short(name)}' the model has never seen."
        for name, count in unseen.items()
        if count
    ]
    coverage = float(within / total) if total else None
    return {"unit": unit, "searched": searched, "coverage": coverage, "cautions": cautions}


def _responsibilities(model: CPModel, component: int, cells: NDArray[Any]) -> NDArray[np.float64]:
    """|its term| / Σ |term| at each cell, and 0 where all vanish. Terms that cancel can't push it past 1."""
    responsibilities = np.zeros(len(cells))
    for part, terms in model._terms(cells):
        total = np.abs(terms, out=terms).sum(axis=1)
        np.divide(terms[:, component], total, out=responsibilities[part], where=total > 0)
    return responsibilities
