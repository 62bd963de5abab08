"""The device copy of a tensor on a GPU: sorted COO, and a permutation per mode."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.protocols import Array
from gpucp.base import InputError, real_array, shape_text
from gpucp.base.interop import is_on_gpu
from gpucp.tensor import SparseTensor
from gpucp.tensor.dense import beside, memory_order, slabs

_SLAB_CELLS = 2**22


class Coordinates:
    """They are sorted by mode 0 already, so that mode's permutation is the identity and isn't stored."""

    def __init__(self, cupy: Any, tensor: SparseTensor) -> None:
        if tensor.nnz >= 2**32 or sum(tensor.shape) >= 2**31:
            raise InputError(
                f"A GPU takes fewer than 2^32 nonzeros and 2^31 indices in all, but this tensor has {tensor.nnz:,} "
                f"nonzeros and shape {shape_text(tensor.shape)}."
            )
        self._cupy, self._shape = cupy, tensor.shape
        self.first_rows = cupy.asarray(np.cumsum([0, *tensor.shape[:-1]], dtype=np.uint32))
        self.coords = upload(cupy, tensor.indices)
        # The sort is stable, so within a row the other indices still ascend, and neighbours share factor rows.
        others = (cupy.argsort(self.coords[:, mode], kind="stable").astype(np.uint32) for mode in range(1, tensor.ndim))
        self.permutations = [None, *others]
        self._bounds: dict[int, Array] = {}
        _finish(cupy)

    def row_bounds(self, mode: int) -> Array:
        """Where each row begins in the mode's order, and where the last one ends."""
        if mode not in self._bounds:
            cupy = self._cupy
            # `bincount` would take a workspace of one histogram for each block, which is vast for a long mode.
            indices, order = self.coords[:, mode], self.permutations[mode]
            rows = cupy.arange(self._shape[mode] + 1, dtype=indices.dtype)
            bounds = cupy.searchsorted(indices if order is None else indices[order], rows)
            _finish(cupy)
            self._bounds[mode] = bounds
        return self._bounds[mode]


def copy_to_gpu(cupy: Any, tensor: SparseTensor, precision: str) -> tuple[Coordinates, Array]:
    """The coordinates and the values on the current GPU. A change of precision sends only the values again."""
    gpu = f"cuda:{cupy.cuda.Device().id}"

    def values() -> Array:
        uploaded = upload(cupy, tensor.values.astype(precision, copy=False))
        _finish(cupy)
        return uploaded

    # Coordinates first: sorting needs the room that the values and a solver's numbers per nonzero take later.
    coordinates = tensor._device_copy(gpu, None, lambda: Coordinates(cupy, tensor))
    return coordinates, tensor._device_copy(f"{gpu} values", precision, values)


def copied_bytes(tensor: SparseTensor, number: int) -> int:
    """What that GPU holds of the tensor from an earlier fit."""
    coordinates, values = (
        tensor._device_copies.get(f"cuda:{number}{part}", (None, None))[1] for part in ("", " values")
    )
    arrays = [values, *([coordinates.coords, *coordinates.permutations] if coordinates else [])]
    return sum(array.nbytes for array in arrays if array is not None)


def upload(cupy: Any, array: NDArray[Any]) -> Array:
    """`cupy.asarray` would go through a page-locked copy of the whole array, and keep that memory for good."""
    on_device = cupy.empty(array.shape, array.dtype)
    if array.size:
        on_device.set(np.require(array, requirements="C"))
    return on_device


def upload_dense(cupy: Any, array: Any, precision: np.dtype[Any]) -> Array:
    """An array that is on this GPU is used as it is. Any other gets a copy in row-major order and that precision."""
    if is_on_gpu(array) and array.device.id == cupy.cuda.Device().id:
        return array
    on_device, modes = cupy.empty(array.shape, precision), memory_order(array)
    source, target = array.transpose(modes), on_device.transpose(modes)  # The GPU is the quicker at transposing.
    for slab in slabs(source.shape, _SLAB_CELLS):
        with beside(array):
            piece = np.ascontiguousarray(real_array("A dense tensor", source[slab]), precision)
        if target.flags.c_contiguous:
            target[slab].set(piece)
        else:
            target[slab] = upload(cupy, piece)
    return on_device


def bytes_per_nonzero(order: int, precision: str) -> int:
    """Coordinates and permutations; and the values with two numbers for a solver, or else the room to sort."""
    return 8 * order - 4 + max(3 * np.dtype(precision).itemsize, 20)


def _finish(cupy: Any) -> None:
    """A later fit may run on another stream, which wouldn't wait for this one's work."""
    cupy.cuda.get_current_stream().synchronize()
