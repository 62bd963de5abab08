"""When a start ends."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from gpucp.solvers.base import State

ENDS_ALL_STARTS = ("callback", "interrupted", "max_time")


@dataclass(frozen=True)
class Stopping:
    max_iter: int
    max_time: float
    tol: float
    noise: float  # The rounding error of an objective.

    def reason(self, state: State, merits: Sequence[float], elapsed: float) -> str | None:
        """A key of `STOP_REASONS`, or None to go on. `merits` begin with the start's; `elapsed` covers all starts."""
        if math.isnan(state.objective):
            return "diverged"
        if self.tol > 0 and (converged := self._converged(state, merits)):
            return converged
        if state.ended:
            return state.ended
        if len(merits) > self.max_iter:
            return "max_iter"
        return "max_time" if elapsed >= self.max_time else None

    def _converged(self, state: State, merits: Sequence[float]) -> str | None:
        if state.converged:
            return state.converged
        if len(merits) < 3:
            return None
        before, last, now = merits[-3:]
        if max(abs(last), abs(now)) <= self.noise:
            return "exact"
        # Near a saddle the changes are small but growing. That is the start of a descent, not the end of one.
        slowing = abs(last - now) <= abs(before - last) + self.noise
        if not (state.settled and slowing and abs(last - now) <= self.tol * abs(now) < math.inf):
            return None
        # A slow descent to zero looks flat a little above the noise, where its steps are rounded away.
        return "exact" if abs(now) <= 16 * self.noise else "tol"
