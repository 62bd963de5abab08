"""How a model was fitted."""

import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Record:
    """The objective after an iteration. Iteration 0 is the initialization."""

    iteration: int
    seconds: float
    objective: float


@dataclass(frozen=True, kw_only=True)
class FitRecord:
    """It is empty for a model that was made from arrays."""

    method: str | None = None
    history: tuple[Record, ...] = ()
    objective: float | None = None
    estimated: bool = False  # Whether the objective and the history come from a sample.
    stop_reason: str | None = None
    recipe: dict[str, Any] | None = None  # Of the tensor, if that was made from a table of events.

    @property
    def final_objective(self) -> float | None:
        """Older files have only the history, whose lowest figure it is unless there was a ridge."""
        finite = [record.objective for record in self.history if math.isfinite(record.objective)]
        return min(finite, default=None) if self.objective is None else self.objective
