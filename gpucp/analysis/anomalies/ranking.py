"""Scores as tables, the most surprising first."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import log_ndtr

from gpucp.analysis.anomalies.gaussian import GaussianScores
from gpucp.analysis.anomalies.scores import PoissonScores, Scores
from gpucp.analysis.anomalies.tails import log_tail
from gpucp.analysis.cells import Floats
from gpucp.analysis.frames import labelled_frame, text_series
from gpucp.analysis.slices import leverages, slice_residuals


def ranked_cells(scores: PoissonScores, top: int | None) -> pl.DataFrame:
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


def ranked_labels(scores: PoissonScores, mode: int, top: int | None) -> pl.DataFrame:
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
    return _label_frame(scores, mode, _lowest(margins, observed, top), figures)


def ranked_residuals(scores: GaussianScores, top: int | None) -> tuple[pl.DataFrame, int]:
    """With the number of all flagged cells. Only the best of each piece is kept, so memory follows `top`."""
    kept, flagged = [], 0
    for piece in scores.pieces():
        sizes = np.abs(scores.z(piece))
        flagged += int(np.count_nonzero(sizes >= scores.critical))
        if top is None and scores.has_unlisted_zeros:  # They could outnumber the nonzeros by far.
            chosen = np.flatnonzero((piece.observed != 0) | (sizes >= scores.critical))
        else:
            chosen = _lowest(-sizes, piece.observed, top)
        kept.append((piece.indices(chosen), piece.observed[chosen], piece.expected[chosen]))
    kept.append((np.zeros((0, len(scores.modes)), np.int32), np.zeros(0), np.zeros(0)))
    indices, observed, expected = map(np.concatenate, zip(*kept, strict=True))
    z = (observed - expected) / scores.scale
    chosen = _lowest(-np.abs(z), observed, top)
    figures = {
        "observed": observed[chosen],
        "expected": expected[chosen],
        "z": z[chosen],
        "log_p": _log_both_tails(z[chosen]),
        "flagged": np.abs(z[chosen]) >= scores.critical,
        "unseen": _unseen_modes(scores, indices[chosen]),
    }
    return labelled_frame(scores.modes, indices[chosen], figures), flagged


def ranked_slices(scores: GaussianScores, mode: int, top: int | None) -> tuple[pl.DataFrame, int]:
    """By how far each one's residual lies above the others'. With the number of all flagged cells.

    A test against the noise alone would flag every slice of real data, which no model of low rank fits exactly.
    """
    residuals, length = slice_residuals(scores.data, scores.model)[mode], scores.model.shape[mode]
    worst, flags = np.zeros(length), np.zeros(length, np.int64)
    for piece in scores.pieces():
        rows, sizes = piece.indices(slice(None))[:, mode], np.abs(scores.z(piece))
        np.maximum.at(worst, rows, sizes)
        np.add.at(flags, rows[sizes >= scores.critical], 1)
    z, observed = residuals.z, residuals.cells > 0
    log_p = np.where(observed, log_ndtr(-z), 0)
    figures = {
        "cells": residuals.cells.astype(np.int64 if residuals.cells.max() < 2**63 else np.float64),
        "residual": pl.Series(np.where(observed, residuals.rms, np.nan), nan_to_null=True),
        "leverage": leverages(scores.model, mode),
        "z": pl.Series(np.where(observed, z, np.nan), nan_to_null=True),
        "log_p": log_p,
        "flagged": log_p <= scores.threshold(length),
        "cells_flagged": flags,
        "lowest_log_p": _log_both_tails(worst),
        "unseen": scores.unseen(mode),
    }
    return _label_frame(scores, mode, _lowest(log_p, residuals.cells, top), figures), int(flags.sum())


def _log_both_tails(z: Floats) -> Floats:
    return np.asarray(np.log(2) + log_ndtr(-np.abs(z)))


def _label_frame(scores: Scores, mode: int, chosen: NDArray[np.intp], figures: dict[str, Any]) -> pl.DataFrame:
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
