"""Preconditioned conjugate gradients, which may be held inside a trust region."""

from collections.abc import Callable

import numpy as np

from gpucp.backends.protocols import Array, Scalar
from gpucp.base import traced
from gpucp.solvers.base import Problem

Operator = Callable[[Array], Array]


@traced("phase", "conjugate gradients")
def conjugate_gradients(
    problem: Problem,
    apply: Operator,
    rhs: Array,
    precondition: Operator,
    tol: float,
    max_steps: int,
    radius: float | None = None,
) -> tuple[Array, bool]:
    """Solve `apply(x) = rhs` for the entries that `precondition` doesn't zero; the others stay zero.

    Also says whether it ended before `max_steps`: the preconditioned residual fell to `tol` times its first norm, or x
    reached `radius` in the preconditioner's norm. Scalars stay on the device, and steps after the end have length zero,
    so the result doesn't depend on how often the host looks.

    Vectors are as large as all factors, so they change in place: `rhs` and the operators' results are used up.
    """
    xp, residual = problem.xp, rhs.astype(np.float64, copy=False)
    solution = xp.zeros_like(residual)
    direction = precondition(residual)
    size = problem.dot(residual, direction)
    goal, region = tol**2 * size, None if radius is None else _Region(problem, radius, size)
    for step in range(1, max_steps + 1):
        image = apply(direction)
        curvature = problem.dot(direction, image)
        going = (size > goal) & (curvature > 0)
        length = going * size / xp.where(going, curvature, 1)
        if region:
            length, inside = region.advance(length)
            going, goal = going & inside, xp.where(inside, goal, float("inf"))
        add_multiple(problem, solution, length, direction)
        add_multiple(problem, residual, -length, image)
        del image
        direction, before = precondition(residual), direction
        previous, size = size, problem.dot(residual, direction)
        turn = going * size / xp.where(going, previous, 1)
        add_multiple(problem, direction, turn, before)
        del before
        if region:
            region.turn(turn, size)
        if (step % problem.device.sync_interval == 0 or step == max_steps) and size <= goal:
            return solution, True
    return solution, False


def add_multiple(problem: Problem, out: Array, scale: Scalar, vector: Array) -> None:
    def add(own: Array, other: Array) -> None:
        own += scale * other

    problem.device.by_rows(add, out, vector)


def plus_diagonal(problem: Problem, image: Array, diagonal: Array, direction: Array) -> Array:
    """`image`, which is used up, plus the product of the other two. In float64."""

    def add(own: Array, entries: Array, other: Array) -> None:
        own += entries * other

    problem.device.by_rows(add, image := image.astype(np.float64, copy=False), diagonal, direction)
    return image


class _Region:
    """Steihaug's recurrences for the products of the solution s and the direction p in the preconditioner's norm."""

    def __init__(self, problem: Problem, radius: float, size: Scalar) -> None:
        self._xp, self._room, self._sp, self._pp = problem.xp, radius**2 + 0 * size, 0 * size, size

    def advance(self, length: Scalar) -> tuple[Scalar, Scalar]:
        """The length, cut at the boundary, and whether it was left whole."""
        xp, sp, pp = self._xp, self._sp, self._pp
        reach = sp + xp.sqrt(sp * sp + pp * self._room)
        inside = length * reach <= self._room
        length = xp.where(inside, length, self._room / xp.where(inside, 1, reach))
        self._room, self._sp = xp.maximum(self._room - length * (2 * sp + length * pp), 0), sp + length * pp
        return length, inside

    def turn(self, turn: Scalar, size: Scalar) -> None:
        self._sp, self._pp = turn * self._sp, size + turn * turn * self._pp
