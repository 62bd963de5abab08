"""Other libraries' objects to plain arrays and back. A library is imported only to make one of its objects."""

import importlib
import math
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.base.errors import InputError, shape_text

Shape = tuple[int, ...]
Coordinates = tuple[Any, Any, Shape]  # Indices as (count, order), values and shape.


def sparse_entries(obj: Any) -> Coordinates | None:
    """The entries of any sparse array that we know, else None."""
    if _is_scipy_like(obj, "cupyx.scipy.sparse"):
        obj = obj.get()
    if _is_scipy_like(obj, "scipy.sparse"):
        coo = obj.tocoo(copy=True)
        return np.column_stack(coo.coords), coo.data, coo.shape
    if is_a(obj, "pyttb", "sptensor"):
        return obj.subs, obj.vals.ravel(), obj.shape
    if is_a(obj, "sparse", "SparseArray"):
        return _pydata_entries(obj)
    if is_a(obj, "torch", "Tensor") and "sparse" in str(obj.layout):
        return _torch_entries(obj)
    return None


def fills_with_nan(obj: Any) -> bool:
    return is_a(obj, "sparse", "SparseArray") and bool(obj.fill_value != obj.fill_value)


def unwrapped(obj: Any) -> Any:
    """The host array inside a dense tensor of pyttb or PyTorch; anything else as it is.

    Masked arrays in a list, or behind `__array__` as in a netCDF variable, come out as one: `asarray` drops the masks.
    """
    if isinstance(obj, list | tuple) and _holds_masks(obj):
        with suppress(ValueError):  # The caller says that it isn't rectangular.
            return np.ma.stack([unwrapped(own) for own in obj])
    if is_a(obj, "pyttb", "tensor"):
        return obj.data
    if not is_a(obj, "torch", "Tensor"):
        if hasattr(obj, "__array__") and not is_on_gpu(obj) and not isinstance(obj, np.ndarray | np.generic):
            with suppress(TypeError, ValueError, RuntimeError):  # The caller says what is wrong with it.
                return array if np.ma.is_masked(array := np.asanyarray(obj)) else obj
        return obj
    try:
        dense = obj.detach().cpu()
        # NumPy lacks bfloat16 and the 8-bit floats.
        return (dense.float() if dense.is_floating_point() and dense.element_size() < 4 else dense).numpy(force=True)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"The values of this PyTorch tensor can't be read: {error}") from None


def _holds_masks(items: list[Any] | tuple[Any, ...]) -> bool:
    nested = len(items) and isinstance(items[0], list | tuple | np.ndarray)
    return bool(nested) and any(
        np.ma.is_masked(own) or (isinstance(own, list | tuple) and _holds_masks(own)) for own in items
    )


def is_table(obj: Any) -> bool:
    """A data frame whose rows are records. One that was pivoted, or that has a name for each row, is a matrix."""
    if is_a(obj, "pandas", "DataFrame"):
        return obj.columns.name is None and not (obj.index.inferred_type == "string" and obj.index.is_unique)
    return is_polars_frame(obj) or is_a(obj, "pyarrow", "Table") or is_a(obj, "pyarrow", "RecordBatch")


def is_polars_frame(obj: Any) -> bool:
    return is_a(obj, "polars", "DataFrame")


def weights_and_factors(obj: Any) -> tuple[Any, list[Any]] | None:
    """The parts of a pyttb `ktensor` or a TensorLy `CPTensor`, else None."""
    if is_a(obj, "pyttb", "ktensor"):
        return obj.weights, obj.factor_matrices
    if is_a(obj, "tensorly.cp_tensor", "CPTensor"):
        # At rank 1 TensorLy allows vectors as factors.
        return obj.weights, [factor[:, None] if factor.ndim == 1 else factor for factor in obj.factors]
    return None


def pyttb_sptensor(indices: NDArray[Any], values: NDArray[Any], shape: Shape) -> Any:
    pyttb = _imported("pyttb")
    if not len(values):
        return pyttb.sptensor(shape=shape)
    return pyttb.sptensor(indices.astype(np.int64), values[:, None].copy(), shape)


def pyttb_ktensor(weights: NDArray[Any], factors: Sequence[NDArray[Any]]) -> Any:
    return _imported("pyttb").ktensor(list(factors), weights)


def tensorly_cp_tensor(weights: NDArray[Any], factors: Sequence[NDArray[Any]]) -> Any:
    tensorly = _imported("tensorly")
    float64 = tensorly.backend.current_backend().float64  # tensorly.float64 stays that of the first back end.
    arrays = [tensorly.tensor(array, dtype=float64) for array in (weights, *factors)]
    return tensorly.cp_tensor.CPTensor((arrays[0], arrays[1:]))


def pydata_coo(indices: NDArray[Any], values: NDArray[Any], shape: Shape) -> Any:
    _check_cell_count("pydata sparse", shape)
    coords = indices.T.astype(np.int64, order="C")
    return _imported("sparse").COO(coords, values.copy(), shape, has_duplicates=False, sorted=True)


def torch_coo(indices: NDArray[Any], values: NDArray[Any], shape: Shape) -> Any:
    _check_cell_count("PyTorch", shape)
    torch = _imported("torch")
    arrays = map(torch.from_numpy, (indices.T.astype(np.int64, order="C"), values.copy()))
    return torch.sparse_coo_tensor(*arrays, shape, device="cpu", is_coalesced=True, check_invariants=False)


def is_a(obj: object, module: str, name: str) -> bool:
    """Whoever holds such an object has imported its module already; nobody else should wait for that."""
    return isinstance(obj, getattr(sys.modules.get(module), name, ()))


def _is_scipy_like(obj: object, module: str) -> bool:
    return (sparse := sys.modules.get(module)) is not None and bool(sparse.issparse(obj))


def _pydata_entries(array: Any) -> Coordinates:
    if array.fill_value != 0 and not fills_with_nan(array):
        raise InputError(f"This sparse array has the fill value {array.fill_value}, but it must be zero or NaN.")
    coo = array.asformat("coo")
    return coo.coords.T, coo.data, coo.shape


def _torch_entries(tensor: Any) -> Coordinates:
    try:
        coo = tensor.detach().cpu().to_sparse_coo().coalesce()
    except RuntimeError as error:
        raise InputError(f"The entries of this PyTorch tensor can't be read: {error}") from None
    indices, values = coo.indices().numpy().T, unwrapped(coo.values())
    if values.ndim > 1:  # A hybrid tensor holds a dense block at each of its indices.
        entry, *within = where = np.nonzero(values)
        indices, values = np.column_stack([indices[entry], *within]), values[where]
    return indices, values, tuple(coo.shape)


def _check_cell_count(library: str, shape: Shape) -> None:
    if math.prod(shape) >= 2**63:
        raise InputError(f"A tensor of shape {shape_text(shape)} has 2^63 cells or more, which {library} can't count.")


def _imported(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise InputError(f"This needs the package {package!r} ({error}). Try 'pip install {package}'.") from error


def is_on_gpu(value: object) -> bool:
    return is_a(value, "cupy", "ndarray")
