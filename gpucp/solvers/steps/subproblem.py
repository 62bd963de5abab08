"""One mode's least-squares problem under its constraints, for the factor B that carries the weights.

Each row b has the loss ½ b (G + diag(ridges)) bᵀ − b · m. Where cells are missing, each has a G of its own.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpucp.backends.protocols import Array, Scalar
from gpucp.base import traced
from gpucp.objectives.observed import RowGrams
from gpucp.solvers.problem import Problem
from gpucp.solvers.steps.proximal import proximal_steps

HELD_ENTRIES = 2**24  # The most of the rows' matrices that are kept. Any more are made anew for each step.
_RHO = 0.1  # Of the diagonal.
_LEAST_DIAGONAL = 1e-2  # Of its column's mean, so that a row with no data still has a ρ.

_ALL = slice(None)

Solve = Callable[[Array], Array]


class _SharedGram:
    def __init__(self, problem: Problem, gram: Array) -> None:
        self._xp, self._gram, self._narrow = problem.xp, gram, gram.astype(problem.dtype, copy=False)
        self.diagonal = gram.diagonal()[None]
        self.at_hand = True

    def times(self, factor: Array, columns: slice = _ALL) -> Array:
        return factor @ self._narrow[:, columns]

    def solver(self, shift: Array) -> Solve:
        inverse = self._xp.linalg.inv(self._gram + self._xp.diag(shift[0])).astype(self._narrow.dtype, copy=False)
        return lambda rhs: rhs @ inverse


class _RowGrams:
    def __init__(self, problem: Problem, grams: RowGrams, length: int) -> None:
        self._problem, self._grams, xp = problem, grams, problem.xp
        self._held = list(grams.batches()) if length * problem.rank**2 <= HELD_ENTRIES else None
        self.at_hand = self._held is not None
        self.diagonal = xp.concatenate([xp.maximum(own.diagonal(0, 1, 2), 0) for _, own in self._batches()])

    def _batches(self) -> Iterable[tuple[slice, Array]]:
        return self._held or self._grams.batches()

    def times(self, factor: Array, columns: slice = _ALL) -> Array:
        wide = factor.astype(np.float64, copy=False)
        products = [(own[:, columns] @ wide[rows, :, None])[:, :, 0] for rows, own in self._batches()]
        return self._problem.xp.concatenate(products).astype(factor.dtype, copy=False)

    def solver(self, shift: Array) -> Solve:
        xp, shape, solve_rows = self._problem.xp, self.diagonal.shape, self._problem.device.solve_rows
        shifts, identity = xp.broadcast_to(shift, shape), xp.eye(shape[1])
        free, none = xp.ones(shape, np.bool_), xp.zeros(shape[0])

        def shifted() -> Iterable[tuple[slice, Array]]:
            return ((rows, own + shifts[rows, None] * identity) for rows, own in self._batches())

        held = list(shifted()) if self.at_hand else None
        return lambda rhs: xp.concatenate(
            [solve_rows(own, rhs[rows], free[rows], none[rows])[0] for rows, own in held or shifted()]
        )


class Solution(NamedTuple):
    factor: Array
    duals: list[Array]
    unrest: Scalar  # About how far the loss was, at the outset, from that of the true solution.


class Subproblem:
    def __init__(self, problem: Problem, mode: int, gram: Any, rhs: Array, ridges: Array) -> None:
        self._problem, self._terms, self._rhs, self._ridges = problem, problem.constraints.terms[mode], rhs, ridges
        shared = problem.gaussian.shares_grams
        self._gram = _SharedGram(problem, gram) if shared else _RowGrams(problem, gram, len(rhs))
        diagonal = self._gram.diagonal
        if not shared:
            mean = problem.xp.maximum(diagonal.mean(axis=0, keepdims=True), 1e-30)
            diagonal = problem.xp.maximum(diagonal, _LEAST_DIAGONAL * mean)
            diagonal = diagonal.max(axis=0, keepdims=True) if self._terms.bounded else diagonal
        self._diagonal = diagonal + ridges

    @traced("phase", "ADMM")
    def admm(self, factor: Array, duals: list[Array], steps: int) -> Solution:
        """Algorithm 1 of Huang, Sidiropoulos and Liavas, with a copy of B and a dual for each proximal step."""
        problem, rho = self._problem, (_RHO * self._diagonal).astype(self._problem.dtype)
        if not (proxes := proximal_steps(problem.device, self._terms, rho, len(factor))):
            return self._unconstrained(factor)
        solve = self._gram.solver(self._ridges + len(proxes) * rho)
        # The duals are kept unscaled, as ρ changes from one sweep to the next.
        copies, scaled = [factor] * len(proxes), [own / rho for own in duals] or [0 * factor for _ in proxes]
        for _ in range(steps):
            pull = copies[0] - scaled[0]
            if len(proxes) > 1:
                pull += copies[1] - scaled[1]
            pull *= rho
            pull += self._rhs
            fitted = solve(pull)
            for k, prox in enumerate(proxes):
                scaled[k] += fitted
                copies[k] = prox(scaled[k])
                scaled[k] -= copies[k]
        gaps = sum(problem.dot(gap * rho, gap) for gap in (fitted - own for own in copies))
        for own in scaled:
            own *= rho
        return Solution(copies[-1], scaled, gaps + self._curvature(copies[-1] - factor))

    @traced("phase", "column by column")
    def descent(self, factor: Array) -> Solution:
        """A proximal gradient step for each column in turn, which without smoothness is its exact minimum.

        ADMM can cycle where the allowed set isn't convex. From a factor that is allowed, this can't go uphill.
        """
        problem, smooth, moved = self._problem, self._terms.smooth, factor.copy()
        width = 1 if self._gram.at_hand else problem.rank
        rho = (width * (self._diagonal - self._ridges) + self._ridges + 4 * smooth).astype(problem.dtype)
        for block in (slice(first, first + width) for first in range(0, problem.rank, width)):
            (prox,) = proximal_steps(problem.device, replace(self._terms, smooth=0), rho[:, block], len(factor))
            pull, rises = self._residual(moved, block), smooth * (moved[1:, block] - moved[:-1, block])
            pull[:-1] += rises
            pull[1:] -= rises
            moved[:, block] = prox(moved[:, block] + pull / rho[:, block])
        change = (moved - factor) * rho  # The gradient that the steps followed.
        return Solution(moved, [], problem.dot(change / self._diagonal, change) / 2)

    def _unconstrained(self, factor: Array) -> Solution:
        """A trace of damping leaves the directions that G can't tell apart as they are."""
        damping = float(np.finfo(factor.dtype).eps) ** 0.6 * self._diagonal
        change = self._gram.solver(self._ridges + damping)(residual := self._residual(factor))
        return Solution(factor + change, [], self._problem.dot(change, residual) / 2)

    def _residual(self, factor: Array, columns: slice = _ALL) -> Array:
        ridges = self._ridges[columns].astype(factor.dtype)
        return self._rhs[:, columns] - self._gram.times(factor, columns) - factor[:, columns] * ridges

    def _curvature(self, change: Array) -> Scalar:
        return self._problem.dot(change, self._gram.times(change)) / 2
