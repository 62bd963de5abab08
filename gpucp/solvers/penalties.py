"""The values of the penalties, for a model whose columns have standard length."""

from typing import Any

import numpy as np

from gpucp.backends.protocols import Array
from gpucp.constraints.base import Terms


def column_costs(xp: Any, terms: Terms, factor: Array) -> tuple[Array, Array]:
    """Under least squares, a column adds the first times its weight, and the second times half its square."""
    wide = factor.astype(np.float64, copy=False)
    linear = terms.l1 * xp.abs(wide).sum(axis=0) if terms.l1 else 0.0
    return linear, terms.smooth * _roughness(wide) if terms.smooth else 0.0


def shape_costs(xp: Any, terms: Terms, factor: Array, seen: Array) -> Array:
    """Under the Poisson loss, what each column adds for each event of an average component.

    Its size is taken over the `seen` rows, or it could look sparse or smooth by growing where nothing was observed.
    """
    wide = factor.astype(np.float64, copy=False)
    wide = wide / xp.maximum((wide * seen).sum(axis=0), 1e-100)
    spread = -terms.l1 / 2 * xp.log(xp.maximum((wide * wide * seen).sum(axis=0), 1 / len(wide))) if terms.l1 else 0.0
    return spread + (2 * terms.smooth * _roughness(xp.sqrt(wide)) if terms.smooth else 0.0)


def _roughness(factor: Array) -> Array:
    steps = factor[1:] - factor[:-1]
    return (steps * steps).sum(axis=0)
