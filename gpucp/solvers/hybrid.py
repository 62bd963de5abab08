"""HybridGC and its cyclic form (Myers and Dunlavy, 2023, Algorithms 5.1 and C.1), for any two solvers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpucp.base import InputError, whole_number
from gpucp.base.hashing import random_key
from gpucp.losses import Loss
from gpucp.solvers.base import Problem, Solver, State, named_solver
from gpucp.solvers.steps.points import normalised

_SECOND_ITER = 50  # In any cycle but the last.


class Stage(NamedTuple):
    solver: Solver
    iterations: int | None


@dataclass(frozen=True, kw_only=True)
class HybridState(State):
    inner: State
    stage: int
    done: int  # Iterations of this stage.


@dataclass(frozen=True, kw_only=True)
class Hybrid(Solver):
    """`first` for up to `first_iter` iterations, then `second` for up to `second_iter`, and all that `cycles` times.

    Each of the four is one value, or a sequence with a value for each cycle. A solver is a name or an object. One
    that converges hands over early. With `second_iter` None, the last cycle runs to the end, and others for 50.
    """

    first: str | Solver | Sequence[str | Solver] = "gcp-adam"
    second: str | Solver | Sequence[str | Solver] = "mu"
    first_iter: int | Sequence[int] = 5
    second_iter: int | Sequence[int | None] | None = None
    cycles: int | None = None

    name = "hybrid"
    stores = (HybridState,)

    def __post_init__(self) -> None:
        for option in ("first", "second", "first_iter", "second_iter"):
            if isinstance(value := getattr(self, option), list | range | np.ndarray):
                object.__setattr__(self, option, tuple(value))
        if not self.stages:
            raise InputError("This hybrid has no iterations: first_iter and second_iter are all 0.")

    @cached_property
    def stages(self) -> list[Stage]:
        options = {name: getattr(self, name) for name in ("first", "first_iter", "second", "second_iter")}
        lengths = {name: len(value) for name, value in options.items() if isinstance(value, tuple)}
        cycles = max(lengths.values(), default=1) if self.cycles is None else whole_number("cycles", self.cycles, 1)
        for name, length in lengths.items():
            if length != cycles:
                raise InputError(f"{name} has {length} values, but there are {cycles} cycles. Give one for each.")
        stages = []
        for cycle in range(cycles):
            first, j, second, k = (value[cycle] if name in lengths else value for name, value in options.items())
            k = (None if cycle == cycles - 1 else _SECOND_ITER) if k is None else whole_number("second_iter", k, 0)
            stages += [Stage(named_solver(first), whole_number("first_iter", j, 0)), Stage(named_solver(second), k)]
        return [stage for stage in stages if stage.iterations != 0]

    @property
    def parts(self) -> list[Solver]:
        return [part for stage in self.stages for part in stage.solver.parts]

    def takes(self, loss: Loss) -> bool:
        return all(part.takes(loss) for part in self.parts)

    def posed(self, problem: Problem) -> Problem:
        return self.stages[-1].solver.posed(problem)

    def start(self, problem: Problem, state: State) -> HybridState:
        return self._wrapped(problem, self.stages[0].solver.start(problem, state), state, 0, 0)

    def step(self, problem: Problem, state: HybridState) -> HybridState:
        inner, stage, done = state.inner, state.stage, state.done
        if stage + 1 < len(self.stages) and self._is_over(problem, state):
            stage, done = stage + 1, 0
            handed = replace(normalised(problem, state), key=random_key(state.key, stage))
            inner = self.stages[stage].solver.start(problem, handed)
        stepped = self.stages[stage].solver.step(problem, inner)
        state = replace(state, restarts=state.restarts + stepped.restarts - inner.restarts)
        return self._wrapped(problem, stepped, state, stage, done + 1)

    def _is_over(self, problem: Problem, state: HybridState) -> bool:
        converged = problem.may_converge and state.inner.converged
        return bool(converged or state.inner.ended or state.done == self.stages[state.stage].iterations)

    def _wrapped(self, problem: Problem, inner: State, outer: State, stage: int, done: int) -> HybridState:
        """Only the last stage may end the fit, and its penalty ranks the models of all."""
        model = {"weights": inner.weights, "factors": inner.factors, "objective": inner.objective}
        state = HybridState(**model, key=outer.key, restarts=outer.restarts, inner=inner, stage=stage, done=done)
        if stage + 1 < len(self.stages):
            return replace(state, penalty=self.posed(problem).penalty_of(normalised(problem, state)), settled=False)
        ended = inner.ended or ("max_iter" if done == self.stages[stage].iterations else None)
        return replace(state, penalty=inner.penalty, converged=inner.converged, settled=inner.settled, ended=ended)
