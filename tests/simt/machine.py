"""The state behind the CuPy stand-in: cards, streams, memory, and a count of all that crosses to the host."""

import threading
import weakref
from collections import Counter
from dataclasses import dataclass, field

ATTRIBUTES = {
    "MultiProcessorCount": 2,
    "MaxSharedMemoryPerBlockOptin": 64 * 1024,  # As on sm_75, which has the least.
    "MemoryClockRate": 5_000_000,
    "GlobalMemoryBusWidth": 256,
}


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA status {status}")
        self.status = status


class Current(threading.local):
    card, stream, linalg_errors = 0, "null", "ignore"


@dataclass
class Machine:
    cards: int = 2
    driver: int = 13000
    status: int = 0  # With which counting the cards fails.
    memory: int = 16 * 10**9
    attributes: dict = field(default_factory=ATTRIBUTES.copy)
    used: int = 0
    peak: int = 0
    counts: Counter = field(default_factory=Counter)  # Of uploads, downloads, their bytes, and syncs.
    launches: list = field(default_factory=list)  # Kernel, card and stream.
    work: Counter = field(default_factory=Counter)  # Array operations, and the bytes of their and kernels' operands.
    synchronised_at: Counter = field(default_factory=Counter)  # `work`, when a stream was last waited for.
    current: Current = field(default_factory=Current)
    _owned: set = field(default_factory=set)

    def reserve(self, size):
        if self.used + size > self.memory:
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes (allocated so far: {self.used:,} bytes).")
        self.peak = max(self.peak, self.used + size)

    def own(self, array):
        """Charge for the memory behind `array` until it is freed."""
        while array.base is not None:
            array = array.base
        if id(array) not in self._owned:
            self.reserve(array.nbytes)
            self.used += array.nbytes
            self._owned.add(id(array))
            weakref.finalize(array, self._free, id(array), array.nbytes)

    def _free(self, identity, size):
        self._owned.discard(identity)
        self.used -= size

    def operate(self, kind, *operands):
        self.work.update({kind: 1, "bytes": sum(getattr(array, "nbytes", 0) for array in operands)})

    def transfer(self, direction, array):
        self.counts.update({direction: 1, f"{direction} bytes": array.nbytes, "sync": direction == "download"})


now = Machine()
