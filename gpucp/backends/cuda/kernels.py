"""The kernel protocol, as launches on the current GPU and stream."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from gpucp.backends.cuda import row_systems
from gpucp.backends.cuda.device import CudaDevice
from gpucp.backends.cuda.sampler import CudaSampler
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

    def updates(self, factors: Factors, mode: int) -> "CudaUpdates":
        return CudaUpdates(self._loaded(factors), mode, self.dtype, self.sync_interval)

    def log_ratio(self, factors: Factors) -> Scalar:
        work = self._loaded(factors)
        work.plain_pass("poisson_loss", values=work.values, pool=work.pool, limit=work.limit, totals=work.totals)
        return work.total()

    def log_ratio_and_phi(self, factors: Factors) -> tuple[Scalar, Array]:
        work = self._loaded(factors)
        arguments = {"values": work.values, "limit": work.limit, "totals": work.totals, "ratios": work.per_nonzero}
        stacked = work.sum_all_modes("poisson_loss_gradient", work.pool, **arguments)
        return work.total(), narrowed(stacked, self.dtype)

    def loss_and_gradient(self, factors: Factors, loss: Loss) -> tuple[Scalar, Array]:
        work = self._loaded(factors)
        work.loss_pass("loss_derivatives", loss, pool=work.pool, totals=work.totals, derivatives=work.per_nonzero)
        return work.total(), narrowed(work.sum_all_modes("mttkrp", work.pool, weights=work.per_nonzero), self.dtype)

    def gauss_newton(self, factors: Factors, loss: Loss | None = None) -> "CudaGaussNewton":
        return CudaGaussNewton(self, factors, loss)

    def line_polynomial(self, factors: Factors, direction: Array) -> Array:
        work = self._loaded(factors)
        totals = self.xp.empty((len(factors) + 1, len(work.totals)), np.float64)
        work.plain_pass(
            "line_polynomial", values=work.values, pool=work.pool, tangents=self.padded(direction), totals=totals
        )
        return totals.sum(axis=1)

    def row_sums(self, factors: Factors, mode: int, power: int = 0) -> Array:
        work = self._loaded(factors)
        weights = self.xp.power(work.values, power, out=work.per_nonzero)
        return narrowed(work.sum_rows("mttkrp", mode, work.new_sums(mode), weights=weights, pool=work.pool), self.dtype)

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
            work.plain_pass("gauss_newton_roots", values=work.values, pool=pool, limit=work.limit, roots=roots)
        else:
            work.loss_pass("loss_roots", loss, pool=pool, roots=roots)
        self._point = {"pool": pool, "roots": roots}

    def product(self, direction: Array) -> Array:
        work, tangents = self._work, self._kernels.padded(direction)
        stacked = work.sum_all_modes("gauss_newton_product", **self._point, tangents=tangents, weights=work.per_nonzero)
        return narrowed(stacked, self._kernels.dtype)

    def quadratic(self, direction: Array) -> Scalar:
        work = self._work
        work.plain_pass(
            "gauss_newton_quadratic", **self._point, tangents=self._kernels.padded(direction), totals=work.totals
        )
        return work.total()

    def diagonal(self) -> Array:
        stacked = self._work.new_sums(dtype=np.float64)
        for mode, block in enumerate(unstack(stacked, self._work.shape)):
            self._work.sum_rows("gauss_newton_diagonal", mode, block, **self._point)
        return stacked


class CudaUpdates:
    """The KKT test's verdict stays on the GPU, where it holds back the product. The host asks every few steps."""

    def __init__(self, work: Workspace, mode: int, dtype: np.dtype[np.floating], sync_interval: int) -> None:
        self._work, self._mode, self._dtype, self._sync_interval = work, mode, dtype, sync_interval
        self._rows = work.pool[work.offsets[mode] : work.offsets[mode + 1]]
        self._next = work.new_sums(mode)
        self._phi = work.cupy.empty(self._next.shape, work.precision)

    def run(self, steps: int, tolerance: float = 0.0, unit: float = 1.0) -> int:
        work, made = self._work, 0
        violations = work.cupy.zeros(steps, np.float32) if tolerance else None
        for step in range(1, steps + 1):
            self._phi, self._next = self._next, self._phi
            self._take_phi()
            both = {"rows": self._rows, "phi": self._phi}
            violated = None if violations is None else violations[step - 1 : step]
            if violated is not None:
                work.by_entries("test_kkt", self._phi, **both, unit=unit, tolerance=tolerance, violated=violated)
            work.by_entries("multiply_by_phi", self._phi, **both, violated=violated, next=self._next)
            if violations is None:
                made = step
            elif (step == steps or step % self._sync_interval == 0) and (made := int((violations > 0).sum())) < step:
                break
        return made

    def factor(self) -> Array:
        return narrowed(self._rows[:, : self._work.rank].copy(), self._dtype)

    def phi(self) -> Array:
        return narrowed(self._phi.copy(), self._dtype)

    def phi_at(self, factor: Array) -> Array:
        self._rows[:, : self._work.rank], self._phi[...] = factor, 0
        self._take_phi()
        return self.phi()

    def _take_phi(self) -> None:
        work = self._work
        work.sum_rows("poisson_phi", self._mode, self._phi, values=work.values, pool=work.pool, limit=work.limit)
