"""Facts about a sparse tensor that take a pass over its nonzeros."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucp.base.hashing import random_bits
from gpucp.tensor.sparse import SparseTensor


class Entries(NamedTuple):
    indices: NDArray[Any]
    values: NDArray[np.float64]

    @staticmethod
    def of(cells: Mapping[tuple[int, ...], float], order: int) -> "Entries":
        """In row-major order and without zeros. It refuses a value that isn't finite."""
        tensor = SparseTensor(
            np.reshape(list(cells), (-1, order)), list(cells.values()), None if cells else [1] * order
        )
        return Entries(tensor.indices, tensor.values)


def extreme_cells(indices: NDArray[Any], values: NDArray[Any]) -> dict[tuple[int, ...], float]:
    """The highest, the lowest, the nonzero that is nearest to zero, and a fraction if there is one."""
    if not len(values):
        return {}
    faintest = np.where(values == 0, np.inf, np.abs(values)).argmin()
    places = values.argmax(), values.argmin(), faintest, (values != np.floor(values)).argmax()
    return {tuple(indices[place].tolist()): float(values[place]) for place in places}


def first_zero(tensor: SparseTensor) -> tuple[int, ...]:
    """The nonzeros are sorted, so it is the first cell in row-major order that differs from theirs."""
    numbers, digits = np.arange(tensor.nnz + 1), []
    for size in reversed(tensor.shape):
        numbers, digit = np.divmod(numbers, size)
        digits.append(digit)
    cells = np.column_stack(digits[::-1])
    return tuple(cells[np.append((cells[:-1] != tensor.indices).any(axis=1), True).argmax()].tolist())


def holds_counts(tensor: SparseTensor | Entries) -> bool:
    values = tensor.values
    return bool(values.min(initial=0) >= 0 and (values == np.floor(values)).all())


def occupied_rows(tensor: SparseTensor, mode: int) -> NDArray[np.bool_]:
    """For each index of `mode`, whether its slice holds a nonzero."""
    occupied = np.zeros(tensor.shape[mode], bool)
    occupied[tensor.indices[:, mode]] = True
    return occupied


def empty_slices(tensor: SparseTensor, mode: int) -> int:
    if tensor.shape[mode] > 8 * tensor.nnz:  # Too long to flag every index.
        return tensor.shape[mode] - len(np.unique(tensor.indices[:, mode]))
    return int((~occupied_rows(tensor, mode)).sum())


def digest(indices: NDArray[Any], values: NDArray[np.float64], origin: Any = 0) -> int:
    """A sum over the entries, so it doesn't depend on how they are split. Checkpoints store it: it must never change.

    Values count to eight digits: a cell that is listed several times is summed in an order that may vary.
    """
    total = 0
    for piece in (slice(first, first + 2**16) for first in range(0, len(values), 2**16)):
        bits = random_bits(0, (values[piece].view(np.uint64) + np.uint64(2**23)) >> np.uint64(24))
        for column in (indices[piece] + origin).T:
            bits = random_bits(0, bits ^ column.astype(np.uint64))
        total += int(bits.sum())
    return total
