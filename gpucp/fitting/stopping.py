"""When a start ends."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gpucp.solvers.base import State

ENDS_ALL_STARTS = ("callback", "interrupted", "max_time")
NEARLY_EXACT = 16  # A slow descent to zero looks flat at this many times the noise, where its steps are rounded away.
_LONGEST_WINDOW = 20
_JITTER = 1e3  # Of the noise: the rounding of an ill-conditioned step can move the objective this much.


@dataclass(frozen=True)
class Stopping:
    max_iter: int
    max_time: float
    tol: float
    noise_at: Callable[[float], float]  # The rounding error of an objective.

    def reason(self, state: State, merits: Sequence[float], elapsed: float) -> str | None:
        """A key of `STOP_REASONS`, or None to go on. `merits` begin with the start's; `elapsed` covers all starts."""
        if math.isnan(state.objective):
            return "diverged"
        if self.tol > 0 and (converged := self._converged(state, merits)):
            return converged
        return state.ended or self.limit(merits, elapsed)

    def limit(self, merits: Sequence[float], elapsed: float) -> str | None:
        if len(merits) > self.max_iter:
            return "max_iter"
        return "max_time" if elapsed >= self.max_time else None

    def _converged(self, state: State, merits: Sequence[float]) -> str | None:
        if state.converged:
            return state.converged
        if len(merits) < 3:
            return None
        before, last, now = merits[-3:]
        noise = self.noise_at(state.objective)
        if max(abs(last), abs(now)) <= noise:
            return "exact"
        # Near a saddle the changes are small but growing. That is the start of a descent, not the end of one.
        slowing = abs(last - now) <= abs(before - last) + noise
        if not (state.settled and math.isfinite(now) and self._is_flat(merits, noise, slowing)):
            return None
        return "exact" if abs(now) <= NEARLY_EXACT * noise else "tol"

    def _is_flat(self, merits: Sequence[float], noise: float, slowing: bool) -> bool:
        """Where one iteration's gain is lost in rounding, the mean gain of as many as it takes to show decides."""
        least = self.tol * abs(merits[-1])
        window = math.ceil(min(noise / least, _LONGEST_WINDOW)) if noise > least > 0 else 1
        # In the noise one change can be small by chance, but hardly two.
        if slowing and all(abs(merits[-k - 1] - merits[-k]) <= least for k in range(1, min(window, 2) + 1)):
            return True
        recent = merits[-window - 1 :]
        steady = len(recent) > window > 1 and max(recent) - min(recent) <= _JITTER * noise
        return steady and recent[0] - recent[-1] <= window * least
