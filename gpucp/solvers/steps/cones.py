"""Projection onto the multiples of the columns that meet a mode's bounds. The weight is free, so those form a cone."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.constraints.base import Terms

Column = NDArray[np.float64]

_FAINT = 1e-12  # Of the largest entry.


def nearest_in_bounds(terms: Terms, column: Column) -> Column:
    """It keeps the order of the entries, and so a single peak."""
    low, high, size = terms.low, terms.high, float(np.abs(column).max())
    if size == 0:
        return column
    if terms.simplex:
        high = min(high, 1)
        return size * _nearest_multiple(column / size, lambda v: _summing_to_one(v, low, high), len(column))
    sign = 1 if high >= -low else -1
    (low, high), unit = sorted([sign * low, sign * high]), sign * column / size
    if not terms.sets_scale(len(column)):
        nearness = -sign * np.abs(np.arange(len(column)) - column.argmax())
        best = _of_unit_length(unit, max(low, -1), min(high, 1), nearness)
        return sign * size * max(float(best @ unit), 0) * best
    if low <= 0:
        return sign * size * (np.maximum(unit, 0) if low == 0 else unit)
    return sign * size * _nearest_multiple(unit, lambda v: v.clip(low / high, 1), 1)


def _root(function: Callable[[float], Any], left: float, right: float) -> float:
    """Of an increasing function, or the end that is nearest to one."""
    from scipy.optimize import brentq  # Slow to import.

    if function(left) >= 0:
        return left
    return right if function(right) <= 0 else float(brentq(function, left, right, xtol=1e-15, maxiter=500, disp=False))


def _nearest_multiple(column: Column, project: Callable[[Column], Column], largest: float) -> Column:
    """Of the convex set that `project` projects onto. The distance is convex in the multiple."""

    def slope(multiple: float) -> float:
        member = project(column / multiple)
        return float((multiple * member - column) @ member)

    # A fainter multiple would have its shape decided by rounding.
    multiple = _root(slope, 1e-6, largest)
    return multiple * project(column / multiple) * (multiple > 1e-6)


def _summing_to_one(column: Column, low: float, high: float) -> Column:
    shift = _root(lambda shift: (column + shift).clip(low, high).sum() - 1, low - column.max(), high - column.min())
    return (column + shift).clip(low, high)


def _of_unit_length(column: Column, low: float, high: float, nearness: NDArray[Any]) -> Column:
    """That within the bounds which has the largest inner product with `column`. `high` is the wider of the two."""

    def stretched(log_factor: float) -> Column:
        return (math.exp(log_factor) * column).clip(low, high)

    longest = stretched(most := -np.log(_FAINT))
    if (lacking := 1 - longest @ longest) <= 0:
        return stretched(_root(lambda own: np.square(stretched(own)).sum() - 1, -most, most))
    # Too few entries have the right sign, so the next best go to the bound too. Of equals, the nearest to the peak do.
    order = np.lexsort((-nearness, -column))
    room = high**2 - longest[order] ** 2
    added = (lacking - (room.cumsum() - room)).clip(0, room)
    longest[order] = np.where(
        added == room, high, np.where(added > 0, (longest[order] ** 2 + added) ** 0.5, longest[order])
    )
    return longest
