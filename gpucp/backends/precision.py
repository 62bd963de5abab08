"""When float32 is safe to compute in, and the way back to it from float64."""

from typing import Any

import numpy as np

from gpucp.backends.protocols import Array
from gpucp.tensor import TensorData


def working_precision(data: TensorData, dtype: np.dtype[Any]) -> str:
    """Float32 only if model values, which start near the mean cell, and x / m stay well inside its range."""
    if dtype != np.float32 or data.cells >= 10**18 * data.nnz:
        return "float64"
    magnitudes = np.abs(data.extremes.values)
    return "float32" if magnitudes.min() > 1e-9 and magnitudes.max() < 1e12 else "float64"


def narrowed(array: Array, dtype: np.dtype[Any]) -> Array:
    """`array` in the type of the fit. Φ at a guarded nonzero can pass float32's range, and is held inside it."""
    if array.dtype == dtype:
        return array
    largest = float(np.finfo(dtype).max)
    return array.clip(-largest, largest).astype(dtype)
