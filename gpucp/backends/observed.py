"""The kernels for a tensor with missing cells, written once over those of a sparse tensor.

The cells that are listed are either the observed ones, or else the missing ones, whose terms are then taken off.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.polynomial import polynomial

from gpucp.backends.cell_losses import bounded_total, check_custom_gradient, loss_at
from gpucp.backends.devices import open_kernels
from gpucp.backends.protocols import Array, Factors, Kernels, Scalar, SparseKernels, Wrapper, ratio_limit, unstack
from gpucp.base import InputError
from gpucp.losses import Custom, Loss, Poisson
from gpucp.tensor import SparseTensor, TensorData
from gpucp.tensor.observed import MaskedData, nonzeros_of

Opener = Callable[[SparseTensor, int], SparseKernels]  # For a tensor and a rank, on the fit's device.

_CHUNK = 2**20  # Cells whose model values are held at one time.


class Listed(Wrapper):
    """Σ runs over a list of cells that may hold zeros. No kernel here takes the other cells for zeros."""

    def __init__(self, tensor: SparseTensor, inner: SparseKernels, rank: int, opener: Opener) -> None:
        super().__init__(inner)
        self._tensor, self._inner, self._rank, self._opener = tensor, inner, rank, opener
        self.model_values, self.sampled_mttkrp = inner.model_values, inner.sampled_mttkrp
        self.solve_rows, self.mttkrp_sweep = inner.solve_rows, inner.mttkrp_sweep
        self.sampler, self.residuals = inner.sampler, inner.residuals
        self.row_sums, self.updates = inner.row_sums, inner.updates

    def at_rank(self, rank: int) -> "Listed":
        return Listed(self._tensor, self._inner.at_rank(rank), rank, self._opener)

    def cells(self, loss: Loss) -> None:
        """No cell is left out of the next two."""

    def loss_and_gradient(self, factors: Factors, loss: Loss) -> tuple[Scalar, Array]:
        if isinstance(loss, Custom):
            return self._custom_loss(factors, loss)
        if kernels := self._nonzeros if loss.ignores_zeros else self._inner:
            return kernels.loss_and_gradient(factors, loss)
        return self.xp.zeros(()), self.xp.zeros((sum(self._tensor.shape), self._rank), self.dtype)

    def gauss_newton(self, factors: Factors, loss: Loss) -> Any:
        if isinstance(loss, Custom):
            return _CustomGaussNewton(self, factors, loss)
        if kernels := self._nonzeros if loss.ignores_zeros else self._inner:
            return kernels.gauss_newton(factors, loss)
        return self._inner.gauss_newton(factors, Poisson())  # At zeros it has no curvature.

    def row_grams(self, factors: Factors, mode: int) -> Callable[[Array], Array]:
        return self._inner.row_problems(factors, mode).grams

    def squares_polynomial(self, factors: Factors, direction: Array) -> Array:
        """Each cell's residual is a polynomial, which its values at order + 1 points give."""
        xp, size, blocks = self.xp, len(factors) + 1, unstack(direction, self._tensor.shape)
        # Points as far apart as the factors are large keep the digits of a short direction.
        reach = max(float(xp.abs(factor).max()) for factor in factors) / float(xp.abs(direction).max()) or 1.0
        nodes, products = np.cos(np.pi * np.arange(size) / (size - 1)), 0
        points = [[f + float(reach * node) * block for f, block in zip(factors, blocks, strict=True)] for node in nodes]
        interpolation = self.upload(np.linalg.inv(polynomial.polyvander(nodes, size - 1)))
        for indices, x in self.chunks:
            residuals = interpolation @ xp.stack([self.model_values(own, indices) - x for own in points])
            products = products + residuals @ residuals.T
        coefficients = xp.zeros(2 * size - 1)
        for degree, row in enumerate(cast(Array, products)):
            coefficients[degree : degree + size] += row / 2
        return coefficients * self.upload(reach ** -np.arange(2.0 * size - 1))

    @cached_property
    def chunks(self) -> list[tuple[Array, Array]]:
        """The indices and values, on the device."""
        tensor, place = self._tensor, np.asarray if self.xp is np else self.upload
        parts = (slice(first, first + _CHUNK) for first in range(0, tensor.nnz, _CHUNK))
        return [(place(tensor.indices[part]), place(tensor.values[part])) for part in parts]

    @cached_property
    def _nonzeros(self) -> SparseKernels | None:
        """For a loss that ignores zeros. A process's slab may hold nothing else."""
        if (nonzeros := nonzeros_of(self._tensor)).nnz == self._tensor.nnz:
            return self._inner
        return self._opener(nonzeros, self._rank) if nonzeros.nnz else None

    @np.errstate(all="ignore")
    def _custom_loss(self, factors: Factors, loss: Loss) -> tuple[Scalar, Array]:
        total, gradient, limit = 0.0, 0, ratio_limit(self.dtype)
        for indices, x in self.chunks:
            m = self.model_values(factors, indices).astype(np.float64, copy=False)
            total = total + loss_at(loss, loss.value, x, m).sum()
            slopes = loss_at(loss, loss.derivative, x, m).clip(-limit, limit)
            gradient = gradient + self.sampled_mttkrp(factors, indices, slopes)
        check_custom_gradient(self.xp, gradient, lambda: total)
        return total, gradient


class _CustomGaussNewton:
    @np.errstate(all="ignore")
    def __init__(self, kernels: Listed, factors: Factors, loss: Loss) -> None:
        self._kernels, self._factors, self._chunks = kernels, list(factors), []
        for indices, x in kernels.chunks:
            m = kernels.model_values(factors, indices).astype(np.float64, copy=False)
            weights = loss_at(loss, loss.curvature, x, m).clip(0, ratio_limit(kernels.dtype))
            if not (weights >= 0).all():
                raise InputError("The custom loss's curvature gave NaN at a model where its value is finite.")
            self._chunks.append((indices, weights))

    def product(self, direction: Array) -> Array:
        kernels, factors, image = self._kernels, self._factors, 0
        blocks = list(enumerate(unstack(direction, list(map(len, factors)))))
        for indices, weights in self._chunks:
            slopes = sum(kernels.model_values([*factors[:n], own, *factors[n + 1 :]], indices) for n, own in blocks)
            image = image + kernels.sampled_mttkrp(factors, indices, weights * slopes)
        return image

    def diagonal(self) -> Array:
        squares = [factor * factor for factor in self._factors]
        return sum(self._kernels.sampled_mttkrp(squares, *chunk).astype(np.float64) for chunk in self._chunks)


class Masked(Wrapper):
    """The kernels of the `whole` tensor with zeros in its missing cells, and those of these `holes`.

    A mode along which the mask doesn't change may have length 1 in the holes. That is right for Σ m alone.
    """

    def __init__(self, whole: Kernels, holes: Listed, lengths: tuple[int, ...]) -> None:
        super().__init__(whole)
        self.whole, self.holes, self._lengths = whole, holes, lengths
        self.model_values, self.sampled_mttkrp = whole.model_values, whole.sampled_mttkrp
        self.solve_rows = whole.solve_rows

    def at_rank(self, rank: int) -> "Masked":
        return Masked(self.whole.at_rank(rank), self.holes.at_rank(rank), self._lengths)

    def folded(self, factors: Factors) -> list[Array]:
        """For the holes: in a mode of length 1, the sum of the rows."""
        pairs = zip(factors, self._lengths, strict=True)
        return [f if len(f) == length else self.column_sums(f)[None].astype(f.dtype) for f, length in pairs]

    def residuals(self, loss: Loss, repeated: bool) -> Callable[[Factors], Scalar]:
        whole, holes = self.whole.residuals(loss, repeated), self.holes.residuals(loss, repeated)
        return lambda factors: bounded_total(loss, float(whole(factors) - holes(self.folded(factors))))


def for_observed_cells(data: TensorData, kernels: Any, rank: int, threads: int | None) -> Any:
    """From the kernels that were opened on `data.stored`."""

    def opener(tensor: SparseTensor, rank: int) -> SparseKernels:
        return open_kernels(tensor, rank, kernels.device, kernels.dtype, threads)

    if isinstance(data, MaskedData):
        return Masked(kernels, Listed(data.holes, opener(data.holes, rank), rank, opener), data.holes.shape)
    return Listed(data.local, kernels, rank, opener) if data.local and data.unlisted == "missing" else kernels
