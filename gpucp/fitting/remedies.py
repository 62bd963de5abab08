"""What the loop does about a model that a solver can't begin from, or shouldn't end at."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpucp.constraints import Ridge
from gpucp.fitting.degeneracy import (
    SUSPECT,
    escapes,
    expected_squared_norm,
    is_degenerate,
    most_cancelling,
    overlaps_of,
)
from gpucp.fitting.initialization import Initializer
from gpucp.fitting.result import STOP_REASONS
from gpucp.fitting.runs import Run
from gpucp.fitting.verdicts import ROUNDING, is_stuck_at_zero
from gpucp.losses import Gaussian
from gpucp.objectives import GaussianObjective
from gpucp.solvers.als import ALS
from gpucp.solvers.base import Problem, Solver, State
from gpucp.solvers.dgn import DGN
from gpucp.solvers.gcp_lbfgs import GCPLBFGS
from gpucp.solvers.steps.points import normalised
from gpucp.solvers.steps.proximal import feasible

# A start is too near the zero model if it changes the objective by less than this share. Samples see less.
# Where the gradient can be followed it finds better optima than ALS does, so these are low.
_FAINT, _FAINT_IN_SAMPLES = 1e-11, 1e-4
_LITTLE = 1e-2  # A fit that gains less than this share may have converged only because it is still near zero.
_FIRST_PENALTY = 0.02  # The share of the objective that the first ridge would add to a model that doesn't cancel.
_STRONGER = (2.0, 4.0)  # The range of the factor from one ridge to the next.
_LATE = 0.5  # Of `max_iter`. Until then a fit may only be passing through a swamp, and is left alone.
_LOOK_EVERY = 50
_FEW_ENTRIES = 10**6
_MOST_SWEEPS = 10
_STILL_GROWING = 1.1  # Of the weights' product in one sweep.


class Remedy(NamedTuple):
    model: State
    ridge: float


@dataclass(frozen=True)
class Remedies:
    """Each is decided from what a checkpoint holds, so that a resumed fit takes the same course."""

    problem: Problem
    solver: Solver
    initializer: Initializer
    max_iter: int
    may_add_ridge: bool

    def step(self, run: Run, state: State, remedy: Remedy | None) -> tuple[State, float]:
        """An iteration, and the ridge that it had."""
        ridge = remedy.ridge if remedy else run.ridge
        problem, solver = (
            (self.problem.adding(Ridge(ridge)), self._for_ridge()) if ridge else (self.problem, self.solver)
        )
        return solver.step(problem, solver.start(problem, remedy.model) if remedy else state), ridge

    def _for_ridge(self) -> Solver:
        """One that needs no more memory than the fit's, unless that is little anyway. ALS is by far the slowest."""
        problem = self.problem
        if problem.constraints.demands:  # Which the fit's own method was chosen for.
            return self.solver
        if not ALS().takes(problem.objective.loss):
            return GCPLBFGS()
        large = problem.rank * (sum(problem.shape) + len(problem.shape) * problem.rank) > _FEW_ENTRIES
        return ALS() if large and isinstance(self.solver, ALS) else DGN(cg_steps=15)

    def begun(self, state: State, number: int) -> State:
        """The solver's own state, from a start that is first brought within its reach."""
        problem, first = self.problem, self.solver.parts[0]
        if not first.scale_free:
            state = self.initializer.rescaled(state, number)
            if is_near_zero(problem, state.objective, _FAINT_IN_SAMPLES if first.only_samples else _FAINT):
                state = warmed_up(problem, state)
        return self.solver.start(problem, state)

    def needed(self, run: Run, state: State, reason: str | None) -> Remedy | None:
        """If the start should go on from another model, in spite of `reason` to stop."""
        converged = reason is not None and STOP_REASONS[reason][0]
        if converged and not run.ridge and (model := self._off_zero(run.best)):
            return Remedy(replace(model, key=state.key, restarts=state.restarts), 0.0)
        late = len(run.history) - 1 - math.ceil(_LATE * self.max_iter)
        due = converged or (late >= 0 and late % _LOOK_EVERY == 0)
        # Counts are not fitted on columns of unit length, which a ridge is weighed on.
        due = due and self.may_add_ridge and not self.problem.objective.loss.counts
        if due and is_degenerate(self.problem, run, reason if converged else None):
            return Remedy(normalised(self.problem, run.best), self._next_ridge(run))
        return None

    def _off_zero(self, best: State) -> State | None:
        """A model that gains at least twice as much on the zero model, so that this can't go on for ever."""
        problem = self.problem
        if not problem.objective.loss.models_mean or not best.objective >= (1 - _LITTLE) * problem.zero_objective > 0:
            return None
        goal = problem.zero_objective - 2 * max(problem.zero_objective - best.objective, ROUNDING * best.objective)
        warm = feasible(problem, warmed_up(problem, normalised(problem, best)))
        if warm.objective + self.solver.posed(problem).penalty_of(warm) < goal:
            return warm
        if len(problem.free_modes) < len(problem.shape) or not is_stuck_at_zero(problem, self.solver, best):
            return None
        seeded = feasible(problem, on_largest_entries(problem))
        return seeded if seeded.objective + self.solver.posed(problem).penalty_of(seeded) < goal else None

    def _next_ridge(self, run: Run) -> float:
        """The first is in proportion to what the model misses or to what it explains, so it costs little of either."""
        problem, order = self.problem, len(self.problem.shape)
        overlaps = overlaps_of(problem, run.best)
        escaped = escapes(problem, run.best)
        if run.ridge and escaped:
            return run.ridge * _STRONGER[1]
        if run.ridge:  # The cancellation falls about as fast as the ridge grows.
            return run.ridge * float(np.clip(2 * most_cancelling(overlaps).cancellation / SUSPECT, *_STRONGER))
        explained = problem.zero_objective - run.objective
        stake = max(min(abs(run.objective), explained if explained > 0 else math.inf), problem.objective.noise_at(0))
        size = max(overlaps.sum(), np.finfo(np.float64).eps * overlaps.trace())
        size = (expected_squared_norm(problem.data) if escaped else size) / problem.rank
        return float(2 * _FIRST_PENALTY * stake / (order * problem.rank * size ** (1 / order)))


def is_near_zero(problem: Problem, objective: float, share: float) -> bool:
    """Whether the objective is within this share of the zero model's."""
    return abs(objective - problem.zero_objective) <= share * problem.zero_objective < math.inf


def warmed_up(problem: Problem, state: State) -> State:
    """After as many sweeps of ALS as make the components grow, if that is better.

    A random model of a very sparse tensor is next to zero, and its gradient is lost in rounding. ALS doesn't depend on
    the model's scale: here it is a power iteration.
    """
    objective = problem.objective
    least_squares = (
        objective
        if isinstance(objective, GaussianObjective)
        else GaussianObjective(problem.data, objective.kernels, Gaussian())
    )
    if least_squares.missing() or not objective.loss.models_mean:
        return state
    squares = problem.of(least_squares)
    swept, size = ALS().start(squares, state), -math.inf
    for _ in range(_MOST_SWEEPS):
        swept, before = ALS().step(squares, swept), size
        size = float(problem.xp.log(swept.weights.astype(np.float64) + 1e-300).sum())
        if size < before + math.log(_STILL_GROWING):
            break
    value = objective.value(swept.weights, swept.factors)
    warm = replace(state, weights=swept.weights, factors=swept.factors, objective=value)
    return warm if value <= state.objective else state


def on_largest_entries(problem: Problem) -> State:
    """Each component fits one cell exactly. That beats the zero model, however sparse the tensor is."""
    (indices, values), rank = problem.data.extremes, problem.rank
    values = np.maximum(values, 0) if problem.constraints.nonnegative else values
    largest = np.argsort(-np.abs(values), kind="stable")[:rank]
    arrays = [np.pad(values[largest], (0, rank - len(largest)))]
    for size, rows in zip(problem.shape, indices[np.resize(largest, rank)].T, strict=True):
        arrays.append(np.zeros((size, rank), problem.dtype))
        arrays[-1][rows, np.arange(rank)] = 1
    weights, *factors = (problem.device.upload(array.astype(problem.dtype, copy=False)) for array in arrays)
    return State(weights=weights, factors=factors, objective=problem.objective.value(weights, factors))
