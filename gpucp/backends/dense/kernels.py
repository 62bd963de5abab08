"""The kernels for a dense array, which stays as it is."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from gpucp.backends.cell_losses import bounded_total, summed_loss
from gpucp.backends.dense.cells import KhatriRao
from gpucp.backends.protocols import Device, Factors, Scalar, Wrapper, product
from gpucp.backends.sampling.sampler import Sampler
from gpucp.losses import Loss
from gpucp.tensor import DenseData
from gpucp.tensor.dense import slabs


class ArrayDevice(Device, Protocol):
    def array_sampler(self, data: DenseData) -> Sampler: ...


class DenseKernels(Wrapper):
    """Of the capabilities, they have only sampling."""

    def __init__(self, data: DenseData, device: ArrayDevice) -> None:
        super().__init__(device)
        self.model_values, self.sampled_mttkrp = device.model_values, device.sampled_mttkrp
        self.solve_rows, self._data, self._device = device.solve_rows, data, device
        self._sampler = device.array_sampler(data)

    def at_rank(self, rank: int) -> "DenseKernels":
        return DenseKernels(self._data, self._device.at_rank(rank))

    def sampler(self) -> Sampler:
        return self._sampler

    def residuals(self, loss: Loss, repeated: bool) -> Callable[[Factors], Scalar]:
        return partial(self._over_all_cells, loss)

    @np.errstate(all="ignore")
    def _over_all_cells(self, loss: Loss, factors: Factors) -> Scalar:
        total, after = 0.0, None
        for slab in slabs(self._data.shape, self.tile_cells):
            if after is None:
                after = KhatriRao([self.xp.ones((1, factors[0].shape[1])), *factors[len(slab) :]]).table.T
            m = product([factor[index] for factor, index in zip(factors, slab, strict=False)]) @ after
            x = self._sampler.array[slab].astype(np.float64).reshape(*m.shape)
            total = total + summed_loss(self.xp, loss, x, m)
        return bounded_total(loss, float(total))
