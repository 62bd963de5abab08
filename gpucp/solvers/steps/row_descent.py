"""CP-APR by rows (Hansen, Plantenga and Kolda, 2015): what `pdnr` and `pqnr` share.

With the other factors held and their columns summing to one, each row b of a factor has a convex problem of its own:
minimise Σ b + Σ x log(x / m) over b ≥ 0. All rows take each step together, and those that are done drop out.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpucp.backends.protocols import Array, RowKernels
from gpucp.base import real_number, traced, whole_number
from gpucp.losses import Poisson
from gpucp.objectives.poisson import RowLosses
from gpucp.solvers.base import Problem, Sizes, Solver, State

_KKT_TOL = 1e-4
_SUFFICIENT = 1e-4
_TRIALS = 4
_ROW_COPIES = 2.5  # Of a factor, that are held while some of its rows are worked on.


class Rows(NamedTuple):
    """Some rows of one factor, each at a point, with its loss and gradient there."""

    numbers: Array
    points: Array
    losses: Array
    gradients: Array

    @staticmethod
    def at(problems: RowLosses, numbers: Array, points: Array) -> "Rows":
        return Rows(numbers, points, *problems.evaluate(numbers, points))

    def take(self, chosen: Array) -> "Rows":
        return Rows(*(array[chosen] for array in self))


class Directions:
    """One method's search directions, and what it keeps about each row between steps."""

    def propose(self, rows: Rows) -> Array:
        raise NotImplementedError

    def learn(self, before: Rows, after: Rows, lengths: Array) -> None:
        """`lengths` are the multiples of the proposals that were taken, and 0 where none was."""

    def keep(self, chosen: Array) -> None:
        """The other rows have dropped out."""


@dataclass(frozen=True)
class RowSolver(Solver):
    inner: int = 2
    kkt_tol: float | None = None

    losses = (Poisson(),)
    needs = (RowKernels,)
    takes_missing = False

    def __post_init__(self) -> None:
        whole_number("inner", self.inner, 1)
        if self.kkt_tol is not None:
            real_number("kkt_tol", self.kkt_tol)

    @abstractmethod
    def directions(self, problem: Problem, problems: RowLosses, rows: Rows) -> Directions: ...

    def step(self, problem: Problem, state: State) -> State:
        weights, factors, all_optimal = state.weights, list(state.factors), True
        for mode in problem.free_modes:
            factor = (factors[mode] * weights).astype(np.float64, copy=False)
            all_optimal &= self._solve(problem, problem.poisson.row_losses(factors, mode), factor)
            sums = problem.device.column_sums(factor)
            weights = sums.astype(problem.dtype)
            factors[mode] = problem.device.normalised(factor.astype(problem.dtype, copy=False), sums, factors[mode])
        # The best overall scale. Unlike a multiplicative update, these steps don't keep Σ m = Σ x.
        weights = problem.objective.best_scaled(sums).astype(problem.dtype)
        objective = problem.objective.value(weights, factors)
        return State(weights=weights, factors=factors, objective=objective, converged="kkt" if all_optimal else None)

    @traced("phase", "row problems")
    def _solve(self, problem: Problem, problems: RowLosses, factor: Array) -> bool:
        """Improve `factor` in place, and say whether it was optimal as it came."""
        xp, rows = problem.xp, Rows.at(problems, problem.xp.arange(len(factor)), factor)
        unit, tolerance = (problem.poisson.unit, _KKT_TOL) if self.kkt_tol is None else (1, self.kkt_tol)
        directions = self.directions(problem, problems, rows)
        for steps in range(self.inner):
            violations = xp.abs(xp.minimum(rows.points / unit, rows.gradients)).max(axis=1)
            unfinished = xp.flatnonzero(violations > tolerance * problem.may_converge)
            if not len(unfinished):
                return steps == 0
            before = rows.take(unfinished)
            directions.keep(unfinished)
            rows, lengths = _search(problem, problems, before, directions.propose(before))
            directions.learn(before, rows, lengths)
            factor[rows.numbers] = rows.points
        return False


def rows_on_gpu(fit: Sizes, own: float, wide: float, wide_mode: float, row_numbers: int) -> float:
    """For a `Footprint`. Empty rows drop out at the first test of them."""
    lengths = fit.data.occupied_shape
    empty = 8 * fit.rank * _ROW_COPIES * (max(fit.data.shape) - max(lengths))
    working = fit.on_gpu(own, wide, wide_mode=wide_mode, row_numbers=row_numbers, lengths=lengths) + empty
    return max(working, fit.on_gpu(own, wide, wide_mode=_ROW_COPIES + 1))


def row_dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=1)[:, None]


def _search(problem: Problem, problems: RowLosses, rows: Rows, steps: Array) -> tuple[Rows, Array]:
    """Armijo's search along each row's projected step. Where it fails, a multiplicative update, which can't."""
    xp: Any = problem.xp
    found, lengths = Rows(*(array.copy() for array in rows)), xp.zeros(len(steps))
    searching = xp.arange(len(steps))
    for length in [*(0.25**trial for trial in range(_TRIALS)), 0]:
        own = rows.take(searching)
        points = xp.maximum(own.points + length * steps[searching], 0) if length else own.points * (1 - own.gradients)
        trial = Rows.at(problems, own.numbers, points)
        wanted = _SUFFICIENT * xp.minimum(row_dot(points - own.points, own.gradients)[:, 0], 0)
        rounding = 8 * float(np.finfo(problem.dtype).eps) * xp.abs(own.losses)
        good = trial.losses <= own.losses + wanted + rounding
        accepted = xp.flatnonzero(good)
        for kept, new in zip(found, trial.take(accepted), strict=True):
            kept[searching[accepted]] = new
        lengths[searching[accepted]] = length
        if len(accepted) == len(searching):
            break
        searching = searching[~good]
    return found, lengths
