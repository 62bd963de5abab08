"""The CPU as a device: the work on factors, which needs no tensor."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpucp.backends.cpu import row_launches
from gpucp.backends.cpu.planning import padded_width
from gpucp.backends.cpu.sampler import CpuSampler
from gpucp.backends.cpu.threads import share_out, sum_over_blocks
from gpucp.backends.cpu.workspace import FactorPool
from gpucp.backends.host import HostDevice
from gpucp.backends.protocols import Array, Factors
from gpucp.tensor import DenseData

_VALUE_CHUNK_ENTRIES = 2**17


class CpuDevice(HostDevice):
    device = "cpu"

    def __init__(self, shape: tuple[int, ...], rank: int, dtype: DTypeLike, precision: str, threads: int) -> None:
        super().__init__(dtype)
        self._shape, offsets = shape, list(accumulate(shape, initial=0))
        self.work = FactorPool(offsets, offsets[-1], rank, precision, threads, threads)

    def at_rank(self, rank: int) -> "CpuDevice":
        return CpuDevice(self._shape, rank, self.dtype, self.work.precision.name, self.work.threads)

    def array_sampler(self, data: DenseData) -> CpuSampler:
        return CpuSampler(self, data, self.work.rank, self.work.threads)

    @property
    def threads(self) -> int:  # type: ignore[override]
        return self.work.threads

    def in_parallel(self, function: Callable[[Any], Any], tasks: Sequence[Any], threads: int) -> list[Any]:
        if (threads := min(threads, len(tasks))) == 1:
            return list(map(function, tasks))
        results: list[Any] = [None] * len(tasks)
        waiting, errors = list(reversed(range(len(tasks)))), np.geterr()

        def work() -> None:
            """Each thread takes the next task when it is free, so a busy core holds up no other."""
            try:
                with np.errstate(**errors):  # Each thread has its own setting.
                    while (number := _taken(waiting)) is not None:
                        results[number] = function(tasks[number])
            finally:
                waiting.clear()  # After an error or a Ctrl-C, the others stop too.

        share_out(work, [()] * threads)
        return results

    def by_rows(self, function: Callable[..., Any], *matrices: Array) -> Any:
        return sum_over_blocks(function, matrices, self.work.threads)

    def normalised(self, factor: Array, norms: Array, previous: Array, negligible: float = 0.0) -> Array:
        work = self.work
        factor, norms, previous = (np.ascontiguousarray(a, work.precision) for a in (factor, norms, previous))
        work.by_rows(work.code.normalise, len(factor), factor, norms, previous, work.precision.type(negligible))
        return self._narrowed(factor)

    def inverse(self, gram: Array, largest_entry: float) -> Array | None:
        rank = len(gram)
        inverse, scratch = np.empty((rank, rank)), np.zeros((2, rank + 1, padded_width(rank, np.float64)))
        sound = self.work.code.invert(np.ascontiguousarray(gram), scratch, largest_entry, inverse)
        return inverse if sound else None

    def model_values(self, factors: Factors, indices: Array) -> Array:
        work, values = self.work, np.empty(len(indices), self.dtype)
        work.put_all(work.pool, factors)
        size = max(1, _VALUE_CHUNK_ENTRIES // work.width)
        products = np.empty((size, work.width), work.precision)
        for first in range(0, len(indices), size):
            coords = self._pool_rows(indices[first : first + size])
            work.multiply_rows(coords, work.pool, products)
            values[first : first + size] = products[: len(coords)].sum(axis=1)
        return values

    def sampled_mttkrp(self, factors: Factors, indices: Array, weights: Array) -> Array:
        work = self.work
        work.put_all(work.pool, factors)
        return self._narrowed(
            work.sampled_pass(self._pool_rows(indices), np.require(weights, work.precision, ["C", "W"]))
        )

    def solve_rows(self, hessians: Array, rhs: Array, free: Array, damping: Array) -> tuple[Array, Array]:
        solutions, failed = row_launches.solve_rows(hessians, rhs, free, damping, self.work.threads)
        return self._narrowed(solutions), failed

    def _pool_rows(self, indices: Array) -> Array:
        rows = np.array(indices, np.uint32, order="C")
        rows += np.array(self.work.offsets[:-1], np.uint32)
        return rows


def _taken(waiting: list[int]) -> int | None:
    try:
        return waiting.pop()
    except IndexError:
        return None
