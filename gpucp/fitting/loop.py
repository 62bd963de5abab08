"""The one loop that runs every method."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial

from gpucp.backends.compilation import working_seconds
from gpucp.backends.dense.kernels import DenseKernels
from gpucp.base import traced
from gpucp.fitting.checkpoint.file import Checkpoint
from gpucp.fitting.initialization import Initializer
from gpucp.fitting.progress import Progress
from gpucp.fitting.remedies import Remedies, Remedy
from gpucp.fitting.result import Iteration, StartOutcome
from gpucp.fitting.runs import Position, Run
from gpucp.fitting.stopping import ENDS_ALL_STARTS, Stopping
from gpucp.fitting.verdicts import judged, settle_objective
from gpucp.model import Record
from gpucp.solvers.base import Problem, Solver, State
from gpucp.solvers.steps.proximal import feasible

Callback = Callable[[Iteration], object]
Agreement = Callable[[str | None], str | None]  # From this process's reason to stop, to the one that it must act on.


@dataclass
class Loop:
    problem: Problem
    solver: Solver
    initializer: Initializer
    stopping: Stopping
    callback: Callback | None
    progress: Progress
    agreed: Agreement
    checkpoint: Checkpoint | None
    may_add_ridge: bool = False
    best: Run | None = None  # Of the starts that have ended. Only it keeps its factors.
    outcomes: list[StartOutcome] = field(default_factory=list)
    began: float = field(default_factory=working_seconds)
    _earlier_seconds: float = 0.0  # Before the checkpoint that it resumed from.

    def run(self, numbers: Sequence[int]) -> str:
        """Go through these starts, and say why the fit stopped."""
        self._resume()
        try:
            return self._run_starts(numbers)
        except KeyboardInterrupt:
            if self.best is None:
                raise
            return "interrupted"
        finally:
            if self.checkpoint:
                with suppress(KeyboardInterrupt):  # There is nothing left to stop.
                    self.checkpoint.save()

    def elapsed(self) -> float:
        return self._earlier_seconds + self._spent()

    def _spent(self) -> float:
        """`max_time` limits each call on its own, so that a chain of jobs can repeat one command."""
        return working_seconds() - self.began

    def _resume(self) -> None:
        if self.checkpoint and (position := self.checkpoint.load(self.problem, self.solver)):
            self.best, self.outcomes, self._earlier_seconds = position.best, [*position.outcomes], position.seconds

    def _run_starts(self, numbers: Sequence[int]) -> str:
        for done, number in enumerate(numbers[len(self.outcomes) :]):
            if done and (reason := self.agreed("max_time" if self._spent() >= self.stopping.max_time else None)):
                return reason
            run = self._run_start(number)
            self.outcomes.append(run.outcome())
            self.best = run if self.best is None or run.merit < self.best.merit else self.best
            if run.stop_reason in ENDS_ALL_STARTS:
                return run.stop_reason
        assert self.best is not None
        return self.best.stop_reason

    def _run_start(self, number: int) -> Run:
        run, state = self._begun(number)
        began = self.elapsed() - run.history[-1].seconds
        try:
            self.progress.begin(number, run.history[-1])
            reason, remedy = self._next(run, state, None)
            state = state if reason or len(run.history) > 1 else self._remedies.begun(state, number)
            while reason is None:
                with traced("iteration", "iteration"):
                    state, ridge = self._remedies.step(run, state, remedy)
                self._record(run, state, self.elapsed() - began, ridge)
                reason, remedy = self._next(run, state, self._ask_callback(run, state))
            if reason != "interrupted":
                settle_objective(self.problem, self.initializer, run)
            run.stop_reason = judged(self.problem, self.solver, run, reason)
        except KeyboardInterrupt:
            pass
        if run.ridge:  # Other starts may have none.
            run.merit = run.objective + self.problem.penalty_of(run.best)
        return run

    @cached_property
    def _remedies(self) -> Remedies:
        return Remedies(self.problem, self.solver, self.initializer, self.stopping.max_iter, self.may_add_ridge)

    def _next(self, run: Run, state: State, asked: str | None) -> tuple[str | None, Remedy | None]:
        """The reason to stop, or else the remedy that the next iteration begins with."""
        self._announce(len(run.history) - 1)
        reason = self.stopping.reason(state, run.merits, self._spent())
        if remedy := self._remedies.needed(run, state, reason):
            reason = self.stopping.limit(run.merits, self._spent())
        return self.agreed(asked or reason), remedy

    def _announce(self, iteration: int) -> None:
        if isinstance(self.problem.device, DenseKernels):
            self.problem.device.begin_iteration(iteration)

    def _begun(self, number: int) -> tuple[Run, State]:
        if self.checkpoint and (position := self.checkpoint.position) and position.run.number == number:
            return position.run.copy(), position.state
        self._announce(0)
        began, state = self.elapsed(), feasible(self.problem, self.initializer.state(number))
        merit = state.objective + self.solver.posed(self.problem).penalty_of(state)
        history = [Record(0, self.elapsed() - began, state.objective)]
        return Run(
            number, state, state.objective, merit, history, [merit], estimated=self.problem.objective.estimates
        ), state

    def _record(self, run: Run, state: State, seconds: float, ridge: float) -> None:
        run.add(state, seconds, self.problem.objective.noise_at(run.objective), ridge)
        self.progress.show(run.history[-1])
        if self.checkpoint:
            self.checkpoint.reach(Position(tuple(self.outcomes), self.best, run.copy(), state, self.elapsed()))

    def _ask_callback(self, run: Run, state: State) -> str | None:
        if self.callback is None:
            return None
        last = run.history[-1]
        seen = Iteration(
            last.iteration, last.seconds, last.objective, run.number, partial(self.initializer.model, state)
        )
        try:
            return "callback" if self.callback(seen) else None
        except KeyboardInterrupt:  # Other processes have to be told.
            return "interrupted"
