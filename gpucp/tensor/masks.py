"""From a tensor in any form, and a mask in any form, to its data."""

import sys
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.base import InputError, interop, real_array
from gpucp.base.interop import is_on_gpu
from gpucp.tensor.data import SparseData, TensorData
from gpucp.tensor.dense import DenseData, HoldsNaN, as_dense
from gpucp.tensor.observed import MaskedData, are_among, held, listed_at, nonzeros_of, with_entries
from gpucp.tensor.sparse import SparseTensor, as_tensor


def unmasked(X: Any) -> TensorData:
    """It may have missing cells of its own."""
    if not _is_array(array := _unwrapped(X)):
        return _sparse(as_tensor(X))
    if not np.ma.is_masked(array):
        with suppress(HoldsNaN):
            return as_dense(array if is_on_gpu(array) else real_array("A dense tensor", array)) or _sparse(as_tensor(X))
    return _masked_array(array, True)


def masked(X: Any, mask: Any) -> TensorData:
    if _is_array(array := _unwrapped(X)):
        return _masked_array(array, mask)
    data = _sparse(as_tensor(X))
    indices, values = data.local.indices, data.local.values
    observed = _checked_mask(mask, data.shape)
    if isinstance(observed, SparseTensor):
        if not data.missing:
            return _sparse(listed_at(data, observed.indices))
        kept = are_among(indices, observed.indices, data.shape)
    else:
        kept = observed[
            tuple(column if size > 1 else 0 for column, size in zip(indices.T, observed.shape, strict=True))
        ]
    kept = np.broadcast_to(kept, len(values))
    rest = _sparse(with_entries(data, indices[kept], values[kept], data.unlisted))
    return rest if data.missing or isinstance(observed, SparseTensor) or observed.all() else MaskedData(rest, observed)


def _sparse(tensor: SparseTensor) -> SparseData:
    """A list of every cell leaves none missing."""
    data = held(tensor)
    return (
        SparseData(with_entries(data, tensor.indices, tensor.values, "zero"))
        if data.unlisted == "missing" and not data.missing
        else data
    )


def _masked_array(X: Any, mask: Any) -> TensorData:
    array: Any = X if is_on_gpu(X) else real_array("A dense tensor", np.ma.getdata(X) if np.ma.isMaskedArray(X) else X)
    if array.ndim < 2 or not array.size:
        return SparseData(as_tensor(array))  # It says what is wrong.
    observed = _checked_mask(mask, array.shape)
    if isinstance(observed, SparseTensor):
        cells, observed = observed.indices, np.zeros(array.shape, bool)
        observed[tuple(cells.T)] = True
    if np.ma.is_masked(X):
        observed = observed & ~X.mask
    xp = sys.modules["cupy"] if is_on_gpu(array) else np
    with array.device if is_on_gpu(array) else nullcontext():
        if (unknown := real_array("A dense tensor", array != array)).any():
            observed = observed & ~unknown
        if observed.all():
            return DenseData(array)
        return MaskedData(DenseData(xp.where(xp.asarray(observed), array, array.dtype.type(0))), observed)


def _checked_mask(mask: Any, shape: tuple[int, ...]) -> NDArray[np.bool_] | SparseTensor:
    """An array with an axis for each mode, or a tensor whose nonzeros are the observed cells."""
    mask = _unwrapped(mask)
    if isinstance(mask, SparseTensor) or _is_sparse(mask):
        mask = nonzeros_of(as_tensor(mask))
        values, fits = mask.values, mask.shape == shape
    else:
        values = mask = real_array("mask", mask)
        fits = mask.ndim <= len(shape) and all(
            own in (1, size) for own, size in zip(mask.shape[::-1], shape[::-1], strict=False)
        )
    if not fits:
        raise InputError(
            f"The mask has shape {mask.shape}, but the tensor has shape {shape}. Give a mask of that shape, or an "
            "array that broadcasts to it, with a length of 1 in the modes along which it doesn't change."
        )
    if values.dtype != bool and (odd := (values != 0) & (values != 1)).any():
        raise InputError(
            f"The mask holds the value {values[odd][0]:g}, but must be true or 1 where a cell is observed, and false "
            "or 0 where it is missing. Weights are not supported."
        )
    if isinstance(mask, SparseTensor):
        return mask
    observed: NDArray[np.bool_] = mask.astype(bool, copy=False).reshape((1,) * (len(shape) - mask.ndim) + mask.shape)
    return observed


def _unwrapped(X: Any) -> Any:
    return X if _is_sparse(X) else interop.unwrapped(X)


def _is_array(X: Any) -> bool:
    other = isinstance(X, SparseTensor) or interop.is_table(X) or _is_sparse(X)
    return not other and (isinstance(X, list | tuple) or hasattr(X, "__array__") or is_on_gpu(X))


def _is_sparse(X: Any) -> bool:
    """Of another library."""
    packages = type(X).__module__.split(".")
    return (
        "sparse" in packages or type(X).__name__ == "sptensor" or (packages[0] == "torch" and "sparse" in str(X.layout))
    )
