"""The part of a loss that no pass over the nonzeros can give: every other cell, in tiles of a dense matrix.

The tensor is seen as a matrix, some of its modes against the rest. The model is then L Rᵀ for two Khatri-Rao
products, so all the heavy work is matrix products, and one text serves every back end.
"""

import math
from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from gpucp.backends.cell_losses import check_custom_gradient, loss_at
from gpucp.backends.protocols import Array, Device, Factors, Scalar, ratio_limit, unstack
from gpucp.base import InputError, traced
from gpucp.losses import Custom, Loss
from gpucp.tensor import SparseTensor, TensorData

MOST_CELLS = 10**8


class Tile(NamedTuple):
    rows: slice
    columns: slice
    nonzeros: slice


class Cells:
    """For a compiled loss, the zeros. For a custom one, which no kernel knows, all cells. It works in float64."""

    def __init__(
        self, kernels: Device, tensor: SparseTensor, loss: Loss, with_values: bool = False, tile_cells: int = 0
    ) -> None:
        tile_cells = tile_cells or kernels.tile_cells
        self.xp, self.loss, self.shape, shape = kernels.xp, loss, tensor.shape, tensor.shape
        self.sides = even_split(shape)
        lengths = [[shape[mode] for mode in side] for side in self.sides]
        rows, columns = map(math.prod, lengths)
        height = min(rows, max(math.isqrt(tile_cells), tile_cells // columns))
        width = min(columns, tile_cells // height)
        row, column = (
            np.ravel_multi_index(tuple(tensor.indices.T[side]), own)
            for side, own in zip(self.sides, lengths, strict=True)
        )
        numbers = row // height * -(-columns // width) + column // width
        order = np.argsort(numbers, kind="stable")
        corners = [(top, left) for top in range(0, rows, height) for left in range(0, columns, width)]
        bounds = np.searchsorted(numbers[order], np.arange(len(corners) + 1)).tolist()
        self._tiles = [
            Tile(slice(top, top + height), slice(left, left + width), slice(bounds[k], bounds[k + 1]))
            for k, (top, left) in enumerate(corners)
        ]
        self._row, self._column = (
            kernels.upload(own[order].astype(np.int32)) for own in (row % height, column % width)
        )
        self._values: Array = kernels.upload(tensor.values[order]) if with_values or isinstance(loss, Custom) else None
        self._limit = ratio_limit(kernels.dtype)

    @traced("kernel", "loss over all cells")
    def loss_and_gradient(self, factors: Factors) -> tuple[Scalar, Array]:
        left, right = self.halves(factors)
        totals = []

        def derivatives(tile: Tile, m: Array) -> Array:
            totals.append(self._apply(self.loss.value, tile, m).sum())
            return self._apply(self.loss.derivative, tile, m).clip(-self._limit, self._limit)

        gradient = self.pull_back(left, right, derivatives, left, right)
        total = sum(totals)
        if isinstance(self.loss, Custom):
            check_custom_gradient(self.xp, gradient, lambda: total)
        return total, gradient

    @traced("kernel", "loss over all cells")
    def whole_loss(self, factors: Factors) -> Scalar:
        """Of the nonzeros too. It needs `with_values`."""
        total = 0.0
        for tile, m in self.model_tiles(*self.halves(factors)):
            if not isinstance(self.loss, Custom):
                own = m[self._row[tile.nonzeros], self._column[tile.nonzeros]]
                total = total + self.loss.value(self._values[tile.nonzeros], own).sum()
            total = total + self._apply(self.loss.value, tile, m).sum()
        return total

    def gauss_newton(self, factors: Factors) -> "CellsGaussNewton":
        return CellsGaussNewton(self, factors)

    def weights(self, tile: Tile, m: Array) -> Array:
        return self._apply(self.loss.curvature, tile, m).clip(0, self._limit**2)

    def halves(self, factors: Factors) -> tuple["KhatriRao", "KhatriRao"]:
        wide = [factor.astype(np.float64, copy=False) for factor in factors]
        left, right = (KhatriRao([wide[mode] for mode in side]) for side in self.sides)
        return left, right

    @np.errstate(all="ignore")
    def pull_back(
        self,
        left: "KhatriRao",
        right: "KhatriRao",
        weigh: Callable[[Tile, Array], Array],
        by_left: "KhatriRao",
        by_right: "KhatriRao",
    ) -> Array:
        """The stacked MTTKRP, with the factors of `by_left` and `by_right`, of `weigh` at the model's values."""
        left_sums, right_sums = self.xp.zeros_like(left.table), self.xp.zeros_like(right.table)
        for tile, m in self.model_tiles(left, right):
            weights = weigh(tile, m)
            left_sums[tile.rows] += weights @ by_right.table[tile.columns]
            right_sums[tile.columns] += weights.T @ by_left.table[tile.rows]
        blocks = [*by_left.contract(left_sums), *by_right.contract(right_sums)]
        by_mode = dict(zip(self.sides[0] + self.sides[1], blocks, strict=True))
        return self.xp.concatenate([by_mode[mode] for mode in range(len(blocks))])

    def model_tiles(self, left: "KhatriRao", right: "KhatriRao") -> Iterator[tuple[Tile, Array]]:
        return ((tile, left.table[tile.rows] @ right.table[tile.columns].T) for tile in self._tiles)

    @np.errstate(all="ignore")  # A trial point may overflow, and is then rejected.
    def _apply(self, function: Callable[[Array, Array], Array], tile: Tile, m: Array) -> Array:
        at = self._row[tile.nonzeros], self._column[tile.nonzeros]
        if not isinstance(self.loss, Custom):
            result = function(0.0, m)
            result[at] = 0
            return result
        x = self.xp.zeros_like(m)
        x[at] = self._values[tile.nonzeros]
        return loss_at(self.loss, function, x, m)


class CellsGaussNewton:
    """The Gauss-Newton matrix of those cells. Their weights are too many to keep, so each pass makes them."""

    def __init__(self, cells: Cells, factors: Factors) -> None:
        self._cells, self._factors, self._halves = cells, factors, cells.halves(factors)

    @traced("kernel", "Gauss-Newton product over all cells")
    def product(self, direction: Array) -> Array:
        cells, (left, right) = self._cells, self._halves
        blocks = unstack(direction, cells.shape)
        left_slope, right_slope = (
            half.slope([blocks[n] for n in side]) for half, side in zip(self._halves, cells.sides, strict=True)
        )

        def weighted_slopes(tile: Tile, m: Array) -> Array:
            slopes = left_slope[tile.rows] @ right.table[tile.columns].T
            slopes += left.table[tile.rows] @ right_slope[tile.columns].T
            return cells.weights(tile, m) * slopes

        return cells.pull_back(left, right, weighted_slopes, left, right)

    def diagonal(self) -> Array:
        squares = self._cells.halves([factor.astype(np.float64) ** 2 for factor in self._factors])
        diagonal = self._cells.pull_back(*self._halves, self._cells.weights, *squares)
        if isinstance(self._cells.loss, Custom) and not (diagonal >= 0).all():
            raise InputError("The custom loss's curvature gave NaN at a model where its value is finite.")
        return diagonal


class KhatriRao:
    """The product of some factors, with a row for each tuple of their indices in row-major order."""

    def __init__(self, factors: Factors) -> None:
        self._factors, self._partial = factors, list(accumulate(factors, _pairs))
        self.table = self._partial[-1]

    def slope(self, directions: Factors) -> Array:
        slope = directions[0].astype(np.float64, copy=False)
        for before, factor, direction in zip(self._partial, self._factors[1:], directions[1:], strict=False):
            slope = _pairs(slope, factor) + _pairs(before, direction)
        return slope

    def contract(self, sums: Array) -> list[Array]:
        """From a gradient with respect to the table, to one for each factor."""
        blocks = []
        for before, factor in reversed(list(zip(self._partial, self._factors[1:], strict=False))):
            sums = sums.reshape(len(before), *factor.shape)
            blocks.append((sums * before[:, None]).sum(axis=0))
            sums = (sums * factor).sum(axis=1)
        return [sums, *reversed(blocks)]


def even_split(shape: tuple[int, ...]) -> tuple[list[int], list[int]]:
    """Two sets of modes with about as many cells each, which keeps both Khatri-Rao products short."""
    sides: tuple[list[int], list[int]] = [], []
    for mode in sorted(range(len(shape)), key=lambda n: -shape[n]):
        min(sides, key=lambda side: (math.prod(shape[n] for n in side), len(side))).append(mode)
    return sides


def _pairs(first: Array, second: Array) -> Array:
    return (first[:, None] * second).reshape(-1, first.shape[1])


def visits_cells(tensor: TensorData | SparseTensor, loss: Loss) -> bool:
    """Whether the loss has no closed form, or no kernel, for some of this tensor's cells."""
    closed = loss.ignores_zeros or loss.simplest().name in ("gaussian", "poisson")
    unseen = isinstance(loss, Custom) or not (closed or tensor.nnz == math.prod(tensor.shape))
    return unseen and tensor.unlisted == "zero"
