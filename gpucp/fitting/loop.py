"""The one loop that runs every method."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from gpucp.backends.compilation import working_seconds
from gpucp.fitting.progress import Progress
from gpucp.fitting.result import Iteration, StartOutcome
from gpucp.fitting.starts import Starts
from gpucp.fitting.stopping import Stopping
from gpucp.model import Record
from gpucp.solvers.base import Solver, State
from gpucp.solvers.problem import Problem
from gpucp.tracing import traced

Callback = Callable[[Iteration], object]

_ENDS_ALL_STARTS = ("max_time", "callback", "interrupted")


@dataclass
class Run:
    """One start so far. A method may go uphill for a while, so the best state is kept beside the history."""

    number: int
    best: State
    objective: float
    merit: float  # The objective with the solver's penalty, which is what decides.
    history: list[Record] = field(default_factory=list)
    merits: list[float] = field(default_factory=list)
    stop_reason: str = "interrupted"  # Until it has ended for a reason of its own.
    estimated: bool = False  # Whether `objective` is.
    restarts: list[int] = field(default_factory=list)

    def outcome(self) -> StartOutcome:
        last = self.history[-1]
        return StartOutcome(
            self.number, self.objective, last.iteration, last.seconds, self.stop_reason, len(self.restarts)
        )


@dataclass
class Loop:
    problem: Problem
    solver: Solver
    starts: Starts
    stopping: Stopping
    callback: Callback | None
    progress: Progress
    began: float = field(default_factory=working_seconds)

    def run(self, count: int) -> tuple[Run, list[StartOutcome], str]:
        """The best run, the outcome of each, and why the fit stopped. Only the best keeps its factors."""
        best: Run | None = None
        outcomes: list[StartOutcome] = []
        try:
            for number in range(count):
                if best and self.elapsed() >= self.stopping.max_time:
                    return best, outcomes, "max_time"
                run = self._run_start(number)
                outcomes.append(run.outcome())
                best = run if best is None or run.merit < best.merit else best
                if run.stop_reason in _ENDS_ALL_STARTS:
                    return best, outcomes, run.stop_reason
        except KeyboardInterrupt:
            if best is None:
                raise
            return best, outcomes, "interrupted"
        assert best is not None
        return best, outcomes, best.stop_reason

    def elapsed(self) -> float:
        return working_seconds() - self.began

    def _run_start(self, number: int) -> Run:
        began = self.elapsed()
        state = self.starts.state(number)
        merit = state.objective + self.solver.penalty(self.problem, state.weights)
        run = Run(number, state, state.objective, merit, [Record(0, self.elapsed() - began, state.objective)], [merit])
        run.estimated = self.problem.estimates
        try:
            self.progress.show(number, run.history[0])
            reason = self.stopping.reason(state, run.merits, self.elapsed())
            state = state if reason else self.solver.start(self.problem, state)
            while reason is None:
                with traced("iteration", "iteration"):
                    state = self.solver.step(self.problem, state)
                self._record(run, state, self.elapsed() - began)
                reason = self._ask_callback(run, state) or self.stopping.reason(state, run.merits, self.elapsed())
            if run.estimated and self.problem.within_reach:
                run.objective = run.merit = self.problem.exact_objective(run.best.weights, run.best.factors)
                run.estimated = False
            run.stop_reason = reason
        except KeyboardInterrupt:
            pass
        return run

    def _record(self, run: Run, state: State, seconds: float) -> None:
        run.history.append(Record(len(run.history), seconds, state.objective))
        run.merits.append(state.merit)
        if state.restarts > len(run.restarts):
            run.restarts.append(run.history[-1].iteration)
        # Where rounding hides the difference, the later iterate is the better one.
        if state.merit <= run.merit + self.problem.noise:
            objective = state.objective if state.penalty else min(state.objective, run.objective)
            run.best, run.objective, run.merit = state, objective, min(state.merit, run.merit)
        self.progress.show(run.number, run.history[-1])

    def _ask_callback(self, run: Run, state: State) -> str | None:
        if self.callback is None:
            return None
        last = run.history[-1]
        seen = Iteration(last.iteration, last.seconds, last.objective, run.number, partial(self.starts.model, state))
        return "callback" if self.callback(seen) else None
