"""The generalized Gauss-Newton matrix of any loss: Σ max(f″, 0) j jᵀ over all cells."""

import numpy as np

from gpucp.backends.protocols import Array, unstack
from gpucp.solvers.problem import Problem
from gpucp.solvers.steps.bounds import barrier
from gpucp.solvers.steps.points import Point

_FLAT = 1e-4  # Where a loss is flat or concave, a cell counts as having this share of the typical curvature.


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
