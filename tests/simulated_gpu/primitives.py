"""CUB's reductions and scans and Thrust's sort, done by NumPy. The wheel holds them compiled, not as source."""

import sys

import numpy as np

from tests.simulated_gpu.algebra import on_host, vector
from tests.simulated_gpu.linking import Address, AddressOut, Int, Size, entry
from tests.simulated_gpu.machine import INVALID_VALUE, OUT_OF_MEMORY, CudaError, machine
from tests.simulated_gpu.runtime import failing_later

# By their numbers in CuPy's type_dispatcher.cuh and cupy_cub.h.
_TYPES = "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", "c8", "c16", "?"
_REDUCTIONS = {0: np.add, 1: np.minimum, 2: np.maximum, 7: np.multiply}
_PLACES = {3: np.argmin, 4: np.argmax}
_SCANS = {5: np.add, 6: np.multiply}


@entry(*(f"cub_device_{kind}_get_workspace_size" for kind in ("reduce", "segmented_reduce", "scan", "histogram_even")))
def _workspace() -> Size:
    return 256


@entry()
@failing_later()
@np.errstate(all="ignore")
def cub_device_segmented_reduce(
    work: Address, size: Address, x: Address, y: Address, rows: Int, length: Int, stream: Address, kind: Int, type: Int
):
    machine.queue("library")
    values = vector(x, rows * length, _TYPES[type]).reshape(rows, length)
    if kind in _REDUCTIONS:
        vector(y, rows, values.dtype)[:] = _REDUCTIONS[kind].reduce(values, axis=1)
    else:
        vector(y, 1, np.int32)[:] = _PLACES[kind](values)  # The key of a pair, whose value CuPy doesn't use.


@entry()
def cub_device_reduce(
    work: Address, size: Address, x: Address, y: Address, count: Int, stream: Address, kind: Int, type: Int
):
    cub_device_segmented_reduce(work, size, x, y, 1, count, stream, kind, type)


@entry()
@failing_later()
@np.errstate(all="ignore")
def cub_device_scan(
    work: Address, size: Address, x: Address, y: Address, count: Int, stream: Address, kind: Int, type: Int
):
    machine.queue("library")
    vector(y, count, _TYPES[type])[:] = _SCANS[kind].accumulate(vector(x, count, _TYPES[type]))


@entry()
@failing_later()
def cub_device_histogram_even(
    work: Address, size: Address, x: Address, y: Address, edges: Int, low: Int, high: Int, count: Size, stream: Address,
    type: Int,
):  # fmt: skip
    machine.queue("library")
    vector(y, edges - 1, np.int64)[:] = np.histogram(vector(x, count, _TYPES[type]), edges - 1, (low, high))[0]


def _to_sort(type: int, x: int, shape, moved_bytes: int) -> np.ndarray:
    """A sort takes as much again from CuPy's pool as it moves. `shape` is a std::vector: its first and its end."""
    machine.queue("library")
    lengths = on_host(shape[0], (shape[1] - shape[0]) // 8, np.int64)
    values = vector(x, int(lengths.prod()), _TYPES[type]).reshape(lengths)
    try:
        sys.modules["cupy"].cuda.alloc(values.nbytes + values.size * moved_bytes)
    except MemoryError:
        raise CudaError(OUT_OF_MEMORY, "std::bad_alloc") from None
    return values


@entry()
@failing_later()
def thrust_sort(type: Int, x: Address, keys: Address, shape: AddressOut):
    _to_sort(type, x, shape, 0).sort()


@entry()
@failing_later()
def thrust_argsort(type: Int, order: Address, x: Address, keys: Address, shape: AddressOut):
    values = _to_sort(type, x, shape, 8)
    vector(order, values.size, np.int64)[:] = values.argsort(kind="stable").ravel()


@entry("thrust_lexsort", "cub_device_histogram_range")
@failing_later()
def _not_simulated():
    raise CudaError(INVALID_VALUE, "lexsort and histograms with given bins aren't simulated")
