"""The dense half of a least-squares update: A G = B, where G is an R × R Gram matrix with a unit diagonal."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucp.backends.protocols import Array, Device
from gpucp.base import traced

HALS_BLOCK = 16


@traced("phase", "normal equations")
def normal_solver(device: Device, gram: Array) -> Callable[[Array], Array]:
    """From rows of B to those of the A of least norm. G is singular when the other modes can't tell R columns apart."""
    xp, dtype, eps = device.xp, device.dtype, float(np.finfo(device.dtype).eps)
    # The inverse is many times cheaper than an eigendecomposition, if G is conditioned well enough to use it.
    if (inverse := device.inverse(gram, largest_entry=eps**-0.4)) is not None:
        narrow = inverse.astype(dtype, copy=False)
        return lambda rhs: rhs @ narrow
    values, vectors = xp.linalg.eigh(gram)
    reliable = values > 16 * eps * values[-1]
    scales = reliable / xp.where(reliable, values, 1)
    # Applied in two steps: an explicit pseudo-inverse would spread its rounding errors to the large directions.
    return lambda rhs: ((rhs @ vectors * scales) @ vectors.T).astype(dtype, copy=False)


@traced("phase", "HALS sweep")
def improve_nonnegative(xp: Any, gram: Array, rhs: Array, factor: Array) -> Array:
    """One HALS sweep: each column in turn takes its best nonnegative value, given the others."""
    gram, columns = gram.astype(rhs.dtype, copy=False), factor.T.copy()
    # A block's residual comes from one matrix product, so a long factor is read R / 16 times and not R times.
    for first in range(0, len(gram), HALS_BLOCK):
        block = slice(first, first + HALS_BLOCK)
        residuals, coupling = rhs.T[block] - gram[block] @ columns, gram[block, block]
        changes = xp.empty(residuals.shape, residuals.dtype)
        for k, column in enumerate(columns[block]):
            changes[k] = xp.maximum(residuals[k] - coupling[k, :k] @ changes[:k], -column)
        columns[block] += changes
    return xp.ascontiguousarray(columns.T)
