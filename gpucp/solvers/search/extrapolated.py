"""Multiplicative updates with momentum (after Hien, Leplat and Gillis), for the stages of a search."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from gpucp.backends.protocols import Array
from gpucp.base import traced
from gpucp.losses import Poisson
from gpucp.solvers.base import Problem, Solver, State

_SWEEPS = 5  # Between two objectives, which cost about half a sweep each.
_LEAST_MOMENTUM, _MOST_MOMENTUM = 0.5, 0.95


@dataclass(frozen=True, kw_only=True)
class ExtrapolatedState(State):
    previous: list[Array]
    floors: list[Array]
    run: int = 0  # Sweeps since the objective last rose.


@dataclass(frozen=True)
class Extrapolated(Solver):
    """One update of each factor in turn, from a point where growing entries have grown further.

    Multiplying is slow to bring an entry back from near zero, so none sinks below `floor` times its row's share of
    the events. It has converged once an iteration gains less than the share `least_gain`.
    """

    floor: float
    least_gain: float = 0.0

    name = "extrapolated"
    losses = (Poisson(),)

    def start(self, problem: Problem, state: State) -> ExtrapolatedState:
        shares = state.weights / state.weights.sum()
        floors = [self.floor * (factor @ shares)[:, None] for factor in state.factors]
        return ExtrapolatedState(**vars(state), previous=state.factors, floors=floors)

    def step(self, problem: Problem, state: ExtrapolatedState) -> ExtrapolatedState:
        swept = state
        for _ in range(_SWEEPS):
            swept = self._sweep(problem, swept)
        objective = problem.objective.value(swept.weights, swept.factors)
        noise = problem.objective.noise_at(objective)
        if objective > state.objective + noise and state.run:
            return replace(swept, objective=objective, run=0, settled=False)
        done = self.least_gain and state.objective - objective <= self.least_gain * objective + noise
        return replace(swept, objective=objective, settled=True, converged="tol" if done else None)

    @traced("phase", "multiplicative updates")
    def _sweep(self, problem: Problem, state: ExtrapolatedState) -> ExtrapolatedState:
        device, weights, factors = problem.device, state.weights, list(state.factors)
        momentum = min(max(state.run / (state.run + 3), _LEAST_MOMENTUM), _MOST_MOMENTUM) if state.run else 0.0
        for mode, (now, before) in enumerate(zip(state.factors, state.previous, strict=True)):
            factors[mode] = problem.xp.empty(now.shape, now.dtype)
            device.by_rows(partial(_look_ahead, problem.xp, momentum, weights), factors[mode], now, before)
            updates = problem.poisson.updates(factors, mode)
            updates.run(1)
            factors[mode] = updates.factor()
            weights = problem.device.column_sums(factors[mode]).astype(problem.dtype)
            norms = problem.xp.where(weights > 0, weights, 1)
            device.by_rows(partial(_scale_down, problem.xp, norms), factors[mode], state.floors[mode])
        return replace(state, weights=weights, factors=factors, previous=state.factors, run=state.run + 1)


def _look_ahead(xp: Any, momentum: float, weights: Array, out: Array, now: Array, before: Array) -> None:
    xp.maximum(xp.subtract(now, before, out=out), 0, out=out)
    out *= momentum
    out += now
    out *= weights


def _scale_down(xp: Any, norms: Array, factor: Array, floors: Array) -> None:
    factor /= norms
    xp.maximum(factor, floors, out=factor)
