"""A line search for any loss, along the projected path."""

import math

from gpucp.backends.protocols import Array
from gpucp.base import traced
from gpucp.solvers.problem import Problem
from gpucp.solvers.steps.bounds import largest_free_entry, stepped
from gpucp.solvers.steps.points import Point, evaluate

_SUFFICIENT, _STILL_STEEP = 1e-4, 0.9  # Wolfe's constants.
_TRIALS = 100
_FARTHEST = 1e3  # Of a step, in units of the largest entry.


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
