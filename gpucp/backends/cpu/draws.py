"""Drawing cells and fibres, as `backends/sampling/strata.py` defines them."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from gpucp.backends.cpu.compiling import helper
from gpucp.backends.cpu.layout import Array
from gpucp.backends.cpu.rows import Pointer
from gpucp.backends.cpu.vectors import pointer, prefetch, shift
from gpucp.backends.sampling.strata import AS_ZERO, CELLS, LEAVE_OUT, Fibres, Strata
from gpucp.base.hashing import GOLDEN, MIX_1, MIX_2

BATCH = 64  # Draws whose cache misses overlap.
# The types of array that are read in place.
KINDS = ("float64", "float32", "int64", "int32", "int16", "int8", "uint32", "uint16", "uint8")

_GOLDEN, _MIX_1, _MIX_2 = map(np.uint64, (GOLDEN, MIX_1, MIX_2))
_inline = partial(helper, forceinline=True)


class Source(NamedTuple):
    """A sparse tensor, or a dense one by its address, so that one compiled kernel reads any type and layout."""

    offsets: Array  # Of each mode in the stacked factors.
    coords: Array
    values: Array
    sieve: Array  # A Bloom filter of the nonzeros, which spares most zeros the search.
    address: int  # 0 for a sparse tensor.
    strides: Array
    kind: int


@intrinsic
def _pointer_at(_: Any, address: Any, kind: Any) -> Any:
    target = types.CPointer(kind.instance_type)
    return target(types.int64, kind), lambda context, builder, _, args: builder.inttoptr(
        args[0], context.get_value_type(target)
    )


@intrinsic
def zero(_: Any) -> Any:
    """For a counter. A literal 0 would have Numba compile each helper that it reaches a second time."""
    return types.int64(), lambda context, *_: context.get_constant(types.int64, 0)


@_inline
def read_cell(address: int, kind: int) -> float:
    if kind == 0:
        return float(_pointer_at(address, np.float64)[0])
    if kind == 1:
        return float(_pointer_at(address, np.float32)[0])
    if kind == 2:
        return float(_pointer_at(address, np.int64)[0])
    if kind == 3:
        return float(_pointer_at(address, np.int32)[0])
    if kind == 4:
        return float(_pointer_at(address, np.int16)[0])
    if kind == 5:
        return float(_pointer_at(address, np.int8)[0])
    if kind == 6:
        return float(_pointer_at(address, np.uint32)[0])
    return float(_pointer_at(address, np.uint16)[0] if kind == 7 else _pointer_at(address, np.uint8)[0])


@_inline
def prefetch_cell(address: int) -> None:
    prefetch(_pointer_at(address, np.uint8), 0)


@_inline
def _mixed(bits: Any) -> Any:
    bits = (bits ^ (bits >> np.uint64(30))) * _MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * _MIX_2
    return bits ^ (bits >> np.uint64(31))


@_inline
def _fraction(key: int, counter: int) -> float:
    return float(np.int64(_mixed(np.uint64(counter + 1) * _GOLDEN + np.uint64(key)) >> np.uint64(11))) * 2.0**-53


@_inline
def _hash(cell: Pointer, stride: int, order: int) -> Any:
    bits = np.uint64(0)
    for mode in range(order):
        bits = (bits + np.uint64(cell[mode * stride])) * _GOLDEN
    return np.int64(_mixed(bits) >> np.uint64(1))


@_inline
def _sieve_word(sieve: Array, hashed: int) -> tuple[Pointer, int]:
    """The word for a hash, and three bits of it. The sieve's length is a power of two."""
    bits = (1 << (hashed & 63)) | (1 << ((hashed >> 6) & 63)) | (1 << ((hashed >> 12) & 63))
    return shift(pointer(sieve), (hashed >> 18) & (len(sieve) - 1)), bits


def fill_sieve(coords: Array, sieve: Array) -> None:
    count, order = coords.shape
    for nonzero in range(count):
        word, bits = _sieve_word(sieve, _hash(shift(pointer(coords), nonzero * order), 1, order))
        word[0] |= bits


@_inline
def _listed(source: Source, fibres: Fibres) -> int:
    return len(source.values) if fibres.mode == CELLS else len(fibres.starts) - 1


@_inline
def _head(source: Source, fibres: Fibres, place: int) -> Pointer:
    """The coordinates of a listed unit's first nonzero."""
    nonzero = place if fibres.mode == CELLS else np.int64(pointer(fibres.members)[pointer(fibres.starts)[place]])
    return shift(pointer(source.coords), nonzero * source.coords.shape[1])


@helper
def _search(source: Source, fibres: Fibres, unit: Pointer) -> int:
    low, high = 0, _listed(source, fibres)
    while low < high:
        middle = (low + high) >> 1
        head, difference = _head(source, fibres, middle), 0
        for mode in range(source.coords.shape[1]):
            if difference == 0 and mode != fibres.mode:
                difference = head[mode] - unit[mode * BATCH]
        if difference == 0:
            return int(middle)
        low, high = (middle + 1, high) if difference < 0 else (low, middle)
    return -1


@helper
def _draw_listed(
    source: Source, fibres: Fibres, weight: float, key: int, first: int, count: int, units: Pointer, places: Pointer
) -> None:
    order, last, jitter = len(source.offsets) - 1, _listed(source, fibres) - 1, 0.0 if weight == 1 else 1.0
    for j in range(count):
        places[j] = min(np.int64((first + j + jitter * _fraction(key, (first + j) * order)) * weight), last)
        if fibres.mode == CELLS:
            prefetch(pointer(source.coords), places[j] * order)
            prefetch(pointer(source.values), places[j])
    for j in range(count):
        head = _head(source, fibres, places[j])
        for mode in range(order):
            units[mode * BATCH + j] = 0 if mode == fibres.mode else head[mode]


@helper
def _draw_anywhere(
    offsets: Array, skipped: int, strata: Strata, key: int, first: int, count: int, units: Pointer
) -> None:
    order, after = len(offsets) - 1, 1
    for mode in range(order - 1, -1, -1):
        length, indices = 1 if mode == skipped else offsets[mode + 1] - offsets[mode], shift(units, mode * BATCH)
        if strata.anywhere_weight == 1:
            for j in range(count):
                indices[j] = (first + j - strata.listed) // after % length
            after *= length
        else:
            for j in range(count):
                indices[j] = np.int32(_fraction(key, (first + j) * order + mode) * length)


@helper
def _find(source: Source, fibres: Fibres, count: int, units: Pointer, places: Pointer) -> None:
    if fibres.mode != CELLS:
        for j in range(count):
            places[j] = _search(source, fibres, shift(units, j))
        return
    for j in range(count):
        places[j] = _hash(shift(units, j), BATCH, source.coords.shape[1])
        prefetch(_sieve_word(source.sieve, places[j])[0], 0)
    for j in range(count):
        word, bits = _sieve_word(source.sieve, places[j])
        places[j] = _search(source, fibres, shift(units, j)) if word[0] & bits == bits else -1


@_inline
def batch_size(strata: Strata, first: int, last: int) -> int:
    """A batch lies within one stratum."""
    return min(BATCH, (min(last, strata.listed) if first < strata.listed else last) - first)


@helper
def draw_units(
    source: Source,
    fibres: Fibres,
    strata: Strata,
    key: int,
    first: int,
    count: int,
    units: Pointer,
    places: Pointer,
    weights: Pointer,
) -> None:
    """A batch: units[mode * BATCH + j]; each unit's place in the list or −1, or its address; and its weight."""
    for j in range(count):
        weights[j] = strata.listed_weight if first < strata.listed else strata.anywhere_weight
        places[j] = source.address if source.address else -1
    if first < strata.listed:
        _draw_listed(source, fibres, strata.listed_weight, key, first, count, units, places)
        return
    _draw_anywhere(source.offsets, fibres.mode, strata, key, first, count, units)
    if source.address:
        for mode in range(len(source.strides)):
            stride = source.strides[mode]
            for j in range(count):
                places[j] += units[mode * BATCH + j] * stride
        for j in range(count):
            prefetch_cell(places[j])
    elif strata.overlap != AS_ZERO:
        _find(source, fibres, count, units, places)
        for j in range(count if strata.overlap == LEAVE_OUT else 0):
            weights[j] *= places[j] < 0
            places[j] = -1


@helper
def read_values(source: Source, places: Pointer, count: int, values: Pointer) -> None:
    """Of drawn cells."""
    for j in range(count):
        if source.address:
            values[j] = read_cell(places[j], source.kind)
        else:
            values[j] = pointer(source.values)[places[j]] if places[j] >= 0 else 0.0


def draw_pass(
    source: Source,
    cells: Fibres,
    strata: Strata,
    key: int,
    units: Array,
    places: Array,
    indices: Array,
    values: Array,
    weights: Array,
) -> None:
    """A whole sample. `units` and `places` are scratch for a batch."""
    first, (size, order) = zero(), indices.shape
    while first < size:
        count = batch_size(strata, first, size)
        own = shift(pointer(weights), first)
        draw_units(source, cells, strata, key, first, count, pointer(units), pointer(places), own)
        read_values(source, pointer(places), count, shift(pointer(values), first))
        for j in range(count):
            for mode in range(order):
                pointer(indices)[(first + j) * order + mode] = pointer(units)[mode * BATCH + j]
        first += count
