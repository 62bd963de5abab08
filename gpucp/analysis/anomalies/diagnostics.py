"""What the reader of scores should know, in facts and in sentences."""

import math
from typing import Any

import numpy as np

from gpucp.analysis.alignment import UNSEEN
from gpucp.analysis.anomalies.gaussian import GaussianScores
from gpucp.analysis.anomalies.scores import PoissonScores, Scores
from gpucp.analysis.cells import axes_of
from gpucp.analysis.printing import short
from gpucp.analysis.slices import ROUNDING
from gpucp.base.labels import label_text
from gpucp.io.events.summary import event_summary
from gpucp.io.messages import counted
from gpucp.model import CPModel
from gpucp.tensor import SparseTensor

_MOST_LISTED, _MOST_CITED = 1000, 3
_OTHER_VOLUME = 2  # Times as many events as expected, or as few.
_OTHER_SCALE = 3  # Times the error of the fit.
_FEW_EVENTS = 100  # With fewer, chance alone can change the volume that much.


def poisson_facts(scores: PoissonScores) -> dict[str, Any]:
    return {
        "loss": "poisson",
        "nnz": scores.tensor.nnz,
        "observed": float(scores.tensor.values.sum()),
        "expected": float(scores.expected_totals(0).sum()),
        "flagged": int(scores.flagged.sum()),
        "impossible": int((scores.expected == 0).sum()),
        "floor": scores.floor,
        **_shared_facts(scores, "events"),
    }


def gaussian_facts(scores: GaussianScores, flagged: int) -> dict[str, Any]:
    return {
        "loss": "gaussian",
        "scored": scores.data.nnz if scores.skips_zeros else scores.tests,
        "scale": scores.scale,
        "critical_z": scores.critical,
        "flagged": flagged,
        **_shared_facts(scores, "nonzeros"),
    }


def _shared_facts(scores: Scores, unit: str) -> dict[str, Any]:
    folded = None if scores.folded is None else scores.modes[scores.folded]
    unseen = (_unseen_labels(scores, mode, unit) for mode in range(len(scores.modes)) if scores.unseen(mode).any())
    return {
        "cells": scores.tests,
        "missing": scores.data.missing,
        "level": scores.level,
        "threshold": scores.threshold(scores.tests),
        "filtered": _filtered(axes_of(scores.data)),
        "folded_in": folded and {"mode": folded.name, "bins": int((folded.rows == UNSEEN).sum())},
        "unseen": [mode for mode in unseen if mode["count"]],
    }


def unseen_sentences(facts: dict[str, Any]) -> list[str]:
    sentences, unit = [], "event" if facts["loss"] == "poisson" else "nonzero"
    for mode in facts["unseen"]:
        cited = [f"{short(label)} ({events:,.0f})" for label, events in mode["labels"][:_MOST_CITED]]
        sentences.append(
            f"'{short(mode['mode'])}' has {counted(mode['count'], 'label')} that the model has never seen, with "
            f"{counted(mode[unit + 's'], unit)}: {', '.join(cited)}{', ...' if mode['count'] > _MOST_CITED else '.'}"
        )
    return sentences


def poisson_caveats(facts: dict[str, Any]) -> list[str]:
    """Why the ranking may mislead."""
    found = []
    fewer, more = sorted([facts["observed"], facts["expected"]])
    if more > max(_OTHER_VOLUME * fewer, _FEW_EVENTS):
        found.append(
            f"The data has {counted(facts['observed'], 'event')}, but the model expects {facts['expected']:,.0f}. If "
            "it covers another span of time, name the time mode with fold_in= (--fold-in)."
        )
    if facts["impossible"] and not facts["floor"]:
        found.append(
            f"The model expects nothing at all in {counted(facts['impossible'], 'cell')} with events, where log_p is "
            "-inf. With floor=True (--floor) they are ranked among the others."
        )
    return found


def gaussian_caveats(scores: GaussianScores, fitted: CPModel) -> list[str]:
    """Why the flags may mislead. The scale comes from the data, so data that is bad throughout looks ordinary."""
    found, data, objective = [], scores.data, fitted._record.final_objective
    if scores.skips_zeros:
        found.append(f"Only the nonzeros were scored: the tensor's {data.cells:,} cells are too many to visit.")
    # The model doesn't know how many cells it was fitted to. That can be guessed only if this data is mostly readings.
    if objective and fitted.loss == "gaussian" and 2 * data.nnz > data.cells:
        own = math.sqrt(2 * max(objective, 0) / math.prod(fitted.shape))
        if scores.scale > _OTHER_SCALE * max(own, ROUNDING * data.magnitude / data.nnz):
            found.append(
                f"The residuals have the scale {scores.scale:.3g}, but the model's error on its own data is about "
                f"{own:.3g}. So this data fits badly as a whole, and only what is worse than the rest of it is flagged."
            )
    return found


def _filtered(tensor: SparseTensor) -> dict[str, Any] | None:
    """A filter that chose the model's period goes on to hide the next one, so the reader hears of it."""
    if tensor._recipe is None or not (rows := (summary := event_summary(tensor))["left_out"]["where"]):
        return None
    return {"where": summary["where"], "rows": rows}


def _unseen_labels(scores: Scores, mode: int, unit: str) -> dict[str, Any]:
    events, labels = scores.unseen_totals(mode), scores.modes[mode].labels
    rows = np.flatnonzero(scores.unseen(mode) & (events > 0))
    busiest = rows[np.argsort(-events[rows], kind="stable")[:_MOST_LISTED]].tolist()
    return {
        "mode": scores.modes[mode].name,
        "count": len(rows),
        unit: float(events[rows].sum()),
        "labels": [[label_text(labels[row]), float(events[row])] for row in busiest],
    }
