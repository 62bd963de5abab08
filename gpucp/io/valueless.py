"""Noticing a list of entries that has no values, such as a knowledge graph, whose last index was taken for one."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.io.assembly import Entries
from gpucp.tensor import SparseTensor

_SAMPLE = 2048
_SHARE_OF_ONES = 0.6  # With so many, the values are counts.
_MANY_COLLISIONS = 20  # If chance would give so many and there are none, each cell is listed once by design.


@dataclass(frozen=True)
class LastField:
    """What is kept of the lines, which are freed as the tensor is made."""

    first_rows: NDArray[Any]  # With the indices before it.
    sample: NDArray[np.float64]  # From all over the file.
    largest: float
    nonzeros: int

    @classmethod
    def of(cls, parts: list[Entries]) -> "LastField | None":
        """None if it can't be an index."""
        step = 1 + sum(len(part.values) for part in parts) // _SAMPLE
        sample = np.concatenate([np.empty(0), *(part.values[::step] for part in parts)])
        if np.count_nonzero(sample == 1) >= _SHARE_OF_ONES * len(sample):
            return None
        if sample.min() < 0 or sample.min() == sample.max() or (sample != np.floor(sample)).any():
            return None
        return cls(
            np.column_stack([parts[0].indices[:_SAMPLE], parts[0].values[:_SAMPLE]]),
            np.sort(sample),
            max(float(part.values.max()) for part in parts),
            sum(int(np.count_nonzero(part.values != 0)) for part in parts),
        )

    def looks_like_index(self, tensor: SparseTensor) -> bool:
        if self.nonzeros > tensor.nnz:
            return self._tells_lines_apart() or self._is_spread_like_index(tensor.shape)
        collisions = self.nonzeros**2 // (2 * math.prod(tensor.shape))
        return collisions < _MANY_COLLISIONS and self._is_spread_like_index(tensor.shape)

    def _tells_lines_apart(self) -> bool:
        """Cells come again and again, but whole lines don't. Counts that are to be summed would."""
        cells, lines = (len(rows) - len(np.unique(rows, axis=0)) for rows in (self.first_rows[:, :-1], self.first_rows))
        return cells >= 5 and lines <= cells // 50

    def _is_spread_like_index(self, shape: tuple[int, ...]) -> bool:
        """It ends where one of the modes does, or is even over its range. Counts crowd at the low end."""
        low, middle, high = (self.sample[len(self.sample) * quarter // 4] / self.largest for quarter in (1, 2, 3))
        as_a_mode = any(abs(self.largest - length) <= length / 10 for length in shape)
        least_middle = max(0.05, 4 / self.largest, min(0.25, 12 / self.largest))  # Counts may end there by chance.
        if as_a_mode and self.largest >= 10 and middle >= least_middle:
            return True
        even = len(self.sample) >= 20 and 0.1 <= low <= 0.45 and 0.55 <= high <= 0.92
        return bool(even and self.largest > 100)  # Marks and percentages can be even too.
