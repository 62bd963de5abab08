"""The kernels for a dense array, which stays as it is."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpucp.backends.cell_losses import bounded_total, summed_loss
from gpucp.backends.dense.cells import KhatriRao
from gpucp.backends.dense.contraction import ArrayDevice, threads_for
from gpucp.backends.dense.routes import room_for
from gpucp.backends.dense.tree import DimensionTree
from gpucp.backends.precision import narrowed, working_precision
from gpucp.backends.protocols import Array, Factors, Scalar, Wrapper, product, unstack
from gpucp.backends.sampling.sampler import Sampler
from gpucp.base import traced
from gpucp.losses import Custom, Loss
from gpucp.tensor import DenseData
from gpucp.tensor.dense import Slab, slab_cells, slabs


def product_precision(data: DenseData, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Of the passes over the array. They only multiply and add, so no value is too small beside the largest."""
    return dtype if 1e-9 < np.abs(data.extremes.values).max(initial=0) < 1e12 else np.dtype(np.float64)


class _Shared:
    """What the kernels of all ranks have in common."""

    def __init__(self, data: DenseData, device: ArrayDevice) -> None:
        self.precision, self.turn = product_precision(data, device.dtype), 0
        self.data = data.held_in(device.placed(data.array, self.precision))
        room = room_for(data.array.nbytes, self.precision.itemsize)
        self.tree = DimensionTree(device, self.data, self.precision, room)


class DenseKernels(Wrapper):
    """Of the capabilities, they have the MTTKRP and sampling."""

    def __init__(self, data: DenseData, device: ArrayDevice, shared: _Shared | None = None) -> None:
        super().__init__(device)
        self.model_values, self.sampled_mttkrp = device.model_values, device.sampled_mttkrp
        self.solve_rows, self._given, self._device = device.solve_rows, data, device
        self._shared, self.threads = shared or _Shared(data, device), device.threads

    def at_rank(self, rank: int) -> "DenseKernels":
        return DenseKernels(self._given, self._device.at_rank(rank), self._shared)

    def begin_iteration(self, number: int) -> None:
        """Sweeps take turns among a few trees, so that each can share a pass with the one before.

        The trees round differently. As the fit says whose turn it is, one that is resumed repeats to the last bit.
        """
        self._shared.turn = number

    def mttkrp_sweep(self, factors: Factors, modes: Sequence[int]) -> Iterator[Array]:
        return (narrowed(own, self.dtype) for own in self._shared.tree.sweep(factors, modes, self._shared.turn))

    @traced("kernel", "line_polynomial")
    def line_polynomial(self, factors: Factors, direction: Array) -> Array:
        return self._shared.tree.line_polynomial(factors, unstack(direction, self._given.shape))

    def sampler(self) -> Sampler:
        return self._sampler

    @cached_property
    def _sampler(self) -> Sampler:
        data, precision = self._shared.data, np.dtype(working_precision(self._given, self.dtype))
        if precision != self._shared.precision and data.array.dtype != self._given.array.dtype:
            data = data.held_in(self._device.placed(self._given.array, precision))  # The first copy lost faint values.
        return self._device.array_sampler(data)

    def residuals(self, loss: Loss, repeated: bool) -> Callable[[Factors], Scalar]:
        return partial(self._over_all_cells, loss)

    @np.errstate(all="ignore")
    def _over_all_cells(self, loss: Loss, factors: Factors) -> Scalar:
        data = self._sampler.data if "_sampler" in vars(self) else self._shared.data
        assert isinstance(data, DenseData)
        stored, factors = data.array.transpose(data.modes), [factors[mode] for mode in data.modes]
        pieces = list(slabs(stored.shape, slab_cells(data.cells, self.tile_cells)))
        after = KhatriRao([self.xp.ones((1, factors[0].shape[1])), *factors[len(pieces[0]) :]]).table.T

        def summed(slab: Slab) -> Scalar:
            m = product([factor[index] for factor, index in zip(factors, slab, strict=False)]) @ after
            return summed_loss(self.xp, loss, stored[slab].astype(np.float64).reshape(*m.shape), m)

        threads = 1 if isinstance(loss, Custom) else threads_for(data.cells, self.threads)
        return bounded_total(loss, float(sum(self._device.in_parallel(summed, pieces, threads))))
