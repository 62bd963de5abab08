"""A tensor whose nonzeros are not all at hand as one `SparseTensor`."""

from typing import Any

from numpy.typing import NDArray

from gpucp.tensor.sparse import SparseTensor


class Outlined:
    """What a fit needs to know of it.

    `outline` is a sparse tensor of the same shape and labels that holds only the extreme cells. A check of the
    values' range or kind gives the same answer for both.
    """

    outline: SparseTensor
    shape: tuple[int, ...]
    nnz: int
    total: float
    magnitude: float
    squared_norm: float
    occupied: list[NDArray[Any]]  # For each mode and index, whether its slice holds a nonzero.
    first_zero: tuple[int, ...] | None  # In row-major order.


Data = SparseTensor | Outlined


def outline_of(data: Data) -> SparseTensor:
    return data.outline if isinstance(data, Outlined) else data
