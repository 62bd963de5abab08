"""How the all-at-once methods keep factors nonnegative, and the curvature that they work with there."""

import numpy as np

from gpucp.backends.protocols import Array, Scalar, unstack
from gpucp.solvers.base import Problem
from gpucp.solvers.steps.points import Point, movable, only_free

_KEPT = 0.1  # The least share of an entry that survives one step, where the loss is infinite at m = 0.
_NEGLIGIBLE = 1e-15  # Of the largest entry.
_FLAT = 1e-4  # Where a loss is flat or concave, a cell counts as having this share of the typical curvature.


def split_at_bounds(problem: Problem, point: Point, diagonal: Array) -> tuple[Array | None, Array]:
    """The free set, or None if that is everything; and the step of the other entries, which takes them to zero.

    An entry is active if its own Newton step would reach the bound. Waiting until it is there makes a method zigzag.
    """
    if not problem.constraints.nonnegative:
        return (None if len(problem.free_modes) == len(problem.shape) else movable(problem, point)), 0
    active = point.gradient >= point.x * diagonal
    return only_free(problem, ~active), only_free(problem, -point.x * (active & (point.gradient > 0)))


def barrier(problem: Problem, point: Point) -> Array:
    """Curvature that slows an entry as it nears the bound that its gradient pushes it to (Coleman and Li's scaling)."""
    if not problem.constraints.nonnegative:
        return 0
    x = point.x.astype(np.float64, copy=False)
    return problem.xp.maximum(point.gradient, 0) / problem.xp.where(x > 0, x, 1)


def stepped(problem: Problem, x: Array, step: Array) -> Array:
    """x + step, projected. Where a model value of zero costs an infinite loss, entries get there only by stages."""
    moved = (x + step).astype(problem.dtype, copy=False)
    if not problem.constraints.nonnegative:
        return moved
    moved = problem.xp.maximum(moved, _KEPT * problem.objective.has_pole * x)
    return moved * ((moved > _NEGLIGIBLE * largest_free_entry(problem, x)) | (step >= 0))


def largest_free_entry(problem: Problem, x: Array) -> Scalar:
    """Fixed factors have unit columns, whatever the data's scale."""
    return only_free(problem, problem.xp.abs(x)).max()


class GaussNewtonMatrix:
    def __init__(self, problem: Problem, point: Point) -> None:
        self._problem, self._squares = problem, problem.objective.squares_matrix(point.x)
        self._parts = problem.objective.curvature(unstack(point.x, problem.shape)) or [self._squares]
        self.barrier = barrier(problem, point)

    def product(self, direction: Array) -> Array:
        narrow = direction.astype(self._problem.dtype, copy=False)
        return sum(part.product(narrow) for part in self._parts)

    def diagonal(self) -> Array:
        return sum(part.diagonal() for part in self._parts)

    def scales(self) -> Array:
        """A positive diagonal that stands for the matrix: the metric of a trust region, or L-BFGS's first guess."""
        xp, plain = self._problem.xp, self._squares.diagonal()
        diagonal = self.diagonal()
        # The harmonic mean ignores the huge entries next to a pole of the loss.
        curved = diagonal > 1e-200 * plain
        typical = float(curved.sum() / xp.maximum((plain / xp.where(curved, diagonal, np.inf)).sum(), 1e-290))
        return xp.maximum(diagonal + self.barrier, _FLAT * (typical if 0 < typical < 1e280 else 1) * plain)
