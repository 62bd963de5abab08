"""The inverse of a Gram matrix. NumPy's goes by LU, with four times the arithmetic and a long way through Python."""

import math

from gpucp.backends.cpu.compiling import helper
from gpucp.backends.cpu.layout import Array
from gpucp.backends.cpu.rows import Pointer
from gpucp.backends.cpu.vectors import load, pointer, shift, splat, store

_LANES = 8  # Of a cache line, in float64.


@helper
def _add_rows(out: Pointer, rows: Pointer, weights: Pointer, count: int, width: int, first: int, last: int) -> None:
    """out += Σ weights[k · width] rows[k], in the cache lines that hold the columns from `first` to `last`."""
    for column in range(first // _LANES * _LANES, last, _LANES):
        even, odd = load(out, column, 1), splat(out, 0.0, 1)
        for k in range(0, count - 1, 2):
            even = even + splat(out, weights[k * width], 1) * load(rows, k * width + column, 1)
            odd = odd + splat(out, weights[(k + 1) * width], 1) * load(rows, (k + 1) * width + column, 1)
        if count % 2:
            odd = odd + splat(out, weights[(count - 1) * width], 1) * load(rows, (count - 1) * width + column, 1)
        store(out, column, even + odd)


def invert(gram: Array, scratch: Array, largest_entry: float, inverse: Array) -> bool:
    """With G = UᵀU and L = U⁻ᵀ, it is LᵀL. `scratch` holds two matrices of zeros, with padded rows and one to spare."""
    rank, width = len(gram), scratch.shape[2]
    upper, lower = pointer(scratch), shift(pointer(scratch), scratch.shape[1] * width)
    for j in range(rank):
        u, v = shift(upper, j * width), shift(lower, j * width)
        _add_rows(u, upper, shift(upper, j), j, width, j, rank)
        _add_rows(v, lower, shift(upper, j), j, width, 0, j)
        pivot = gram[j, j] - u[j]
        if not pivot > 0:
            return False
        scale, v[j] = 1 / math.sqrt(pivot), -1
        for column in range(j + 1):
            u[column], v[column] = 0, -scale * v[column]
        for column in range(j + 1, rank):
            u[column] = scale * (gram[j, column] - u[column])
    row = shift(upper, rank * width)
    for j in range(rank):
        for column in range(width):
            row[column] = 0
        _add_rows(row, shift(lower, j * width), shift(lower, j * width + j), rank - j, width, 0, j + 1)
        if not row[j] < largest_entry:  # No entry is larger than the diagonal's largest.
            return False
        for column in range(j + 1):
            pointer(inverse)[j * rank + column] = pointer(inverse)[column * rank + j] = row[column]
    return True
