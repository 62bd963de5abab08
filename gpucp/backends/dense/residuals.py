"""The objective summed cell by cell in float64, for the models whose closed form is lost in rounding.

It is written once, over a back end's array module, and is several times slower than a kernel.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np

from gpucp.backends.cell_losses import summed_loss
from gpucp.backends.dense.cells import Cells, visits_cells
from gpucp.backends.protocols import Array, Device, Factors, Scalar, product
from gpucp.losses import Loss
from gpucp.tensor import SparseTensor

_CELLS_PER_NONZERO = 16  # Tiles are quicker than gathering the nonzeros' rows on a tensor this dense,
_FEW_CELLS, _MOST_CELLS = 2**16, 2**24  # or this small. Up to the second size they are worth it once, for their digits.
_SMALL_TILE = 2**15
_GRAM_CANCELLATION = 1e4  # Of Σ ‖component‖² to ‖M‖².


class CellPasses:
    """The kernels that every device's back end for a sparse tensor takes from this package. It has a `tensor`."""

    def cells(self: Any, loss: Loss) -> Cells:
        return Cells(self, self.tensor, loss)

    def residuals(self: Any, loss: Loss, repeated: bool) -> Callable[[Factors], Scalar]:
        return Residuals(self, self.tensor, loss, repeated).objective


class Residuals:
    """With `repeated`, the nonzeros stay on the device. Without, they pass through it in chunks."""

    def __init__(self, kernels: Device, tensor: SparseTensor, loss: Loss, repeated: bool) -> None:
        self._kernels, self._tensor, self._loss, self._repeated = kernels, tensor, loss, repeated
        cells = math.prod(tensor.shape)
        most = min(_CELLS_PER_NONZERO * tensor.nnz + _FEW_CELLS, _MOST_CELLS) if repeated else _MOST_CELLS
        sees_zeros = tensor.unlisted == "zero" and not loss.ignores_zeros
        tiled = visits_cells(tensor, loss) or (cells <= most and sees_zeros)
        # A GPU's usual tiles could take more memory than all the rest of the fit.
        self._tile_cells = min(kernels.tile_cells, max(_SMALL_TILE, tensor.nnz // 32))
        self._cells = Cells(kernels, tensor, loss, with_values=True, tile_cells=self._tile_cells) if tiled else None
        self._has_zeros = tensor.nnz < cells and sees_zeros

    @np.errstate(all="ignore")
    def objective(self, factors: Factors) -> Scalar:
        """Of float64 factors. Where it is infinite, it may be NaN."""
        if self._cells:
            return self._cells.whole_loss(factors)
        total, as_zeros = 0.0, 0.0
        for columns, x in self._kept if self._repeated else self._chunks(factors[0].shape[1]):
            m = product([factor[column] for factor, column in zip(factors, columns, strict=True)]).sum(axis=1)
            total = total + summed_loss(self._kernels.xp, self._loss, x, m)
            as_zeros = as_zeros + self._loss.value(0.0, m).sum() if self._has_zeros else 0.0
        if not self._has_zeros:
            return total
        # The zeros' part is a difference of two sums, and can't be below 0.
        return total + self._kernels.xp.maximum(self._if_all_were_zero(factors) - as_zeros, 0)

    def _if_all_were_zero(self, factors: Factors) -> Scalar:
        xp = self._kernels.xp
        if self._loss.counts:
            return product(list(map(self._kernels.column_sums, factors))).sum()
        overlaps = product([factor.T @ factor for factor in factors])
        if overlaps.diagonal().sum() <= _GRAM_CANCELLATION * overlaps.sum():
            return overlaps.sum() / 2
        # Components cancel here before they are squared, and so lose half as many digits.
        return (khatri_rao_triangle(xp, factors).sum(axis=1) ** 2).sum() / 2

    @cached_property
    def _kept(self) -> list[tuple[Array, Array]]:
        return list(self._chunks(8))

    def _chunks(self, rank: int) -> Iterator[tuple[Array, Array]]:
        tensor, upload, size = self._tensor, self._kernels.upload, max(1, 4 * self._tile_cells // rank)
        for first in range(0, tensor.nnz, size):
            part = slice(first, first + size)
            yield upload(np.ascontiguousarray(tensor.indices[part].T)), upload(tensor.values[part])


def khatri_rao_triangle(xp: Any, factors: Iterable[Array]) -> Array:
    """T of their Khatri-Rao product Q T, built one mode at a time: (Q₁ R₁) ⊙ (Q₂ R₂) = (Q₁ ⊗ Q₂)(R₁ ⊙ R₂)."""

    def short(matrix: Array) -> Array:
        wide = matrix.astype(np.float64, copy=False)
        return xp.linalg.qr(wide, mode="r") if len(wide) > wide.shape[1] else wide

    return reduce(lambda a, b: short((a[:, None] * b).reshape(-1, a.shape[1])), map(short, factors))
