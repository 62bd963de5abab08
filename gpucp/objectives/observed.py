"""A loss over the observed cells alone.

Where those are listed, it is a sum over the list. Where the missing cells are, it is the objective of the whole tensor
with zeros in them, less the sum over those. The work follows the shorter list.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar, Self, cast

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.cell_losses import bounded_total
from gpucp.backends.precision import narrowed
from gpucp.backends.protocols import (
    Array,
    Device,
    Factors,
    GaussNewton,
    Kernels,
    ListedKernels,
    Scalar,
    Updates,
    product,
    ratio_limit,
    unstack,
)
from gpucp.backends.stepped_updates import SteppedUpdates
from gpucp.losses import Gaussian, Loss
from gpucp.objectives.base import Curvature, Objective
from gpucp.objectives.gaussian import GaussianObjective
from gpucp.objectives.poisson import PoissonObjective
from gpucp.objectives.squares_matrix import SquaresMatrix
from gpucp.tensor import TensorData

GRAM_ENTRIES = 2**21  # Held at one time.


class ObservedObjective(Objective):
    needs: ClassVar[tuple[type, ...]] = (ListedKernels,)

    def __init__(self, data: TensorData, kernels: Kernels, loss: Loss, whole: Objective | None) -> None:
        super().__init__(data, kernels, loss)
        self._whole: Any = whole

    @property
    def _listed(self) -> Any:
        return self.kernels.holes if self._whole else self.kernels

    def at_rank(self, rank: int) -> Self:
        other = super().at_rank(rank)
        if self._whole and other._whole is self._whole:
            other._whole = type(self._whole)(self._whole.data, other.kernels.whole, self.loss)
        return other

    def missing(self, needs: Iterable[type] = ()) -> list[str]:
        return cast(list[str], self._whole.missing(needs)) if self._whole else super().missing(needs)

    def _value(self, factors: Factors) -> float:
        if not self._whole:
            return self.value_and_gradient(factors, ())[0]
        return self._less(self._whole._value(factors), self._of_holes(factors)[0], factors)

    @np.errstate(all="ignore")  # A trial point may be far out, and is then rejected.
    def value_and_gradient(self, factors: Factors, modes: Sequence[int]) -> tuple[float, Array]:
        if not self._whole:
            total, gradient = self.kernels.loss_and_gradient(factors, self.loss)
            return bounded_total(self.loss, float(total)), narrowed(gradient, self.dtype)
        (value, gradient), (total, blocks) = self._whole.value_and_gradient(factors, modes), self._of_holes(factors)
        for mode, (block, own) in enumerate(zip(unstack(gradient, self.shape), blocks, strict=True)):
            block[...] = (block - own) * (self.observed_in(mode) > 0)  # Rounding must not move an unobserved row.
        return self._less(value, total, factors), gradient

    def curvature(self, factors: Factors) -> list[Curvature]:
        if self.loss == Gaussian() or not self.loss.has_curvature:
            return []
        own = self._listed.gauss_newton(factors, self.loss)
        return [_Difference(self._whole.curvature(factors), own) if self._whole else own]

    def squares_matrix(self, x: Array) -> SquaresMatrix:
        if self._whole and self.loss != Gaussian():  # It serves only as a scale there.
            return super().squares_matrix(x)
        return _ObservedSquares(self.kernels, self.shape, x, self._listed, bool(self._whole))

    def is_in_doubt(self, value: float, weights: Array, factors: Factors, signed: bool) -> bool:
        if self._whole:
            return super().is_in_doubt(value, weights, factors, signed)
        return bool(self.dtype == np.float32) and math.isfinite(value)

    def observed_in(self, mode: int) -> Array:
        """That of the data, as a column on the device."""
        return self._kept(("observed", mode), lambda: self.kernels.upload(self.data.observed_in(mode)[:, None]))

    def _of_holes(self, factors: Factors) -> tuple[Scalar, list[Array]]:
        total, gradient = self._listed.loss_and_gradient(folded := self.kernels.folded(factors), self.loss)
        return total, unstack(gradient, list(map(len, folded)))

    def _less(self, value: float, holes: Scalar, factors: Factors) -> float:
        value = bounded_total(self.loss, value - float(holes))
        return self._by_cells(None, factors) if self._lacks_digits(value) else value


class _Difference:
    def __init__(self, whole: list[Curvature], holes: Curvature) -> None:
        self._whole, self._holes = whole, holes

    def product(self, direction: Array) -> Array:
        return sum(part.product(direction) for part in self._whole) - self._holes.product(direction)

    def diagonal(self) -> Array:
        whole = sum(part.diagonal() for part in self._whole)
        return _beyond_rounding(whole - self._holes.diagonal(), whole)


def _beyond_rounding(difference: Array, whole: Array) -> Array:
    """Zero where it is what is left of two equal sums."""
    return difference * (difference > 64 * float(np.finfo(difference.dtype).eps) * whole)


class _ObservedSquares(SquaresMatrix):
    def __init__(self, device: Device, shape: tuple[int, ...], x: Array, listed: Any, are_holes: bool) -> None:
        super().__init__(device, shape, x)
        own, self._dtype = listed.gauss_newton(unstack(x, shape), Gaussian()), device.dtype
        self._matrix = _Difference([SquaresMatrix(device, shape, x)], own) if are_holes else own

    def product(self, direction: Array) -> Array:
        return self._matrix.product(direction.astype(self._dtype, copy=False)).astype(np.float64, copy=False)

    def diagonal(self) -> Array:
        return self._diagonal.copy()

    @cached_property
    def _diagonal(self) -> Array:
        return self._matrix.diagonal()

    def block_inverse(self, shift: Array) -> Callable[[Array], Array]:
        """Each row's block is taken for that of a whole slice, scaled to the row's own diagonal."""
        xp, whole, total = self._xp, super().diagonal(), self._diagonal + shift
        typical = xp.empty(whole.shape)
        for rows, full, own, shifts in zip(
            *(unstack(a, self._shape) for a in (typical, whole, self._diagonal, shift + 0 * whole)), strict=True
        ):
            mean = own.sum(axis=0)
            rows[...] = full[0] * (shifts.sum(axis=0) / xp.where(mean > 0, mean, 1) + (mean == 0))
        scale, inverse = (
            xp.sqrt((whole + typical) * (self._diagonal > 0) / xp.where(total > 0, total, 1)),
            super().block_inverse(typical),
        )
        return lambda vector: scale * inverse(scale * vector)


class RowGrams:
    """Each row's own G: Σ π πᵀ over its observed cells. They are made in batches, which bounds the memory.

    It is valid until the objective's next call.
    """

    def __init__(self, xp: Any, listed: Callable[[Array], Array], shape: tuple[int, int], whole: Array) -> None:
        self._xp, self._listed, (self._rows, self._rank), self._whole = xp, listed, shape, whole

    def batches(self, *, to_solve: bool = False) -> Iterator[tuple[slice, Array]]:
        """Rows and their matrices, in float64. With `to_solve`, these serve only as `RowProblems.hessians` do."""
        size = max(1, GRAM_ENTRIES // self._rank**2)
        for first in range(0, self._rows, size):
            grams = self._listed(self._xp.arange(first, last := min(first + size, self._rows)))
            if self._whole is not None:
                grams = self._xp.subtract(self._whole, grams, out=grams)
            yield slice(first, last), grams.gathered() if hasattr(grams, "gathered") and not to_solve else grams


class ObservedGaussian(ObservedObjective, GaussianObjective):
    shares_grams = False

    def normal_equations(
        self, factors: Factors, grams: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array, Array]]:
        """Each G is a `RowGrams`. `grams` are not used."""
        for mode in modes:
            (rhs,) = (self._whole or self).kernels.mttkrp_sweep(factors, [mode])
            yield mode, self.row_grams(factors, mode), rhs

    def row_grams(self, factors: Factors, mode: int) -> RowGrams:
        whole = product([self.gram(f) for n, f in enumerate(factors) if n != mode]) if self._whole else None
        return RowGrams(self.xp, self._listed.row_grams(factors, mode), factors[mode].shape, whole)

    def row_sums(self, factors: Factors, mode: int, power: int) -> Array:
        """That of `ListedKernels`, for a solver that needs those."""
        return self.kernels.row_sums(factors, mode, power)

    @np.errstate(over="ignore", invalid="ignore")  # No step is taken along a direction that is out of range.
    def line_polynomial(self, x: Array, direction: Array) -> NDArray[np.float64]:
        own: NDArray[np.float64] = self.kernels.download(
            self._listed.squares_polynomial(unstack(x, self.shape), direction)
        )
        return self._whole.line_polynomial(x, direction) - own if self._whole else own


class ObservedPoisson(ObservedObjective, PoissonObjective):
    def curvature(self, factors: Factors) -> list[Curvature]:
        return [self.gauss_newton(factors)]

    def gauss_newton(self, factors: Factors) -> GaussNewton:
        own = self._whole.gauss_newton(factors) if self._whole else self.kernels.gauss_newton(factors, self.loss)
        return cast(GaussNewton, own)

    def exposures(self, factors: Factors, mode: int) -> Array:
        if self._whole:
            whole = product(list(map(self.kernels.column_sums, factors)), without=mode).astype(self.dtype)
            return _beyond_rounding(whole - self._listed.row_sums(self.kernels.folded(factors), mode), whole)
        return self.kernels.row_sums(factors, mode)

    def updates(self, factors: Factors, mode: int) -> Updates:
        """Their Φ is that of the nonzeros over the exposures, which are 1 where no cell is missing."""
        sums, nonzeros = self.exposures(factors, mode), (self._whole or self).kernels.updates(factors, mode)

        def take_phi(factor: Array) -> Array:
            self.kernels.by_rows(partial(_divide, self.xp), phi := nonzeros.phi_at(factor), sums)
            return phi

        return SteppedUpdates(self.kernels, take_phi, factors[mode])


@np.errstate(over="ignore")
def _divide(xp: Any, phi: Array, sums: Array) -> None:
    """A row whose observed cells the other factors rule out has nothing to gain."""
    phi /= xp.where(sums > float(np.finfo(sums.dtype).tiny) ** 0.25, sums, np.inf)
    xp.minimum(phi, ratio_limit(phi.dtype), out=phi)
