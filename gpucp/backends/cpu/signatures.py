"""The compiled kernels of one precision."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numba
from numba import types

from gpucp.backends.cpu import descent, draws, line_polynomial, losses, mirroring, passes, row_systems, updates
from gpucp.backends.cpu.compiling import compile_kernel
from gpucp.backends.cpu.inversion import invert
from gpucp.backends.cpu.layout import SortedCoo, Sources, Targets
from gpucp.backends.cpu.sampled_mttkrp import sampled_pass
from gpucp.backends.sampling.sampler import Descent
from gpucp.backends.sampling.strata import FibreLists, Fibres, Strata

_SIZE, _SIZES, _COORDS = types.int64, types.int64[::1], types.uint32[:, ::1]


def _record(cls: type, *fields: Any) -> Any:
    return types.BaseTuple.from_types(fields, cls)


_SORTED = _record(SortedCoo, _SIZE, _SIZES, _COORDS, _SIZE, _SIZES, types.uint16[::1], _COORDS)
_TARGETS = _record(Targets, types.uint32[:, :, ::1], _COORDS, types.int64[:, ::1])
_SOURCES = _record(Sources, _SIZES, types.uint32[::1])

# Of the sampling kernels, which exist in float64 alone.
_REAL, _VECTOR, _MATRIX, _STACK = types.float64, types.float64[::1], types.float64[:, ::1], types.float64[:, :, ::1]
_TABLE, _UNITS = types.int64[:, ::1], types.int32[:, ::1]
_INDICES, _VALUES = _UNITS.copy(readonly=True), _VECTOR.copy(readonly=True)
_SOURCE = _record(draws.Source, _SIZES, _INDICES, _VALUES, _SIZES, _SIZE, _SIZES, _SIZE)
_FIBRES = _record(Fibres, _SIZE, types.uint32[::1], types.uint32[::1])
_STRATA = _record(Strata, _SIZE, _REAL, _SIZE, _REAL, _SIZE)


class Compiled:
    """The kernels that nearly all fits need are loaded at once, and the others on first use."""

    def __init__(self, precision: str) -> None:
        self._precision, self._real = precision, getattr(numba, precision)
        real, kernel, numbers = self._real, self._kernel, types.uint32[::1]
        vector, matrix, scratch = real[::1], real[:, ::1], real[:, :, ::1]
        coo, targets = _SORTED, _TARGETS
        self.mttkrp = kernel(passes.mttkrp_pass, _SIZE, coo, vector, numbers, matrix, scratch, targets, matrix)
        self.contract = kernel(passes.contract_pass, _SIZE, _SIZES, matrix, matrix, targets, matrix)
        self.fill_table = kernel(passes.fill_table, _SIZE, _SIZE, _COORDS, matrix, matrix)
        self.collect = kernel(passes.collect, _SIZE, _SIZE, _SOURCES, matrix, matrix)
        self.normalise = kernel(passes.normalise, _SIZE, _SIZE, matrix, vector, matrix.copy(readonly=True), real)

    @cached_property
    def invert(self) -> Callable[..., Any]:
        signature = _MATRIX.copy(readonly=True), _STACK, _REAL, _MATRIX
        return compile_kernel(invert, signature, "float64")

    @cached_property
    def poisson(self) -> Callable[..., Any]:
        vector, matrix, scratch = self._real[::1], self._real[:, ::1], self._real[:, :, ::1]
        options = self._real, types.boolean, vector
        return self._kernel(passes.poisson_pass, _SIZE, _SORTED, vector, matrix, scratch, *options, _TARGETS, matrix)

    @cached_property
    def update(self) -> Callable[..., Any]:
        vector, matrix, scratch = self._real[::1], self._real[:, ::1], self._real[:, :, ::1]
        factor = _record(updates.Factor, matrix, _SIZE, _SOURCES)
        schedule = _record(updates.Schedule, _SIZE, _REAL, _REAL, types.boolean[::1])
        phi = _SORTED, vector, matrix, scratch, self._real, _TARGETS, matrix
        return self._kernel(updates.update_pass, _SIZE, _TABLE, *phi, factor, schedule)

    @cached_property
    def gauss_newton(self) -> Callable[..., Any]:
        vector, matrix, scratch = self._real[::1], self._real[:, ::1], self._real[:, :, ::1]
        arguments = _SORTED, vector, matrix, matrix, scratch, vector, _TARGETS, matrix
        return self._kernel(passes.gauss_newton_pass, _SIZE, *arguments)

    @cached_property
    def fill_tangent_table(self) -> Callable[..., Any]:
        matrix = self._real[:, ::1]
        return self._kernel(passes.fill_tangent_table, _SIZE, _SIZE, _COORDS, _SIZE, matrix, matrix)

    @cached_property
    def sampled(self) -> Callable[..., Any]:
        vector, matrix = self._real[::1], self._real[:, ::1]
        return self._kernel(sampled_pass, _SIZE, _SIZE, _COORDS, vector, matrix, _SIZES, matrix)

    @cached_property
    def loss(self) -> Callable[..., Any]:
        vector, matrix, scratch = self._real[::1], self._real[:, ::1], self._real[:, :, ::1]
        loss = _SIZE, types.float64, types.float64
        return self._kernel(losses.loss_pass, _SIZE, _SORTED, vector, matrix, scratch, *loss, vector, _TARGETS, matrix)

    @cached_property
    def polynomial(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        vector, matrix, scratch = self._real[::1], self._real[:, ::1], self._real[:, :, ::1]
        pools, totals = (matrix, matrix, matrix), types.float64[:, ::1]
        return (
            self._kernel(line_polynomial.fill_wide_table, _SIZE, _SIZE, _COORDS, *pools),
            self._kernel(line_polynomial.polynomial_pass, _SIZE, _SORTED, vector, *pools, _SIZE, scratch, totals),
        )

    @cached_property
    def row_loss(self) -> Callable[..., Any]:
        return self._row_kernel(row_systems.row_loss_pass)

    @cached_property
    def hessians(self) -> Callable[..., Any]:
        return self._row_kernel(row_systems.hessian_pass)

    @cached_property
    def cholesky(self) -> Callable[..., Any]:
        real, vector, matrix, flag = self._real, self._real[::1], self._real[:, ::1], types.boolean
        systems = real[:, :, ::1], matrix, flag[:, ::1], vector, real
        return self._kernel(row_systems.cholesky_pass, _SIZE, _SIZE, *systems, vector, _SIZES, matrix, flag[::1])

    @cached_property
    def fill_sieve(self) -> Callable[..., Any]:
        return self._kernel(draws.fill_sieve, _INDICES, _SIZES)

    @cached_property
    def draw(self) -> Callable[..., Any]:
        scratch, sample = (types.int32[::1], _SIZES), (_UNITS, _VECTOR, _VECTOR)
        return self._kernel(draws.draw_pass, _SOURCE, _FIBRES, _STRATA, _SIZE, *scratch, *sample)

    @cached_property
    def descent(self) -> Callable[..., Any]:
        plan = _record(descent.Estimate, _SIZE, _REAL, _STRATA, types.boolean)
        rule = _record(Descent, _REAL, _REAL, _REAL, types.boolean, _REAL, _REAL, _REAL)
        buffers = _record(descent.Buffers, *[_MATRIX] * 4, _STACK, _STACK, _MATRIX, _UNITS, _TABLE, _MATRIX, _MATRIX)
        return self._kernel(descent.descent_pass, _SIZE, _TABLE, _SOURCE, _FIBRES, plan, rule, _VECTOR, _SIZES, buffers)

    @cached_property
    def mirror(self) -> Callable[..., Any]:
        plans = _record(FibreLists, _COORDS, _COORDS, _SIZES), _MATRIX, _MATRIX
        scratch = _UNITS, _TABLE, _TABLE, _COORDS, types.uint16[:, ::1], _MATRIX, _STACK
        buffers = _record(mirroring.Buffers, *[_MATRIX] * 3, _SIZE, _MATRIX, _MATRIX, *scratch)
        return self._kernel(mirroring.mirror_pass, _SIZE, _TABLE, _SOURCE, *plans, _SIZES, _VECTOR, _SIZES, buffers)

    def _row_kernel(self, function: Callable[..., Any]) -> Callable[..., Any]:
        vector, matrix = self._real[::1], self._real[:, ::1]
        rows = _record(row_systems.RowList, _COORDS, vector, _SIZES, _SIZES, matrix, matrix, self._real)
        return self._kernel(function, _SIZE, _SIZE, rows, matrix, vector, matrix)

    def _kernel(self, function: Callable[..., Any], *signature: Any) -> Callable[..., Any]:
        return compile_kernel(function, signature, self._precision)


_libraries: dict[str, Compiled] = {}


def any_loaded() -> bool:
    return bool(_libraries)


def compiled(precision: str) -> Compiled:
    if precision not in _libraries:
        _libraries[precision] = Compiled(precision)
    return _libraries[precision]
