"""The simulated machine: its GPUs, their memory, and a count of all that is asked of them."""

import ctypes
import mmap
import threading
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.simulated_gpu.kernels import Span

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
    arrays: list[Span] | None = None  # Of a RawKernel that is being launched with checks.


@dataclass
class Gpu:
    spans: dict[int, Span] = field(default_factory=dict)  # The allocations, by their addresses.
    _pages: dict[int, mmap.mmap] = field(default_factory=dict)
    used: int = 0

    def allocate(self, size: int) -> int:
        pages = mmap.mmap(-1, max(size, 1), mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_NORESERVE)
        first = ctypes.addressof(ctypes.c_char.from_buffer(pages))
        poison(first, size)
        self._pages[first], self.spans[first] = pages, Span("an allocation", first, size)
        self.used += size
        return first

    def free(self, first: int) -> None:
        self.used -= self.spans.pop(first).size
        del self._pages[first]

    def holds(self, address: int, size: int = 1) -> bool:
        return any(0 <= address - span.first <= span.size - size for span in [*self.spans.values()])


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
