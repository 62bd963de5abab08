"""The simulated machine: its GPUs, their memory, and a count of all that is asked of them."""

import bisect
import ctypes
import mmap
import threading
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from tests.simulated_gpu.kernels import Reach, Span

INVALID_VALUE, OUT_OF_MEMORY, NO_DEVICE, INVALID_DEVICE, LAUNCH_FAILURE = 1, 2, 100, 101, 719

# The shared memory that a block may ask for, from the table of compute capabilities in CUDA's programming guide.
SHARED_KILOBYTES = {75: 64, 80: 163, 86: 99, 87: 163, 89: 99, 90: 227, 100: 227, 120: 99}

_POISONED_BYTES = 2**26  # Beyond these, pages that nothing touches cost nothing.
_MAP_NORESERVE = 0x4000


class CudaError(Exception):
    def __init__(self, status: int, message: str = "") -> None:
        super().__init__(message)
        self.status = status


class Launch(NamedTuple):
    kernel: str
    gpu: int
    stream: int
    blocks: int
    loaded: int  # Bytes, from global memory.


class Transfer(NamedTuple):
    kind: str  # "upload" or "download".
    size: int


class Current(threading.local):
    gpu = 0
    arrays: Reach | None = None  # Of a RawKernel that is being launched with checks.


class Gpu:
    """Its memory is pages of the host's."""

    def __init__(self) -> None:
        self.used = 0
        self.allocations: dict[int, mmap.mmap] = {}  # By their addresses,
        self._firsts: list[int] = []  # which are in order here.

    def allocate(self, size: int) -> int:
        pages = mmap.mmap(-1, max(size, 1), mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_NORESERVE)
        first = ctypes.addressof(ctypes.c_char.from_buffer(pages))
        poison(first, size)
        self.allocations[first], self.used = pages, self.used + len(pages)
        bisect.insort(self._firsts, first)
        vars(self).pop("reach", None)
        return first

    def free(self, first: int) -> None:
        self._firsts.remove(first)
        self.used -= len(self.allocations.pop(first))
        vars(self).pop("reach", None)

    @cached_property
    def reach(self) -> Reach:
        return Reach(Span("an allocation", first, len(pages)) for first, pages in [*self.allocations.items()])

    def holds(self, address: int, size: int = 1) -> bool:
        place = bisect.bisect(self._firsts, address)
        return place > 0 and address + size <= (first := self._firsts[place - 1]) + len(self.allocations[first])


@dataclass
class Machine:
    """Tests may change its fields at any time, but for the architecture and the number of GPUs, which CuPy keeps."""

    architecture: int
    memory: int  # Of each GPU,
    gpus: list[Gpu]
    taken: int = 0  # and what other programs hold of it.
    multiprocessors: int = 2
    shared_bytes: int = 0  # That a block may ask for.
    driver: int = 13000
    status: int = 0  # With which counting the GPUs fails.
    checks: bool = False
    counts: Counter = field(default_factory=Counter)  # Operations, syncs, uploads and downloads, and their bytes.
    launches: list[Launch] = field(default_factory=list)
    transfers: list[Transfer] = field(default_factory=list)
    busy: bool = False  # Whether work has been queued since the last sync.
    current: Current = field(default_factory=Current)

    @property
    def gpu(self) -> Gpu:
        return self.gpus[self.current.gpu]

    @property
    def free(self) -> int:
        return max(self.memory - self.taken - self.gpu.used, 0)

    def forget(self) -> None:
        for record in self.counts, self.launches, self.transfers:
            record.clear()

    def owner(self, address: int) -> int | None:
        return next((number for number, gpu in enumerate(self.gpus) if gpu.holds(address)), None)

    def require(self, address: int, size: int) -> None:
        if size and not self.gpu.holds(address, size):
            raise CudaError(INVALID_VALUE, f"{size} bytes at {address:#x} are not memory of GPU {self.current.gpu}")

    def queue(self, kind: str) -> None:
        """A launch, a call to a library, a copy or a fill. It is done at once, but the host may not know that."""
        self.counts[kind] += 1
        self.busy = True

    def synchronise(self) -> None:
        self.counts["sync"] += 1
        self.busy = False


def poison(first: int, size: int) -> None:
    """With NaN, or -1."""
    ctypes.memset(first, 0xFF, min(size, _POISONED_BYTES))


machine = Machine(75, 0, [])
