"""Line searches: along the projected path for any loss, and an exact one for least squares."""

import math

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from gpucp.backends.protocols import Array
from gpucp.base import traced
from gpucp.solvers.base import Problem
from gpucp.solvers.steps.bounds import largest_free_entry, stepped
from gpucp.solvers.steps.points import Point, evaluate, only_free

_SHORTENINGS = 8
_SUFFICIENT, _STILL_STEEP = 1e-4, 0.9  # Wolfe's constants.
_TRIALS = 100
_FARTHEST = 1e3  # Of a step, in units of the largest entry.


@traced("phase", "line search")
def search_line(problem: Problem, point: Point, step: Array) -> tuple[Point, float]:
    """The best point along `step`, and the multiple of the step that it took; `point` and 0 if none is lower.

    It follows Ranadive and Baskaran (2020, section III-A). The polynomial holds only until a bound is reached. So a
    nonnegative step is projected first, and the search runs along the straight line to that point.
    """
    xp, share = problem.xp, 1.0
    for _ in range(_SHORTENINGS):
        direction = xp.maximum(share * step, -point.x) if problem.constraints.nonnegative else step
        direction = direction.astype(problem.dtype, copy=False)
        if (slope := float(problem.dot(direction, point.gradient))) < 0:
            break
        share /= 4  # Projection can turn a long step uphill, but not a short one.
    else:
        return point, 0.0
    changes = line_polynomial(problem, point.x, direction)
    changes[:2] = 0, slope  # These two cancel in the polynomial, and are known better.
    length = _minimiser(changes, _longest(problem, point.x, direction))
    x = point.x + length * direction
    trial = evaluate(problem, xp.maximum(x, 0) if problem.constraints.nonnegative else x) if length else point
    lower = trial.merit <= point.merit + problem.objective.noise_at(point.objective)
    return (trial, length * share) if length and lower else (point, 0.0)


@np.errstate(over="ignore", invalid="ignore")  # `_minimiser` takes no step along a direction that is out of range.
def line_polynomial(problem: Problem, x: Array, direction: Array) -> NDArray[np.float64]:
    """That of the objective, with the penalty."""
    coefficients = problem.gaussian.line_polynomial(x, direction)
    if ridge := problem.constraints.ridge:
        free = only_free(problem, x.copy())
        pairs = (free, free), (2 * free, direction), (direction, direction)
        coefficients[:3] += [ridge / 2 * float(problem.dot(a, b)) for a, b in pairs]
    return coefficients


def _longest(problem: Problem, x: Array, direction: Array) -> float:
    """The multiple of `direction` at which the first entry reaches zero."""
    if not problem.constraints.nonnegative:
        return math.inf
    fastest = float((-direction / problem.xp.where(x > 0, x, 1)).max())
    return 1 / fastest if fastest > 0 else math.inf


def _minimiser(changes: NDArray[np.float64], longest: float) -> float:
    """Where the polynomial, which falls from 0 at first, is lowest up to `longest`."""
    if not np.isfinite(changes).all():
        return 0.0
    with np.errstate(all="ignore"):
        # In units of the length at which some higher term first matches the linear one, no coefficient is large.
        unit = float(np.min(np.abs(changes[1] / changes[2:]) ** (1 / np.arange(1, len(changes) - 1))))
        scaled = np.nan_to_num(changes / -changes[1] * unit ** np.arange(-1.0, len(changes) - 1))
        # Terms this small matter only at absurd lengths, and would cost the near roots their digits.
        roots = polynomial.polyroots(polynomial.polytrim(polynomial.polyder(scaled), 1e-25)).real * unit
        lengths = np.array([0, min(1, longest), *np.minimum(roots[roots > 0], longest), longest])
        values = polynomial.polyval(lengths, changes)
    return float(lengths[np.where(np.isfinite(values), values, np.inf).argmin()])


@traced("phase", "line search")
def search_path(problem: Problem, point: Point, step: Array) -> Point:
    """Shorter until the objective falls enough, or else longer while it falls steeply. `point` if nothing is lower."""
    if not 0 < (size := float(problem.xp.abs(step).max())) < math.inf:
        return point
    longest = _FARTHEST * float(largest_free_entry(problem, point.x)) / size or 1.0
    best, length, growing = point, min(1.0, longest), True
    for _ in range(_TRIALS):
        x = stepped(problem, point.x, length * step)
        slope, growing = float(problem.dot(x - point.x, point.gradient)), growing and length < longest
        if best is point and not abs(slope) > problem.objective.resolution(point.objective):
            if not growing:
                break
            length = min(16 * length, longest)  # The step is too short to show, which says nothing of an optimum.
            continue
        trial = evaluate(problem, x) if slope < 0 else None
        if trial and trial.merit < min(point.merit + _SUFFICIENT * slope, best.merit):
            if not (growing and float(problem.dot(x - point.x, trial.gradient)) < _STILL_STEEP * slope):
                return trial
            best, length = trial, 4 * length
        elif best is not point:
            break
        else:
            excess = trial.merit - point.merit - slope if trial else math.inf
            growing, length = False, length * min(max(-slope / (2 * excess), 0.1), 0.5)  # The parabola's minimiser.
    return best
