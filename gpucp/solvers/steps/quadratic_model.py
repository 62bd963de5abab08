"""The Gauss-Newton model of the Poisson objective around one point, and the two steps that are taken on it."""

import math

from gpucp.backends.protocols import Array, unstack
from gpucp.base import traced
from gpucp.solvers.problem import Problem
from gpucp.solvers.steps.cg import conjugate_gradients, plus_diagonal
from gpucp.solvers.steps.points import Point, evaluate, movable

_SUFFICIENT = 0.01  # The share of its first-order decrease that a Cauchy step must achieve on the model.
_HALVINGS = 30
_DIAGONAL_FLOOR = 1e-6  # Of the mode's mean.


class QuadraticModel:
    """f + gᵀs + ½ sᵀHs, for a step s from `centre`."""

    def __init__(self, problem: Problem, centre: Point) -> None:
        self._problem, self.centre = problem, centre
        self._matrix = problem.poisson.gauss_newton(unstack(centre.x, problem.shape))

    def forecast(self, step: Array) -> tuple[float, float]:
        """The first-order change in the objective, and the model's whole change."""
        slope = float(self._problem.dot(step, self.centre.gradient))
        return slope, slope + float(self._matrix.quadratic(step)) / 2

    @traced("phase", "Cauchy point")
    def cauchy_point(self) -> Point:
        """A low point on the projected path of steepest descent, or the centre if none is lower.

        The first minimiser on that path is found one breakpoint at a time, so this backtracks instead.
        """
        xp, centre = self._problem.xp, self.centre
        direction = -centre.gradient * movable(self._problem, centre)
        if not 0 < (largest := float(xp.abs(direction).max())) < math.inf:
            return centre
        direction /= largest  # Keeps the curvature in range.
        slope = float(self._problem.dot(direction, centre.gradient))
        curvature = float(self._matrix.quadratic(direction))
        # Without curvature the objective is linear, and falls until every entry has reached zero.
        length = min(-slope / curvature if curvature > 0 else math.inf, 1e3 * float(centre.x.max()))
        for _ in range(_HALVINGS):
            x = xp.maximum(centre.x + length * direction, 0)
            slope, change = self.forecast(x - centre.x)
            if -slope <= self._problem.objective.noise_at(centre.objective):
                break
            if change <= _SUFFICIENT * slope and (point := evaluate(self._problem, x)).objective < centre.objective:
                return point
            length /= 2
        return centre

    def damped_step(self, free: Array, damping: float, tol: float, max_steps: int) -> tuple[Array, bool]:
        """Solve (H + damping D) s = −g in the `free` entries, and say whether CG converged."""
        shift, inverse = self._damped_diagonal(free, damping)

        def apply(direction: Array) -> Array:
            image = self._matrix.product(direction.astype(self._problem.dtype, copy=False))
            return plus_diagonal(self._problem, image, shift, direction)

        step, converged = conjugate_gradients(
            self._problem, apply, -self.centre.gradient, lambda v: inverse * v, tol, max_steps
        )
        return step.astype(self._problem.dtype, copy=False), converged

    def _damped_diagonal(self, free: Array, damping: float) -> tuple[Array, Array]:
        """damping D, and the inverse of the whole diagonal in the `free` entries."""
        xp, diagonal = self._problem.xp, self._matrix.diagonal()
        blocks = unstack(diagonal, self._problem.shape)
        shift = xp.concatenate([xp.maximum(block, _DIAGONAL_FLOOR * block.mean()) for block in blocks])

        def invert(entries: Array, shifts: Array, chosen: Array) -> None:
            shifts *= damping
            total = entries + shifts
            entries[...] = (chosen & (total > 0)) / xp.where(total > 0, total, 1)

        self._problem.device.by_rows(invert, diagonal, shift, free)
        return shift, diagonal
