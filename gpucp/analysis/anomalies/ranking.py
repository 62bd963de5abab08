"""Scores as tables, the most surprising first."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gpucp.analysis.anomalies.scores import Scores
from gpucp.analysis.anomalies.tails import Floats, log_tail
from gpucp.analysis.frames import labelled_frame, text_series


def ranked_cells(scores: Scores, top: int | None) -> pl.DataFrame:
    cells = _lowest(scores.log_p, scores.tensor.values, top)
    indices = scores.tensor.indices[cells]
    figures = {
        "observed": scores.tensor.values[cells],
        "expected": scores.expected[cells],
        "log_p": scores.log_p[cells],
        "flagged": scores.flagged[cells],
        "unseen": _unseen_modes(scores, indices),
    }
    return labelled_frame(scores.modes, indices, figures)


def ranked_labels(scores: Scores, mode: int, top: int | None) -> pl.DataFrame:
    """By the total or by the worst cell, whichever is further past its threshold.

    Totals alone wouldn't do: a Poisson fit matches them exactly in its own data, and in a mode that was folded in.
    """
    rows, length = scores.tensor.indices[:, mode], scores.model.shape[mode]
    observed, expected = scores.observed_totals(mode), scores.expected_totals(mode)
    log_p, worst = log_tail(observed, expected), np.zeros(length)
    np.minimum.at(worst, rows, scores.log_p)
    margins = np.minimum(log_p - scores.threshold(length), worst - scores.threshold(scores.tests))
    figures = {
        "observed": observed,
        "expected": expected,
        "log_p": log_p,
        "flagged": log_p <= scores.threshold(length),
        "cells_flagged": np.bincount(rows[scores.flagged], minlength=length),
        "lowest_log_p": worst,
        "unseen": scores.unseen(mode),
    }
    chosen = _lowest(margins, observed, top)
    return labelled_frame([scores.modes[mode]], chosen[:, None], {name: all_[chosen] for name, all_ in figures.items()})


def _lowest(keys: Floats, counts: Floats, top: int | None) -> NDArray[np.intp]:
    """Ties go to the larger count, which is all that orders the cells where nothing was expected."""
    if top is None or top >= len(keys):
        return np.lexsort((-counts, keys))
    candidates = np.flatnonzero(keys <= np.partition(keys, top - 1)[top - 1])
    return candidates[np.lexsort((-counts[candidates], keys[candidates]))[:top]]


def _unseen_modes(scores: Scores, indices: NDArray[Any]) -> pl.Series:
    """For each cell, the names of the modes in which the model has never seen its label."""
    unseen = np.column_stack([scores.unseen(mode)[rows] for mode, rows in enumerate(indices.T)])
    packed = np.packbits(unseen, axis=1)
    _, examples, kinds = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], return_index=True, return_inverse=True)
    names = (", ".join(scores.modes[mode].name for mode in np.flatnonzero(unseen[cell]).tolist()) for cell in examples)
    return text_series(text or None for text in names).gather(kinds)
