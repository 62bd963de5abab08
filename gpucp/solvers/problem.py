"""What a solver is given: the problem, and the state that it has reached."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from gpucp.backends.protocols import Array, Device, product
from gpucp.constraints.base import Constraint, Constraints, Scale
from gpucp.objectives import GaussianObjective, Objective, ObservedObjective, PoissonObjective
from gpucp.solvers.penalties import column_costs, shape_costs


@dataclass(frozen=True, kw_only=True)
class State:
    """A model on the device, and whatever else a solver needs in order to go on from it.

    A step makes a new state and changes no array of the old one. So the loop keeps the best model without
    copying it, and an interrupt can't leave a model half updated.
    """

    weights: Array
    factors: list[Array]
    objective: float
    penalty: float = 0.0  # The solver minimises the sum of the two.
    converged: str | None = None  # The solver's own reason to stop.
    settled: bool = True  # False while a small change in the objective says nothing about convergence.
    ended: str | None = None  # Why the solver can't go on, whatever the tolerance.
    key: int = 0  # Of the start's random numbers.
    restarts: int = 0
    supersedes: bool = False  # Whether it is better than the earlier ones whatever its objective, as a prediction.

    @property
    def merit(self) -> float:
        return self.objective + self.penalty


class Problem:
    """An objective, its constraints and a rank."""

    random_start: Callable[[int], State]  # From a number above 0. The fit supplies it, for solvers that restart.

    def __init__(
        self,
        objective: Objective,
        *,
        rank: int = 1,
        constraints: Constraints | None = None,
        fixed_modes: Sequence[int] = (),
        may_converge: bool = True,
    ) -> None:
        self.data, self.shape, self.xp, self.dtype = objective.data, objective.shape, objective.xp, objective.dtype
        self.rank, self.free_modes = rank, [mode for mode in range(len(self.shape)) if mode not in fixed_modes]
        self.may_converge = may_converge  # False when the user wants every iteration and inner step done.
        self._take(objective)
        self.constraints = replace(constraints or Constraints.on_all(len(self.shape)), fixed_modes=tuple(fixed_modes))
        if self.constraints.demands:
            self.constraints = self.constraints.scaled(list(map(self._scale, self.shape)))

    def _scale(self, length: int) -> Scale:
        data, loss = self.data, self.objective.loss
        observed = (data.cells - data.missing) / data.cells
        weight = math.sqrt(data.squared_norm / observed / self.rank)
        power = 1 if loss.beta is None else loss.beta  # The loss grows with this power of the data.
        stake = data.squared_norm if power == 2 else data.nnz * (data.magnitude / data.nnz) ** power
        return Scale(weight, stake / self.rank, observed, length, len(self.free_modes), loss.counts)

    def _take(self, objective: Objective) -> None:
        self.objective = objective
        self.device: Device = objective.kernels
        self.gram, self.dot = objective.gram, objective.dot

    @property
    def gaussian(self) -> GaussianObjective:
        """The objective, for a solver that takes only that loss. So is the next."""
        return cast(GaussianObjective, self.objective)

    @property
    def poisson(self) -> PoissonObjective:
        return cast(PoissonObjective, self.objective)

    def at_rank(self, rank: int) -> "Problem":
        if rank == self.rank:
            return self
        other = self.of(self.objective.at_rank(rank))
        other.rank = rank
        return other

    def of(self, objective: Objective) -> "Problem":
        other = copy.copy(self)
        other._take(objective)
        return other

    def under(self, constraints: Constraints) -> "Problem":
        other = copy.copy(self)
        other.constraints = constraints
        return other

    def adding(self, constraint: Constraint) -> "Problem":
        return self.under(self.constraints.adding(constraint))

    def penalty(self, weights: Array) -> float:
        """The ridge's, of a model whose columns have unit length."""
        if not (ridge := self.constraints.ridge):
            return 0.0
        free = len(self.free_modes)
        return ridge * free / 2 * float((self.xp.abs(weights.astype(np.float64)) ** (2 / free)).sum())

    def penalty_of(self, state: State) -> float:
        """All of them, of a model whose columns are normalised as the loss asks."""
        xp, counts, weights = self.xp, self.objective.loss.counts, state.weights
        if counts and self.constraints.ridge:
            free = [self.gram(state.factors[mode]).diagonal() for mode in self.free_modes]
            return self.penalty(weights * xp.sqrt(product(free)))
        pairs = enumerate(zip(self.constraints.terms, state.factors, strict=True))
        if not (shaped := {mode: (terms, factor) for mode, (terms, factor) in pairs if terms.l1 or terms.smooth}):
            return self.penalty(weights)
        if counts:
            shapes: Array = sum(shape_costs(xp, *own, self.seen_rows(mode)) for mode, own in shaped.items())
            return self.data.total / self.rank * float(shapes.sum())
        sizes, costs = xp.abs(weights.astype(np.float64)), [column_costs(xp, *own) for own in shaped.values()]
        return self.penalty(weights) + float(sum(linear + square * sizes / 2 for linear, square in costs) @ sizes)

    def seen_rows(self, mode: int) -> Array:
        """Whether each slice has an observed cell, as a column or as one value for all."""
        return cast(ObservedObjective, self.objective).observed_in(mode) > 0 if self.data.missing else True

    @cached_property
    def smallest_value(self) -> float:
        """Of the positive ones."""
        values = self.data.extremes.values
        return float(values.min(where=values > 0, initial=math.inf))

    @cached_property
    def zero_objective(self) -> float:
        return self.objective.at_zero(self.rank)
