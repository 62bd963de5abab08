"""From whole arrays to a slab's part of them, and from its results back to whole ones."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucp.backends.distributed.splitting import SplitData
from gpucp.backends.protocols import Array, Factors, Kernels, Scalar, unstack


class Slabs:
    """With `direct`, MPI is given the device's own buffers. Without, they go through the host."""

    def __init__(self, tensor: SplitData, local: Kernels, direct: bool) -> None:
        self.tensor, self.processes, self._local, self._direct = tensor, tensor.processes, local, direct

    def own(self, factors: Factors) -> list[Array]:
        return [factor[self.tensor.rows] if mode == self.tensor.mode else factor for mode, factor in enumerate(factors)]

    def own_stacked(self, stacked: Array) -> Array:
        return self._local.xp.concatenate(self.own(unstack(stacked, self.tensor.shape)))

    def own_places(self, rows: Array) -> Array:
        """Where the slab's rows are among `rows` of the split mode."""
        first, last = self.tensor.cuts[self.processes.number : self.processes.number + 2]
        return self._local.xp.flatnonzero((rows >= first) & (rows < last))

    def whole(self, mode: int, block: Array) -> Array:
        """From the slab's result for one mode, which is used up."""
        if mode != self.tensor.mode:
            return self.summed(block)
        return self._filled_in(self._local.xp.empty((self.tensor.shape[mode], block.shape[1]), block.dtype), block)

    def whole_stacked(self, stacked: Array) -> Array:
        whole = self._local.xp.empty((sum(self.tensor.shape), stacked.shape[1]), stacked.dtype)
        blocks = zip(unstack(whole, self.tensor.shape), unstack(stacked, self.tensor.local.shape), strict=True)
        for mode, (out, block) in enumerate(blocks):
            if mode == self.tensor.mode:
                self._filled_in(out, block)
            else:
                out[...] = block
                self.summed(out)
        return whole

    def scattered(self, places: Array, own: Array, count: int) -> Array:
        """`count` rows, of which each process has those at its `places`."""
        whole = self._local.xp.zeros((count, *own.shape[1:]), own.dtype)
        whole[places] = own
        return self.summed(whole)

    def summed(self, array: Array) -> Array:
        """`array` is used up."""
        xp = self._local.xp
        array = xp.ascontiguousarray(array)
        if self.tensor.idle:
            array[...] = 0
        self._in_place(self.processes.add_up, array)
        if array.dtype == np.float32:  # As `narrowed` does for each term.
            largest = float(np.finfo(np.float32).max)
            xp.maximum(xp.minimum(array, largest, out=array), -largest, out=array)
        return array

    def total(self, scalar: Scalar) -> Scalar:
        self.processes.add_up(number := np.array([0.0 if self.tensor.idle else float(scalar)]))
        return self._local.upload(number)[0]

    def anywhere(self, condition: bool) -> bool:
        self.processes.add_up(count := np.array([condition and not self.tensor.idle], np.int64))
        return bool(count[0])

    def _filled_in(self, out: Array, block: Array) -> Array:
        out[self.tensor.rows] = block  # An idle process's row is overwritten by its owner's.
        self._in_place(lambda matrix: self.processes.fill_in(matrix, self.tensor.cuts), out)
        return out

    def _in_place(self, exchange: Callable[[Any], None], array: Array) -> None:
        if isinstance(array, np.ndarray):
            exchange(array)
        elif self._direct:
            self._local.xp.cuda.get_current_stream().synchronize()  # MPI knows nothing of streams.
            exchange(array)
        else:
            exchange(on_host := self._local.download(array))
            array.set(on_host)
