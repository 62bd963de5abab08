"""Algorithms that go down each column in order. They run on the host, in float64.

A GPU would give each of the R columns one thread, so a factor makes one trip to the host and back instead.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.cpu.unimodal import fit_peaks
from gpucp.backends.devices import host_device
from gpucp.backends.protocols import Array, Device
from gpucp.base import traced

Columns = NDArray[np.float64]  # A factor's transpose, so that each column is contiguous.


def to_host(device: Device, matrix: Array) -> Columns:
    """A copy. A GPU does the transposing."""
    if device.xp is np:
        return np.array(matrix.T, np.float64, order="C")
    return device.download(device.xp.ascontiguousarray(matrix.T, np.float64))


def to_device(device: Device, columns: Columns, dtype: Any = None) -> Array:
    on_device = columns if device.xp is np else device.upload(columns)
    return device.xp.ascontiguousarray(on_device.T, dtype or device.dtype)


@traced("phase", "unimodal regression")
def with_one_peak(device: Device, targets: Columns, weights: Columns, thresholds: Columns, signed: bool) -> Columns:
    """As `fit_peaks`, in place."""
    kernel, size = fit_peaks if device.device == "numpy" else _fastest_fit_peaks(), targets.shape[1] + 1
    kernel(targets, weights, thresholds, signed, np.empty((6, size)), np.empty((2, size), np.int64))
    return targets


@cache
def _fastest_fit_peaks() -> Callable[..., Any]:
    if host_device() != "cpu":
        return fit_peaks
    from numba import types

    from gpucp.backends.cpu.compiling import compile_kernel

    matrix = types.float64[:, ::1]
    signature = matrix, matrix, types.float64[::1], types.boolean, matrix, types.int64[:, ::1]
    return compile_kernel(fit_peaks, signature, "float64")


def smoother(diagonals: Columns, strengths: Columns | float) -> Callable[[Columns], Columns]:
    """For each column, solves (diag(diagonal) + strength DᵀD) x = b, where D takes differences. It uses up b."""
    from scipy.linalg.lapack import dpttrf, dpttrs  # Slow to import.

    if diagonals.shape[1] == 1:
        return lambda rhs: rhs / diagonals
    # Beyond this ratio the column is flat anyway, and the diagonal would be lost in rounding.
    couplings = np.zeros(diagonals.shape)
    couplings[:, :-1] = np.minimum(strengths, 1e12 * diagonals.mean(axis=1, keepdims=True))
    # The columns follow each other in one system, with no coupling where they meet.
    between, total = couplings.ravel()[:-1], (diagonals + couplings).ravel()
    total[1:] += between
    pivots, multipliers, _ = dpttrf(total, -between, overwrite_d=True, overwrite_e=True)
    return lambda rhs: dpttrs(pivots, multipliers, rhs.ravel(), overwrite_b=True)[0].reshape(rhs.shape)
