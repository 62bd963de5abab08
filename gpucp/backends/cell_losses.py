"""A loss at given values of x and m, as array operations. It is the only way to apply a custom one."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucp.backends.protocols import Array, Scalar
from gpucp.base import InputError
from gpucp.losses import FLOOR, Custom, Loss


def loss_at(loss: Loss, function: Callable[[Array, Array], Array], x: Array, m: Array) -> Array:
    """One of the loss's functions, cell by cell and in float64."""
    if not isinstance(loss, Custom):
        return function(x, m)
    # The user's function gets its own copies, and need not guard against 0 / 0 or 0 log 0.
    result = function(x.copy(), np.maximum(m, FLOOR) if loss.nonnegative else m.copy())
    if getattr(result, "shape", None) != m.shape:
        found = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
        raise InputError(f"A custom loss's functions must give one number per cell: {found} came for shape {m.shape}.")
    return result.astype(np.float64)


@np.errstate(all="ignore")
def summed_loss(xp: Any, loss: Loss, x: Array, m: Array, weights: Array = None) -> Scalar:
    terms = loss_at(loss, loss.value, x, m)
    if loss.ignores_zeros:
        terms = xp.where(x != 0, terms, 0)
    return (terms if weights is None else xp.where(weights > 0, weights * terms, 0)).sum()


def bounded_total(loss: Loss, total: float) -> float:
    """Rounding can take a divergence below zero at an exact fit."""
    if not math.isfinite(total):
        return math.inf
    return total if loss.ignores_zeros or isinstance(loss, Custom) else max(total, 0.0)


def check_custom_gradient(xp: Any, gradient: Array, total: Callable[[], Scalar]) -> None:
    if not xp.isfinite(gradient).all() and xp.isfinite(total()):
        raise InputError("The custom loss's derivative gave NaN at a model where its value is finite.")
