"""How far a fit has got."""

from dataclasses import dataclass, field, replace

from gpucp.fitting.result import StartOutcome
from gpucp.model import Record
from gpucp.solvers.base import State


@dataclass
class Run:
    """One start so far. A method may go uphill for a while, so the best model is kept beside the history."""

    number: int
    best: State
    objective: float
    merit: float  # The objective with the solver's penalty, which is what decides.
    history: list[Record] = field(default_factory=list)
    merits: list[float] = field(default_factory=list)
    stop_reason: str = "interrupted"  # Until it has ended for a reason of its own.
    estimated: bool = False  # Whether `objective` is.
    restarts: list[int] = field(default_factory=list)
    ridge: float = 0.0  # What `auto` has added.

    def add(self, state: State, seconds: float, noise: float, ridge: float) -> None:
        self.history.append(Record(len(self.history), seconds, state.objective))
        self.merits.append(state.merit)
        if state.restarts > len(self.restarts):
            self.restarts.append(self.history[-1].iteration)
        # Where rounding hides the difference, the later iterate is the better one.
        if state.supersedes:
            self.best = State(weights=state.weights, factors=state.factors, objective=state.objective)
            self.objective = self.merit = state.objective
        elif ridge != self.ridge or state.merit <= self.merit + noise:
            penalised = state.penalty or self.merit != self.objective
            objective = state.objective if penalised else min(state.objective, self.objective)
            model = State(weights=state.weights, factors=state.factors, objective=state.objective)
            merit = min(state.merit, self.merit) if ridge == self.ridge else state.merit
            self.best, self.objective, self.merit, self.ridge = model, objective, merit, ridge

    def copy(self) -> "Run":
        return replace(self, history=[*self.history], merits=[*self.merits], restarts=[*self.restarts])

    def outcome(self) -> StartOutcome:
        last = self.history[-1]
        return StartOutcome(
            self.number, self.objective, last.iteration, last.seconds, self.stop_reason, len(self.restarts)
        )


@dataclass(frozen=True)
class Position:
    """All that the loop needs in order to go on, as it was at the end of an iteration."""

    outcomes: tuple[StartOutcome, ...]  # Of the starts that have ended,
    best: Run | None  # and the best of those.
    run: Run
    state: State
    seconds: float
