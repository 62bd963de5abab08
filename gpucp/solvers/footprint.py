"""How a solver states the memory that it holds at its peak, and the cost of an iteration.

The figures are measured. tests/fitting/test_memory.py and tests/backends/cuda/test_memory_estimate.py hold them to the
solvers, and docs/cuda.md says how the costs were taken.
"""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from gpucp.constraints.base import Constraints, Terms
from gpucp.losses import Loss
from gpucp.tensor import TensorData


class Footprint(NamedTuple):
    on_cpu: float  # Bytes for its copies of the factors,
    on_gpu: float  # and the same in CuPy's memory pool.
    squares: float  # R × R matrices, which count where the rank is above the modes' lengths.
    sweeps: float  # The CPU's time for an iteration, or for a step if it samples, in iterations of `als`.
    operations: int  # On a GPU, for the same.
    tables: int = 1  # Copies of the CPU's Khatri-Rao tables.
    pools: int = 1  # Copies on a GPU of all factors with padded rows.
    other_ranks: tuple[int, ...] = ()  # Each keeps one more of those.
    numbers: int = 0  # For each nonzero.
    by_rows: bool = False  # Whether it has the nonzeros listed by the rows of each mode,
    by_fibres: bool = False  # or by their fibres.
    checked_cells: int = 0  # In the sample that judges an epoch,
    drawn_cells: int = 0  # and in that of a step.


@dataclass(frozen=True, kw_only=True)
class Sizes:
    """Of a fit, before it has begun."""

    data: TensorData
    rank: int
    loss: Loss
    nonnegative: bool
    dtype: np.dtype[Any]
    constraints: Constraints | None = None  # If there are more than `nonnegative` says.

    @property
    def terms(self) -> list[Terms]:
        plain = Terms(low=0) if self.nonnegative else Terms()
        return self.constraints.terms if self.constraints else [plain] * self.data.ndim

    @property
    def grams(self) -> int:
        """The R × R matrices of a method that keeps each mode's Gram matrix."""
        return 4 * self.data.ndim + 3

    def on_cpu(self, copies: float, longest: float, in_float32: float) -> float:
        """Copies of all factors in float64, more of the longest one, and the share of those that float32 needs."""
        rows = copies * sum(self.data.shape) + longest * max(self.data.shape)
        return 8 * self.rank * rows * (in_float32 if self.dtype == np.float32 else 1)

    def on_gpu(
        self,
        own: float = 0,
        wide: float = 0,
        own_mode: float = 0,
        wide_mode: float = 0,
        earlier: float = 0,
        row_numbers: int = 0,
        lengths: tuple[int, ...] = (),
    ) -> float:
        """While it works on the mode that takes most.

        `own` counts copies of all factors in the fit's precision, and `wide` in float64. The next two count more of
        that mode's factor, if it has `lengths` rows, and `earlier` of the factors that a sweep has replaced already.
        """
        shape, size = self.data.shape, self.dtype.itemsize
        row = self.rank * (own_mode * size + wide_mode * 8) + 8 * row_numbers
        modes = zip(lengths or shape, accumulate(shape, initial=0), strict=False)
        most = max(length * row + before * self.rank * earlier * size for length, before in modes)
        return most + sum(shape) * self.rank * (own * size + wide * 8)

    def inner_product(self, mode: int) -> float:
        """On a GPU: of the tensor and the model, in float64, from that mode's MTTKRP."""
        shape, size = self.data.shape, self.dtype.itemsize
        return self.rank * (size * (sum(shape) + sum(shape[:mode])) + shape[mode] * (24 if size == 8 else 32))
