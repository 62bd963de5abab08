"""The kernel protocol, as sequences of passes over a layout."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import groupby

import numpy as np
from numpy.typing import DTypeLike

from gpucp.backends.cpu import row_launches
from gpucp.backends.cpu.device import CpuDevice
from gpucp.backends.cpu.layout import Layout, Plan, Side
from gpucp.backends.cpu.line_launches import LinePass
from gpucp.backends.cpu.planning import make_plan
from gpucp.backends.cpu.sampler import CpuSampler
from gpucp.backends.cpu.signatures import compiled
from gpucp.backends.cpu.threads import in_background
from gpucp.backends.cpu.updates import Factor, Schedule
from gpucp.backends.cpu.workspace import NO_TARGETS, Workspace
from gpucp.backends.dense.residuals import CellPasses
from gpucp.backends.host import HostDevice
from gpucp.backends.protocols import Array, Factors, Scalar
from gpucp.losses import Loss
from gpucp.tensor import SparseTensor


class CpuKernels(CpuDevice, CellPasses):
    work: Workspace

    def __init__(
        self, tensor: SparseTensor, rank: int, dtype: DTypeLike, threads: int, plan: Plan | None = None
    ) -> None:
        HostDevice.__init__(self, dtype)  # Its pool has the layout's tables too.
        plan = plan or make_plan(tensor, rank, self.dtype, threads)
        make_layout = partial(tensor._device_copy, "cpu", plan, partial(Layout, tensor, plan))
        # NumPy sorts without the GIL, so where there is work for two threads the kernels load meanwhile.
        made = in_background(make_layout) if plan.parts > 1 else make_layout
        compiled(plan.precision)
        self.layout: Layout = made()
        self.work = Workspace(self.layout, rank, plan.precision, max(threads, plan.parts))
        self.tensor = tensor

    @cached_property
    def wide_work(self) -> Workspace:
        """A float64 workspace, for sums of squares."""
        work = self.work
        return work if work.precision == np.float64 else Workspace(self.layout, work.rank, "float64", work.threads)

    @cached_property
    def tangents(self) -> Array:
        return self.work.new_pool()

    @cached_property
    def _line(self) -> LinePass:
        return LinePass(self.work)

    def at_rank(self, rank: int) -> "CpuKernels":
        return CpuKernels(self.tensor, rank, self.dtype, self.work.threads, self.layout.plan)

    def mttkrp_sweep(self, factors: Factors, modes: Sequence[int]) -> Iterator[Array]:
        work = self.work
        work.put_all(work.pool, factors)
        stale = list(self.layout.sides)
        for side, consecutive in groupby(modes, self.layout.side_of):
            run = list(consecutive)
            work.fill_tables(work.pool, [other for other in stale if other is not side])
            stale = [side]
            # The sums per tuple don't involve the group's own factors, so one pass serves the whole run.
            shared = side.table if len(run) > 1 else None
            work.tensor_pass(side, to_tuples=shared is not None)
            for mode in run:
                position = side.modes.index(mode)
                if shared:
                    work.contract_pass(shared, position)
                yield self._narrowed(work.collect((shared or side).outputs, position))
                work.put(work.pool, mode, factors[mode])

    def updates(self, factors: Factors, mode: int) -> "CpuUpdates":
        self._load(factors, self.layout.side_of(mode))
        return CpuUpdates(self, mode)

    def log_ratio(self, factors: Factors) -> Scalar:
        work = self.work
        self._load(factors, work.lead)
        return work.poisson_pass(work.lead, work.pool, NO_TARGETS, with_log=True)

    def log_ratio_and_phi(self, factors: Factors) -> tuple[Scalar, Array]:
        work = self.work
        self._load(factors, None)
        total = work.poisson_pass(
            work.lead, work.pool, work.lead.outputs.targets, with_log=True, ratios=work.per_nonzero
        )
        return total, self._narrowed(work.finish_all_modes(work.per_nonzero, work.pool))

    def loss_and_gradient(self, factors: Factors, loss: Loss) -> tuple[Scalar, Array]:
        work = self.work
        self._load(factors, None)
        total = work.loss_pass(loss, work.pool, work.per_nonzero, work.lead.outputs.targets)
        return total, self._narrowed(work.finish_all_modes(work.per_nonzero, work.pool))

    def gauss_newton(self, factors: Factors, loss: Loss | None = None) -> "CpuGaussNewton":
        return CpuGaussNewton(self, factors, loss)

    def line_polynomial(self, factors: Factors, direction: Array) -> Array:
        self.work.put_all(self.work.pool, factors)
        self.work.put_stacked(self.tangents, direction)
        return self._line.coefficients(self.tangents)

    def row_sums(self, factors: Factors, mode: int, power: int = 0) -> Array:
        work, side = self.work, self.layout.side_of(mode)
        self._load(factors, side)
        self.by_rows(lambda out, x: np.copyto(out, x**power), work.per_nonzero, side.values)
        work.own_order_pass(side, work.per_nonzero, side.outputs.targets.only(position := side.modes.index(mode)))
        return self._narrowed(work.collect(side.outputs, position))

    def row_problems(self, factors: Factors, mode: int) -> row_launches.CpuRowProblems:
        tensor, layout, wide = self.tensor, self.layout, self.wide_work
        order = tensor._device_copy(f"cpu mode {mode}", None, lambda: row_launches.ModeOrder(tensor, layout, mode))
        wide.put_all(wide.pool, factors)
        return row_launches.CpuRowProblems(wide, order)

    def sampler(self) -> CpuSampler:
        return CpuSampler(self, self.tensor, self.work.rank, self.work.threads)

    def _load(self, factors: Factors, traversed: Side | None) -> None:
        """Fill the shared pool. The group being traversed makes its rows as it goes, and needs no table."""
        self.work.put_all(self.work.pool, factors)
        self.work.fill_tables(self.work.pool, [side for side in self.layout.sides if side is not traversed])


class CpuUpdates:
    def __init__(self, kernels: CpuKernels, mode: int) -> None:
        self._kernels, self._work, self._side = kernels, kernels.work, kernels.layout.side_of(mode)
        self._position = self._side.modes.index(mode)
        rows = self._work.rows_of(self._work.pool, mode)
        self._factor = Factor(rows, self._work.rank, self._side.outputs.sources[self._position])

    def run(self, steps: int, tolerance: float = 0.0, unit: float = 1.0) -> int:
        schedule = Schedule(steps, float(tolerance), float(unit), np.zeros(steps, np.bool_))
        return self._work.update_pass(self._side, self._position, self._factor, schedule)

    def factor(self) -> Array:
        rows = self._factor.rows[:, : self._work.rank]
        out = self._work.new_result(len(rows))
        self._kernels.by_rows(np.copyto, out, rows)
        return self._kernels._narrowed(out)

    def phi(self) -> Array:
        return self._kernels._narrowed(self._work.collect(self._side.outputs, self._position))

    def phi_at(self, factor: Array) -> Array:
        work = self._work
        work.put(work.pool, self._side.modes[self._position], factor)
        work.poisson_pass(self._side, work.pool, self._side.outputs.targets.only(self._position))
        return self.phi()


class CpuGaussNewton:
    """Keeps the factors and one number per nonzero, √f″, and recomputes the rest in each product."""

    def __init__(self, kernels: CpuKernels, factors: Factors, loss: Loss | None) -> None:
        self._kernels = kernels
        work = self._work = kernels.work
        self._pool = work.new_pool()
        work.put_all(self._pool, factors)
        work.fill_tables(self._pool, work.layout.sides)
        self._roots = work.zeros(len(work.per_nonzero))
        if loss is not None:
            work.loss_pass(loss, self._pool, self._roots, NO_TARGETS)
            return
        work.poisson_pass(work.lead, self._pool, NO_TARGETS, ratios=self._roots)
        real = slice(work.layout.nnz)
        kernels.by_rows(
            lambda roots, x: np.copyto(roots, roots / np.sqrt(x)), self._roots[real], work.lead.values[real]
        )

    def product(self, direction: Array) -> Array:
        work = self._work
        work.gauss_newton_pass(self._roots, self._pool, self._tangents(direction), work.lead.outputs.targets)
        return self._kernels._narrowed(work.finish_all_modes(work.per_nonzero, self._pool))

    def quadratic(self, direction: Array) -> Scalar:
        return self._work.gauss_newton_pass(self._roots, self._pool, self._tangents(direction), NO_TARGETS)

    def diagonal(self) -> Array:
        wide = self._kernels.wide_work
        self._kernels.by_rows(_put_squares, wide.pool[:, : wide.rank], self._pool[:, : wide.rank])
        self._kernels.by_rows(_put_squares, wide.per_nonzero, self._roots)
        wide.mttkrp_pass(wide.lead, wide.per_nonzero, wide.pool)
        return wide.finish_all_modes(wide.per_nonzero, wide.pool)

    def _tangents(self, direction: Array) -> Array:
        work, tangents = self._work, self._work.pool  # The point has a pool of its own, so the shared one is free.
        work.put_stacked(tangents, direction)
        work.fill_tangent_tables(self._pool, tangents, work.layout.sides[1:])
        return tangents


def _put_squares(out: Array, numbers: Array) -> None:
    np.square(numbers, out=out, dtype=np.float64)
