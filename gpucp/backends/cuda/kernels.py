"""The kernel protocol, as launches on the current card and stream."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from gpucp.backends.cuda import row_systems
from gpucp.backends.cuda.device import CudaDevice
from gpucp.backends.cuda.sampler import CudaSampler
from gpucp.backends.cuda.updates import CudaUpdates
from gpucp.backends.cuda.workspace import Workspace
from gpucp.backends.dense.residuals import CellPasses
from gpucp.backends.precision import narrowed
from gpucp.backends.protocols import Array, Factors, Scalar, unstack
from gpucp.losses import Loss
from gpucp.tensor import SparseTensor


class CudaKernels(CudaDevice[Workspace], CellPasses):
    @property
    def tensor(self) -> SparseTensor:
        return self.work.tensor

    @cached_property
    def _tangents(self) -> Array:
        return self.work.new_pool()

    def padded(self, direction: Array) -> Array:
        """Laid out as the pool, until the next call."""
        self._tangents[:, : self.work.rank] = direction
        return self._tangents

    def mttkrp_sweep(self, factors: Factors, modes: Sequence[int]) -> Iterator[Array]:
        work = self._loaded(factors)
        for mode in modes:
            sums = work.sum_rows("mttkrp", mode, work.new_sums(mode), weights=work.values, pool=work.pool)
            yield narrowed(sums, self.dtype)
            work.put(work.pool, mode, factors[mode])

    def updates(self, factors: Factors, mode: int) -> CudaUpdates:
        return CudaUpdates(self._loaded(factors), mode, self.dtype, self.sync_interval)

    def log_ratio(self, factors: Factors) -> Scalar:
        work = self._loaded(factors)
        work.walk("poisson_loss", values=work.values, pool=work.pool, limit=work.limit, totals=work.totals)
        return work.total()

    def log_ratio_and_phi(self, factors: Factors) -> tuple[Scalar, Array]:
        work = self._loaded(factors)
        arguments = {"values": work.values, "limit": work.limit, "totals": work.totals, "ratios": work.per_nonzero}
        stacked = work.sum_all_modes("poisson_loss_gradient", work.pool, **arguments)
        return work.total(), narrowed(stacked, self.dtype)

    def loss_and_gradient(self, factors: Factors, loss: Loss) -> tuple[Scalar, Array]:
        work = self._loaded(factors)
        work.walk_loss("loss_derivatives", loss, pool=work.pool, totals=work.totals, derivatives=work.per_nonzero)
        return work.total(), narrowed(work.sum_all_modes("mttkrp", work.pool, weights=work.per_nonzero), self.dtype)

    def gauss_newton(self, factors: Factors, loss: Loss | None = None) -> "CudaGaussNewton":
        return CudaGaussNewton(self, factors, loss)

    def line_polynomial(self, factors: Factors, direction: Array) -> Array:
        work = self._loaded(factors)
        totals = self.xp.empty((len(factors) + 1, len(work.totals)), np.float64)
        work.walk("line_polynomial", values=work.values, pool=work.pool, tangents=self.padded(direction), totals=totals)
        return totals.sum(axis=1)

    def row_problems(self, factors: Factors, mode: int) -> row_systems.CudaRowProblems:
        return row_systems.CudaRowProblems(self._loaded(factors), mode)

    def sampler(self) -> CudaSampler:
        return CudaSampler(self, self.tensor, self.work)


class CudaGaussNewton:
    """Keeps the factors and one number per nonzero, √f″, and recomputes the rest in each product."""

    def __init__(self, kernels: CudaKernels, factors: Factors, loss: Loss | None) -> None:
        self._kernels = kernels
        work = self._work = kernels.work
        pool, roots = work.new_pool(), kernels.xp.empty(len(work.values), work.precision)
        work.put_all(pool, factors)
        if loss is None:
            work.walk("gauss_newton_roots", values=work.values, pool=pool, limit=work.limit, roots=roots)
        else:
            work.walk_loss("loss_roots", loss, pool=pool, roots=roots)
        self._point = {"pool": pool, "roots": roots}

    def product(self, direction: Array) -> Array:
        work, tangents = self._work, self._kernels.padded(direction)
        stacked = work.sum_all_modes("gauss_newton_product", **self._point, tangents=tangents, weights=work.per_nonzero)
        return narrowed(stacked, self._kernels.dtype)

    def quadratic(self, direction: Array) -> Scalar:
        work = self._work
        work.walk("gauss_newton_quadratic", **self._point, tangents=self._kernels.padded(direction), totals=work.totals)
        return work.total()

    def diagonal(self) -> Array:
        stacked = self._work.new_sums(dtype=np.float64)
        for mode, block in enumerate(unstack(stacked, self._work.shape)):
            self._work.sum_rows("gauss_newton_diagonal", mode, block, **self._point)
        return stacked
