"""CP-ALS, and its nonnegative form by hierarchical ALS (Cichocki and Phan, 2009)."""

from dataclasses import dataclass

import numpy as np

from gpucp.backends.protocol import Array, product
from gpucp.errors import real_number
from gpucp.losses import Gaussian
from gpucp.solvers.base import Solver, State
from gpucp.solvers.normal_equations import improve_nonnegative, solve_normal_equations
from gpucp.solvers.problem import Problem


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

    def start(self, problem: Problem, state: State) -> ALSState:
        state = self.clear_of_zero(problem, state)
        grams = [problem.gram(factor) for factor in state.factors]
        return ALSState(weights=state.weights, factors=state.factors, objective=state.objective, grams=grams)

    def step(self, problem: Problem, state: ALSState) -> ALSState:
        weights, factors, grams = state.weights, list(state.factors), list(state.grams)
        sweep = problem.kernels.mttkrp_sweep(factors, problem.free_modes)
        for mode, rhs in zip(problem.free_modes, sweep, strict=False):
            solve = self._solve_with_ridge if self.ridge else _solve
            solution = solve(problem, product(grams, without=mode), rhs, factors[mode], weights)
            norms = problem.xp.sqrt(problem.column_sums([solution.astype(np.float64, copy=False) ** 2])[0])
            weights, factors[mode] = norms.astype(problem.dtype), problem.normalised(solution, norms, factors[mode])
            grams[mode] = problem.gram(factors[mode])
        # The last MTTKRP already holds ⟨X, M⟩, so the objective needs no pass over the tensor.
        objective = problem.half_squared_error(problem.dot(rhs, solution), norms @ product(grams) @ norms)
        penalty = self.penalty(problem, weights)
        return ALSState(weights=weights, factors=factors, objective=objective, penalty=penalty, grams=grams)

    def _solve_with_ridge(self, problem: Problem, gram: Array, rhs: Array, factor: Array, weights: Array) -> Array:
        """The other free factors carry their share of the weights. The system is scaled back to a unit diagonal."""
        xp, free = problem.xp, len(problem.free_modes)
        carried = xp.abs(weights.astype(np.float64)) ** (2 * (free - 1) / free)
        scale = xp.sqrt(carried / (carried + self.ridge))
        gram, narrow = gram * scale[:, None] * scale + xp.eye(len(gram)) * (1 - scale**2), scale.astype(problem.dtype)
        return _solve(problem, gram, rhs * narrow, factor, weights / xp.where(narrow > 0, narrow, 1)) * narrow


def _solve(problem: Problem, gram: Array, rhs: Array, factor: Array, weights: Array) -> Array:
    if problem.nonnegative:
        return improve_nonnegative(problem.xp, gram, rhs, factor * weights)
    return solve_normal_equations(problem.xp, gram, rhs)
