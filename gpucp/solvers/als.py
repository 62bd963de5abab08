"""CP-ALS, and its nonnegative form by hierarchical ALS (Cichocki and Phan, 2009)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpucp.backends.protocols import Array, gram_of, product, unstack
from gpucp.base import real_number
from gpucp.constraints import Ridge
from gpucp.constraints.base import MIXED_SIGNS
from gpucp.losses import Gaussian, Loss
from gpucp.objectives.observed import GRAM_ENTRIES
from gpucp.solvers.base import Footprint, Problem, Sizes, Solver, State
from gpucp.solvers.steps.normal_equations import HALS_BLOCK, improve_nonnegative, normal_solver
from gpucp.solvers.steps.points import balanced, normalised
from gpucp.solvers.steps.row_equations import solve_each_row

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

    def honours(self, loss: Loss) -> tuple[str, ...]:
        return ("ridge",)

    def posed(self, problem: Problem) -> Problem:
        return problem.adding(Ridge(float(self.ridge))) if self.ridge else problem

    def clear_of_zero(self, problem: Problem, state: State) -> State:
        """A ridge makes the zero model a local minimum. A start near it first gets one step of plain ALS."""
        if not problem.constraints.ridge or state.objective < 0.99 * problem.data.squared_norm / 2:
            return state
        plain = problem.under(problem.constraints.scale_free())
        return ALS().step(plain, ALS().start(plain, state))


@dataclass(frozen=True)
class ALS(LeastSquaresSolver):
    """Alternating least squares: solve for one factor at a time. With `nonnegative=True`, one column at a time.

    `ridge` penalises the squared size of the factors.
    """

    name = "als"
    stores = (ALSState,)
    scale_free = True

    def honours(self, loss: Loss) -> tuple[str, ...]:
        return MIXED_SIGNS, "ridge"

    def footprint(self, fit: Sizes) -> Footprint:
        if fit.data.missing:
            squares = min(max(GRAM_ENTRIES / fit.rank**2, 1), max(fit.data.shape)) + fit.grams
            on_cpu, on_gpu = fit.on_cpu(6, 2, 0.7), fit.on_gpu(own=4, own_mode=2)
            return Footprint(on_cpu, on_gpu, squares, sweeps=3 + fit.rank / 4, operations=250, by_rows=True)
        if fit.nonnegative:  # A block of columns takes two arrays.
            columns = max(fit.data.shape) * min(2 * fit.rank, 2 * HALS_BLOCK) * fit.dtype.itemsize
            held, operations = fit.on_gpu(own_mode=5.4, earlier=1.9) + columns, 410
        else:
            held, operations = fit.on_gpu(wide=0.5, own_mode=1.6, wide_mode=1, earlier=1.4), 100
        on_gpu = max(held, fit.inner_product(fit.data.ndim - 1))
        return Footprint(fit.on_cpu(3.8, 2.2, 0.68), on_gpu, fit.grams, sweeps=1, operations=operations, tables=2)

    def start(self, problem: Problem, state: State) -> ALSState:
        state = self.clear_of_zero(self.posed(problem), state)
        grams = [problem.gram(factor) for factor in state.factors]
        return ALSState(weights=state.weights, factors=state.factors, objective=state.objective, grams=grams)

    def step(self, problem: Problem, state: ALSState) -> ALSState:
        problem = self.posed(problem)
        if not problem.gaussian.shares_grams:
            return _step_by_rows(problem, state)
        xp, weights, factors, grams = problem.xp, state.weights, list(state.factors), list(state.grams)
        for mode, others, rhs in problem.gaussian.normal_equations(factors, grams, problem.free_modes):
            solve = (_ridge_solver if problem.constraints.ridge else _solver)(problem, mode, others, weights)
            # The last MTTKRP holds ⟨X, M⟩, so the objective needs no pass over the tensor. The others are overwritten.
            solution = xp.empty(rhs.shape, rhs.dtype) if mode == problem.free_modes[-1] else rhs
            gram = problem.device.by_rows(partial(_solve_block, solve), solution, rhs, factors[mode])
            inner_product = None if solution is rhs else problem.dot(rhs, solution)
            norms = xp.sqrt(gram.diagonal())
            weights = norms.astype(problem.dtype, copy=False)
            factors[mode] = problem.device.normalised(solution, norms, factors[mode])
            grams[mode] = _unit_gram(problem, factors[mode], gram, norms)
        objective = problem.gaussian.from_products(
            inner_product, product(grams) * norms * norms[:, None], factors, weights
        )
        penalty = problem.penalty(weights)
        return ALSState(weights=weights, factors=factors, objective=objective, penalty=penalty, grams=grams)


def _step_by_rows(problem: Problem, state: State) -> ALSState:
    """Where each row has normal equations of its own. The factors share the weights, as the ridge is defined."""
    factors = unstack(balanced(problem, state), problem.shape)
    for mode, grams, rhs in problem.gaussian.normal_equations(factors, (), problem.free_modes):
        factors[mode] = solve_each_row(problem, mode, grams, rhs, factors[mode])
    ones = problem.xp.ones(problem.rank, problem.dtype)
    unit = normalised(problem, State(weights=ones, factors=factors, objective=problem.objective.value(ones, factors)))
    return ALSState(**vars(replace(unit, penalty=problem.penalty(unit.weights))), grams=[])


def _unit_gram(problem: Problem, factor: Array, gram: Array, norms: Array) -> Array:
    """Scaling serves unless a column died. On a GPU, a new product costs less than waiting to find that out."""
    if problem.device.sync_interval == 1 and norms.all():
        return gram / (norms[:, None] * norms)
    return problem.gram(factor)


def _solver(problem: Problem, mode: int, gram: Array, weights: Array) -> _RowSolver:
    if problem.constraints.nonnegative_in(mode):
        return lambda rhs, factor: improve_nonnegative(problem.xp, gram, rhs, factor * weights)
    solve = normal_solver(problem.device, gram)
    return lambda rhs, _: solve(rhs)


def _solve_block(solve: _RowSolver, out: Array, rhs: Array, factor: Array) -> Array:
    """The Gram matrix is taken while the rows are in cache, and its diagonal gives the norms."""
    out[...] = solve(rhs, factor)
    return gram_of(out)


def _ridge_solver(problem: Problem, mode: int, gram: Array, weights: Array) -> _RowSolver:
    """The other free factors carry their share of the weights. The system is scaled back to a unit diagonal."""
    xp, free = problem.xp, len(problem.free_modes)
    carried = xp.abs(weights.astype(np.float64)) ** (2 * (free - 1) / free)
    scale = xp.sqrt(carried / (carried + problem.constraints.ridge))
    gram, narrow = gram * scale[:, None] * scale + xp.eye(len(gram)) * (1 - scale**2), scale.astype(problem.dtype)
    solve = _solver(problem, mode, gram, weights / xp.where(narrow > 0, narrow, 1))
    return lambda rhs, factor: solve(rhs * narrow, factor) * narrow
