"""One pass over a dense array, as matrix products of its tiles."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpucp.backends.dense.routes import Group
from gpucp.backends.protocols import Array, Device
from gpucp.backends.sampling.sampler import Sampler
from gpucp.base import traced
from gpucp.tensor import DenseData
from gpucp.tensor.dense import Slab, slab_cells, slabs

_CELLS_PER_THREAD = 2**18  # Less work than this doesn't pay for waking a thread.
_TILES_PER_THREAD = 2


class ArrayDevice(Device, Protocol):
    """What a device adds for dense arrays."""

    product_cells: tuple[int, int]  # The most in a tile that is multiplied in place, and in one that is converted.

    @property
    def threads(self) -> int: ...

    def placed(self, array: Any, precision: np.dtype[Any]) -> Array:
        """The array itself if it is on the device. A copy may be in this precision."""

    def array_sampler(self, data: DenseData) -> Sampler:
        """Of an array that is on the device."""

    def in_parallel(self, function: Callable[[Any], Any], tasks: Sequence[Any], threads: int) -> list[Any]:
        """The result of each task, in their order."""

    def multiply(self, table: Array, tile: Array, out: Array) -> None:
        """out[r, p, q] = Σ table[r, k] tile[p, k, q]."""


class _Piece(NamedTuple):
    """Of one side of a group: as an index of its modes, and as a range of their tuples."""

    slab: Slab
    span: slice


class Contractions:
    """Of an array whose modes are in the order of their strides. If BLAS can't read it, each tile is converted."""

    def __init__(self, device: ArrayDevice, array: Array, precision: np.dtype[Any]) -> None:
        self._device, self._array, self._precision = device, array, precision
        self._in_place = is_readable(array, precision)
        self.threads = threads_for(array.size, device.threads)
        in_place, converted = device.product_cells
        self._cells = in_place if self._in_place else slab_cells(array.size, converted)
        if self.threads > 1:
            self._cells = min(self._cells, -(-array.size // (_TILES_PER_THREAD * self.threads)))
        self._tilings: dict[tuple[int, int], tuple[list[tuple[_Piece, _Piece]], list[_Piece]]] = {}

    @traced("kernel", "dense contraction")
    def contract(self, group: Group, table: Array, out: Array) -> None:
        """out[r, p, q] = Σ table[r, k] X[p, k, q], where k runs over the group's tuples."""
        array = self._array.reshape(group.before, group.depth, group.after) if self._in_place else self._array
        if self._in_place and self.threads == 1 and array.size <= self._cells:
            self._device.multiply(table, array, out)
            return
        if group[:2] not in self._tilings:
            self._tilings[group[:2]] = self._tiling(group, array.shape)
        blocks, depths = self._tilings[group[:2]]
        # Where the result has too few blocks for the threads, they share the sum, and add up in a fixed order.
        parts = min(len(depths), -(-self.threads // len(blocks)))
        outs = [out, *(self._device.xp.empty_like(out) for _ in range(parts - 1))]
        tasks = [(*block, depths[part::parts], outs[part]) for block in blocks for part in range(parts)]
        self._device.in_parallel(partial(self._sum_block, array, table), tasks, self.threads)
        for other in outs[1:]:
            out += other

    def _sum_block(self, array: Array, table: Array, task: tuple[_Piece, _Piece, list[_Piece], Array]) -> None:
        before, after, depths, out = task
        xp, out = self._device.xp, out[:, before.span, after.span]
        term = xp.empty(out.shape, out.dtype) if len(depths) > 1 else None
        for depth in depths:
            tile = array[before.slab + depth.slab + after.slab]
            if not self._in_place:
                tile = xp.require(tile, self._precision, "CA" if xp is np else "C")
            tile = tile.reshape(out.shape[1], -1, out.shape[2])
            self._device.multiply(table[:, depth.span], tile, out if depth is depths[0] else term)
            if depth is not depths[0]:
                out += term

    def _tiling(self, group: Group, shape: tuple[int, ...]) -> tuple[list[tuple[_Piece, _Piece]], list[_Piece]]:
        """A tile is as deep as it can be while it stays wide enough for an efficient product."""
        first, last = (1, 2) if self._in_place else group[:2]
        width = min(group.before * group.after, max(1, math.isqrt(self._cells) // 2))
        depths = _pieces(shape[first:last], self._cells // width)
        afters = _pieces(shape[last:], self._cells // depths[0].span.stop)
        befores = _pieces(shape[:first], self._cells // (depths[0].span.stop * afters[0].span.stop))
        return [(before, after) for before in befores for after in afters], depths


def is_readable(array: Array, precision: np.dtype[Any]) -> bool:
    """Whether BLAS can take it as it is. Its modes must be in the order of their strides."""
    return bool(array.dtype == precision and array.flags.c_contiguous and getattr(array.flags, "aligned", True))


def threads_for(cells: int, threads: int) -> int:
    return max(1, min(threads, cells // _CELLS_PER_THREAD))


def _pieces(shape: tuple[int, ...], most: int) -> list[_Piece]:
    """The first is the largest."""
    if not shape:
        return [_Piece((), slice(0, 1))]
    if len(shape) == 1:
        most = -(-shape[0] // -(-shape[0] // most))  # As many pieces, of equal length.
    pieces, first = [], 0
    for slab in slabs(shape, most):
        cut, rest = slab[-1].indices(shape[len(slab) - 1]), shape[len(slab) :]
        span = slice(first, first := first + (cut[1] - cut[0]) * math.prod(rest))
        pieces.append(_Piece(slab + (slice(None),) * len(rest), span))
    return pieces
