"""CP-ALS, and its nonnegative form by hierarchical ALS (Cichocki and Phan, 2009)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpucp.backends.protocols import Array, product
from gpucp.base import real_number
from gpucp.losses import Gaussian
from gpucp.solvers.base import Solver, State
from gpucp.solvers.problem import Problem, gram_of
from gpucp.solvers.steps.normal_equations import improve_nonnegative, normal_solver

_RowSolver = Callable[[Array, Array], Array]  # From rows of the MTTKRP and of the present factor to those of the next.


@dataclass(frozen=True, kw_only=True)
class ALSState(State):
    grams: list[Array]


@dataclass(frozen=True)
class LeastSquaresSolver(Solver):
    """`ridge` adds the penalty ½ ridge Σ ‖A‖² over the free factors, with the weights shared evenly among them."""

    ridge: float = 0.0

    losses = (Gaussian(),)

    def __post_init__(self) -> None:
        real_number("ridge", self.ridge)

    def penalty(self, problem: Problem, weights: Array) -> float:
        if not self.ridge:
            return 0.0
        free = len(problem.free_modes)
        return self.ridge * free / 2 * float((problem.xp.abs(weights.astype(np.float64)) ** (2 / free)).sum())

    def clear_of_zero(self, problem: Problem, state: State) -> State:
        """A ridge makes the zero model a local minimum. A start near it first gets one step of plain ALS."""
        if not self.ridge or state.objective < 0.99 * problem.squared_norm / 2:
            return state
        return ALS().step(problem, ALS().start(problem, state))


@dataclass(frozen=True)
class ALS(LeastSquaresSolver):
    """Alternating least squares: solve for one factor at a time. With `nonnegative=True`, one column at a time.

    `ridge` penalises the squared size of the factors.
    """

    name = "als"
    scale_free = True

    def start(self, problem: Problem, state: State) -> ALSState:
        state = self.clear_of_zero(problem, state)
        grams = [problem.gram(factor) for factor in state.factors]
        return ALSState(weights=state.weights, factors=state.factors, objective=state.objective, grams=grams)

    def step(self, problem: Problem, state: ALSState) -> ALSState:
        xp, weights, factors, grams = problem.xp, state.weights, list(state.factors), list(state.grams)
        sweep = problem.kernels.mttkrp_sweep(factors, problem.free_modes)
        for mode, rhs in zip(problem.free_modes, sweep, strict=False):
            solve = (self._ridge_solver if self.ridge else _solver)(problem, product(grams, without=mode), weights)
            # The last MTTKRP holds ⟨X, M⟩, so the objective needs no pass over the tensor. The others are overwritten.
            solution = xp.empty(rhs.shape, rhs.dtype) if mode == problem.free_modes[-1] else rhs
            gram = problem.kernels.by_rows(partial(_solve_block, solve), solution, rhs, factors[mode])
            inner_product = None if solution is rhs else problem.dot(rhs, solution)
            norms = xp.sqrt(gram.diagonal())
            weights = norms.astype(problem.dtype, copy=False)
            factors[mode] = problem.kernels.normalised(solution, norms, factors[mode])
            grams[mode] = _unit_gram(problem, factors[mode], gram, norms)
        objective = problem.half_squared_error(inner_product, product(grams) * norms * norms[:, None], factors, weights)
        penalty = self.penalty(problem, weights)
        return ALSState(weights=weights, factors=factors, objective=objective, penalty=penalty, grams=grams)

    def _ridge_solver(self, problem: Problem, gram: Array, weights: Array) -> _RowSolver:
        """The other free factors carry their share of the weights. The system is scaled back to a unit diagonal."""
        xp, free = problem.xp, len(problem.free_modes)
        carried = xp.abs(weights.astype(np.float64)) ** (2 * (free - 1) / free)
        scale = xp.sqrt(carried / (carried + self.ridge))
        gram, narrow = gram * scale[:, None] * scale + xp.eye(len(gram)) * (1 - scale**2), scale.astype(problem.dtype)
        solve = _solver(problem, gram, weights / xp.where(narrow > 0, narrow, 1))
        return lambda rhs, factor: solve(rhs * narrow, factor) * narrow


def _unit_gram(problem: Problem, factor: Array, gram: Array, norms: Array) -> Array:
    """Scaling serves unless a column died. On a GPU, a new product costs less than waiting to find that out."""
    if problem.kernels.sync_interval == 1 and norms.all():
        return gram / (norms[:, None] * norms)
    return problem.gram(factor)


def _solver(problem: Problem, gram: Array, weights: Array) -> _RowSolver:
    if problem.nonnegative:
        return lambda rhs, factor: improve_nonnegative(problem.xp, gram, rhs, factor * weights)
    solve = normal_solver(problem.kernels, gram)
    return lambda rhs, _: solve(rhs)


def _solve_block(solve: _RowSolver, out: Array, rhs: Array, factor: Array) -> Array:
    """The Gram matrix is taken while the rows are in cache, and its diagonal gives the norms."""
    out[...] = solve(rhs, factor)
    return gram_of(out)
