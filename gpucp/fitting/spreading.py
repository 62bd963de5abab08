"""The two ways to spread a fit over processes: each takes some of the nonzeros, or some of the starts."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

from gpucp.backends.distributed.splitting import SplitData, common_frame
from gpucp.base import InputError
from gpucp.fitting import checks
from gpucp.fitting.result import Result
from gpucp.fitting.stopping import ENDS_ALL_STARTS
from gpucp.parallel import Processes
from gpucp.tensor import SparseData, SparseTensor, TensorData

if TYPE_CHECKING:
    from gpucp.parallel.mpi import MpiProcesses

SPREADS = ("nonzeros", "starts")


def checked_spread(spread: object) -> str:
    if not isinstance(spread, str) or spread not in SPREADS:
        raise InputError(f"spread must be 'nonzeros' or 'starts', not {spread!r}.")
    return spread


def split(part: SparseTensor, rank: int, processes: Processes) -> TensorData:
    if processes.count == 1:
        return SparseData(part)
    several = cast("MpiProcesses", processes)
    checks.check_size(
        SparseData(frame := common_frame(part, several)), rank
    )  # Splitting counts the nonzeros of every row.
    return SplitData(part, frame, several)


class SpreadStarts:
    """Process k runs the starts k, k + count and so on, each at its own pace."""

    def __init__(self, processes: Processes) -> None:
        self._processes = cast("MpiProcesses", processes)

    def agreed(self, reason: str | None) -> str | None:
        """Each has its own clock, so `max_time` needs no alarm."""
        if reason in ("callback", "interrupted"):
            self._processes.raise_alarm()
        elif self._processes.alarmed():
            return reason or "interrupted"
        return reason

    def best(self, own: tuple[Result, tuple[float, int]] | None) -> Result:
        """From each process's result and what ranks it, or None where it ran no start. As one process would give it."""
        summary: Any = own and (own[1], own[0].starts, own[0].stop_reason, own[0].seconds)
        ran = {number: own for number, own in enumerate(self._processes.gather(summary, interruptible=False)) if own}
        _, outcomes, reasons, seconds = zip(*ran.values(), strict=True)
        winner = min(ran, key=lambda number: ran[number][0])
        result: Result = self._processes.broadcast(own[0] if own and winner == self._processes.number else None, winner)
        reason = next((reason for reason in ENDS_ALL_STARTS if reason in reasons), result.stop_reason)
        model = result.model._with_record(replace(result.model._record, stop_reason=reason))
        starts = sorted((outcome for each in outcomes for outcome in each), key=lambda outcome: outcome.start)
        return replace(result, model=model, starts=tuple(starts), stop_reason=reason, seconds=max(seconds))
