"""Processes that talk through MPI, and never leave one another waiting for good.

Every exchange begins with a *meeting*, a reduction of four numbers: has anyone failed, how often has anyone been
interrupted, and are all about to do the same thing? A process that fails goes to the next meeting instead of the
exchange. So all raise an error, or `KeyboardInterrupt`, at the same point, and the communicator stays usable. Only an
error in the middle of an exchange aborts the job.
"""

import os
import signal
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import NDArray

from gpucp.base import InputError, OutOfMemory, traced
from gpucp.base.errors import ProcessError
from gpucp.parallel.processes import Processes, Value
from gpucp.parallel.signals import handling

MOST_ENTRIES = 2**26  # Of one message. Most MPI libraries count in 32 bits, and a reduction needs a buffer as large.
_POLLING_SECONDS, _NAP = 0.01, 2e-4  # A longer wait leaves the core to those that work.
_KINDS = (OutOfMemory, InputError, MemoryError)


class MpiProcesses(Processes):
    def __init__(self, comm: Any) -> None:
        self._comm = comm.Dup()  # Our messages can't meet the caller's.
        self.number, self.count = comm.Get_rank(), comm.Get_size()
        machine = self._comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.neighbours = tuple(sorted(machine.allgather(self.number)))
        machine.Free()
        self._interrupts = self._heeded = 0
        self._failure: Exception | None = None
        self._alarms: list[Any] = []

    @contextmanager
    def together(self) -> Iterator["MpiProcesses"]:
        with handling(signal.SIGINT, self._interrupt):
            try:
                yield self
                with self._exchange("end", interruptible=False):
                    pass
            except BaseException as error:
                if self._failure is None:
                    self.raise_alarm()
                    with self._or_abort():
                        self._meet("end", error)
                raise
            finally:
                with self._or_abort():
                    self._close()

    def gather(self, value: Value, *, interruptible: bool = True) -> list[Value]:
        with self._exchange("gather", interruptible=interruptible):
            values: list[Value] = self._comm.allgather(value)
        return values

    def broadcast(self, value: Any, source: int) -> Any:
        """A Python value of any size."""
        with self._exchange("broadcast", source, interruptible=False):
            return pkl5.Intracomm(self._comm).bcast(value, source)

    @traced("kernel", "sum over processes")
    def add_up(self, array: Any) -> None:
        """Replace a contiguous array with the sum of everyone's."""
        entries = array.reshape(-1)
        with self._exchange("add up", entries.size):
            for first in range(0, entries.size, MOST_ENTRIES):
                self._comm.Allreduce(MPI.IN_PLACE, entries[first : first + MOST_ENTRIES])

    @traced("kernel", "rows from all processes")
    def fill_in(self, matrix: Any, cuts: Sequence[int]) -> None:
        """Process k has the rows from cuts[k] to cuts[k + 1] of a contiguous matrix, and gets the others."""
        width = matrix.shape[1]
        with self._exchange("fill in", matrix.size):
            for first in range(0, len(matrix), height := max(1, MOST_ENTRIES // width)):
                bounds = (np.clip(cuts, first, first + height) - first) * width
                layout = np.diff(bounds).tolist(), bounds[:-1].tolist()
                self._comm.Allgatherv(MPI.IN_PLACE, [matrix[first : first + height], layout])

    def trade(self, rows: NDArray[Any], counts: NDArray[np.int64]) -> list[NDArray[Any]]:
        """Send the next counts[k] of `rows` to each process k in turn. Returns what each has sent to this one."""
        coming, width = np.empty_like(counts), int(np.prod(rows.shape[1:]))
        with self._exchange("count", width):
            self._comm.Alltoall(counts, coming)
        received = np.empty((coming.sum(), *rows.shape[1:]), rows.dtype)
        with self._exchange("trade", width):
            self._comm.Alltoallv([rows, (counts * width).tolist()], [received, (coming * width).tolist()])
        return np.split(received, coming.cumsum()[:-1])

    def raise_alarm(self) -> None:
        """For processes that work apart, and so come to no meeting until they are done."""
        others = (number for number in range(self.count) if number != self.number)
        self._alarms = self._alarms or [self._comm.Isend(b"", number) for number in others]

    def alarmed(self) -> bool:
        """Whether any has raised the alarm. One that has been interrupted does so here."""
        self._pass_on_interrupt()
        return bool(self._alarms or self._comm.Iprobe())

    def _interrupt(self) -> None:
        self._interrupts += 1

    def _pass_on_interrupt(self) -> None:
        if self._interrupts > self._heeded:
            self.raise_alarm()

    @contextmanager
    def _exchange(self, aim: str, size: int = 0, *, interruptible: bool = True) -> Iterator[None]:
        with self._or_abort():
            verdict = self._failure or self._meet(f"{aim} {size}", None, interruptible)
            if verdict is None:
                yield
        if verdict:
            raise verdict

    @contextmanager
    def _or_abort(self) -> Iterator[None]:
        """MPI can fail, and the program's own signal handlers can raise. The others can then no longer be told."""
        try:
            yield
        except BaseException as error:
            os.write(2, f"gpucp: process {self.number} failed during an exchange: {error!r}\n".encode())
            self._comm.Abort(1)

    def _meet(self, aim: str, error: BaseException | None, interruptible: bool = False) -> BaseException | None:
        """What all must raise, if anything."""
        code = zlib.crc32(aim.encode())
        news = np.array([error is not None, self._interrupts, code, -code], np.int64)
        self._wait(self._comm.Iallreduce(MPI.IN_PLACE, news, MPI.MAX))
        failed, interrupts, highest, lowest = news.tolist()
        if failed:
            self._failure = _shared_error(self._comm.allgather(None if error is None else _summary(error)))
        elif highest != -lowest:
            self._failure = ProcessError(
                "The processes have fallen out of step. They must round alike, and so need the same kind of processor "
                "or GPU, and the same versions of gpucp and its libraries."
            )
        # All get the same signal, but at different moments. Counting tells a late one from a second one.
        elif interruptible and interrupts > self._heeded:
            self._heeded = interrupts
            return KeyboardInterrupt()
        return self._failure

    def _wait(self, request: Any) -> None:
        deadline = time.perf_counter() + _POLLING_SECONDS
        while not request.Test():
            if time.perf_counter() > deadline or not hasattr(os, "sched_yield"):
                self._pass_on_interrupt()  # The others may be working apart.
                time.sleep(_NAP)
            else:
                os.sched_yield()

    def _close(self) -> None:
        for number, raised in enumerate(self._comm.allgather(bool(self._alarms))):
            if raised and number != self.number:
                self._comm.Recv(bytearray(), number)
        MPI.Request.Waitall(self._alarms)
        self._comm.Free()


def _summary(error: BaseException) -> tuple[type[Exception], str]:
    """The error itself might not survive pickling."""
    kind = next((kind for kind in _KINDS if isinstance(error, kind)), ProcessError)
    return kind, str(error) if isinstance(error, _KINDS) else f"{type(error).__name__}: {error}"


def _shared_error(summaries: list[Any]) -> Exception:
    number, (kind, text) = next((number, own) for number, own in enumerate(summaries) if own)
    error: Exception = kind(f"Process {number}: {text}")
    return error
