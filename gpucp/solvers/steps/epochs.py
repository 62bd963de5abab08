"""What the stochastic methods share: an iteration is an epoch of many steps, which is kept only if it helped."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.dense.cells import visits_cells
from gpucp.backends.precision import narrowed
from gpucp.backends.protocols import Array, Sampling, unstack
from gpucp.base import InputError, real_number, traced, whole_number
from gpucp.base.hashing import random_key, random_keys
from gpucp.objectives.sampled import default_check_samples
from gpucp.solvers.base import Footprint, Problem, Sizes, Solver, State
from gpucp.solvers.steps.points import balanced

_LEAST_GAIN = 1e-3  # An epoch that gains a smaller share of the objective is kept, but counts as failed.
_HARSH_CUT = 1e-3  # After an epoch that left the range of floating-point numbers.
_SMALLEST_CUT = 1e-300
_TRIES = 8  # A given rate may be far too high without blowing up, so it gets more cuts until an epoch has gained.

FLOOR_SHARE = 1e-9  # Of a typical entry: no entry of a factor that must be positive sinks below it.


@dataclass(frozen=True, kw_only=True)
class EpochState(State):
    x: Array  # The stacked factors, in float64.
    memory: tuple[Array, ...]  # The method's running averages.
    steps: int = 0  # In the epochs that were kept.
    epochs: int = 0
    fails: int = 0
    tries: int = 0  # Failures left that won't be counted.
    cut: float = 1.0  # What the failures have left of the rate.


@dataclass(frozen=True, kw_only=True)
class Stochastic(Solver):
    rate: float | None = None
    epoch_steps: int | None = None
    decay: float = 0.3
    max_fails: int = 4
    check_samples: int | None = None

    needs = (Sampling,)
    stores = (EpochState,)
    only_samples = True

    def __post_init__(self) -> None:
        if self.rate is not None:
            real_number("rate", self.rate, positive=True)
        if real_number("decay", self.decay, positive=True) >= 1:
            raise InputError(f"decay must lie between 0 and 1, not {self.decay!r}.")
        whole_number("max_fails", self.max_fails, 0)
        for option in ("epoch_steps", "check_samples"):
            if getattr(self, option) is not None:
                whole_number(option, getattr(self, option), 1)

    @abstractmethod
    def first_memory(self, problem: Problem, x: Array) -> tuple[Array, ...]: ...

    @abstractmethod
    def default_steps(self, problem: Problem) -> int: ...

    @abstractmethod
    def epoch(self, problem: Problem, state: EpochState, keys: NDArray[Any]) -> tuple[Array, ...]:
        """The new x and memory, after a step for each key."""

    def footprint(self, fit: Sizes) -> Footprint:
        """With Adam's copies of the factors."""
        data, wanted = fit.data, self.check_samples or default_check_samples(fit.data.shape)
        estimates = not data.is_dense and bool(self.check_samples or visits_cells(data, fit.loss))
        checked = (estimates or data.is_dense) * min(wanted, data.cells) + estimates * min(wanted, data.nnz)
        on_cpu, on_gpu = fit.on_cpu(12.2, 0.8, 0.92), fit.on_gpu(0.75, 8.75)
        return Footprint(on_cpu, on_gpu, data.ndim + 2, sweeps=5, operations=8, checked_cells=checked)

    def highest_rate(self, x: Array) -> float:
        """Where a step's length is bounded, a wild rate doesn't blow up, and so has to be cut beforehand."""
        return np.inf

    def start(self, problem: Problem, state: State) -> EpochState:
        x = balanced(problem, state).astype(np.float64)
        if problem.constraints.nonnegative:
            _lift_zeros(problem, x)
        first = EpochState(**_model_fields(problem, x), key=state.key, memory=self.first_memory(problem, x))
        if self.rate is None:
            return first
        return replace(first, cut=min(1.0, self.highest_rate(x) / self.rate), tries=_TRIES)

    def step(self, problem: Problem, state: EpochState) -> EpochState:
        steps = self.epoch_steps or self.default_steps(problem)
        with traced("phase", "epoch"):
            x, *memory = self.epoch(problem, state, random_keys(random_key(state.key, state.epochs), 0, steps))
        fields = _model_fields(problem, x)
        objective, before = fields["objective"], state.objective
        state = replace(state, epochs=state.epochs + 1, settled=False)
        gained = objective < before - _LEAST_GAIN * abs(before)
        if objective < before:
            state = replace(state, **fields)
        # Steps that are far too long can cancel, and their squares would then damp all later ones.
        if gained or (objective < before and not state.tries):
            state = replace(state, memory=tuple(memory), steps=state.steps + steps)
        if gained:
            return replace(state, settled=True, tries=0)
        return self._after_failure(problem, state, objective)

    def _after_failure(self, problem: Problem, state: EpochState, objective: float) -> EpochState:
        """An epoch that blew up says that the rate is too high, not that the model is good, and so isn't counted."""
        if objective - state.objective > abs(state.objective) + problem.objective.noise_at(state.objective):
            cut = state.cut * (self.decay if objective < np.inf else min(self.decay, _HARSH_CUT))
            return replace(state, cut=cut, ended="diverged" if cut < _SMALLEST_CUT else None)
        if state.tries:
            return replace(state, cut=state.cut * self.decay, tries=state.tries - 1)
        converged = "stalled" if state.fails >= self.max_fails else None
        return replace(state, cut=state.cut * self.decay, fails=state.fails + 1, converged=converged)


@np.errstate(all="ignore")
def _model_fields(problem: Problem, x: Array) -> dict[str, Any]:
    weights, factors = problem.xp.ones(x.shape[1], problem.dtype), unstack(narrowed(x, problem.dtype), problem.shape)
    # A sample can miss the rows that have overflowed.
    objective = problem.objective.value(weights, factors) if problem.xp.isfinite(x).all() else np.inf
    return {"x": x, "weights": weights, "factors": factors, "objective": np.inf if np.isnan(objective) else objective}


def _lift_zeros(problem: Problem, x: Array) -> None:
    """Steps are relative to an entry or its row, so a zero could stay one for good. An empty slice's should."""
    for mode, block in enumerate(unstack(x, problem.shape)):
        if mode in problem.free_modes:
            block[...] = problem.xp.maximum(block, FLOOR_SHARE * x.mean() * problem.objective.occupied(mode))
