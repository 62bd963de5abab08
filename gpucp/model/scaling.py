"""The standard form of a model: unit columns, with all scale in the weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[Any]


def normalise(weights: Matrix, factors: Sequence[Matrix], counts: bool) -> tuple[Matrix, list[Matrix]]:
    """Columns that sum to one for `counts`, else have unit length. A column of zeros becomes flat, of weight zero."""
    weights, scaled = weights.astype(np.float64), [factor.astype(np.float64) for factor in factors]
    for factor in scaled:
        norms = column_norms(factor, counts)
        weights *= norms
        factor[:, norms == 0] = 1
        factor /= np.where(norms == 0, len(factor) ** (1 if counts else 0.5), norms)
    return weights, scaled


def column_norms(factor: Matrix, counts: bool) -> Matrix:
    norms: Matrix = factor.sum(axis=0) if counts else np.sqrt(np.einsum("ir,ir->r", factor, factor))
    return norms


def orient(weights: Matrix, factors: list[Matrix], modes: Sequence[int]) -> Matrix:
    """Move all signs into the last of `modes`, in place: weights and other columns' largest entries turn positive."""
    for mode in modes[:-1]:
        signs = np.where(factors[mode].max(axis=0) < -factors[mode].min(axis=0), -1, 1)
        factors[mode] *= signs
        weights = weights * signs
    factors[modes[-1]] *= np.where(weights < 0, -1, 1)
    return np.abs(weights)
