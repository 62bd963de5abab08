"""The sampling kernels, as launches. They work in float64 whatever the fit's type."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.cpu import descent, mirroring
from gpucp.backends.cpu.draws import BATCH, KINDS, Source
from gpucp.backends.cpu.planning import padded_width
from gpucp.backends.cpu.signatures import compiled
from gpucp.backends.cpu.spin_barrier import new_board
from gpucp.backends.cpu.threads import even_cuts, run_together
from gpucp.backends.cpu.workspace import aligned_zeros
from gpucp.backends.protocols import Array, Device, unstack
from gpucp.backends.sampling import sampler
from gpucp.backends.sampling.sampler import Descent, Gradient, MirrorMemory, MirrorPlan, Moments, Sample
from gpucp.backends.sampling.strata import AS_ZERO, CELLS, FibreLists, Fibres, Strata
from gpucp.losses import Custom, kernel_code
from gpucp.tensor import DenseData, SparseTensor

_LINES_PER_THREAD = 8000  # Of a step. With less work, handing rows from core to core costs more than it saves.
_LINES_PER_CALL = 10**8  # Some tenths of a second, since Ctrl-C waits for a call to end.
_SIEVE_BITS = 16  # Per nonzero, at least.

_NONE = np.empty(0, np.uint32)
_CELLS = Fibres(CELLS, _NONE, _NONE)


class CpuSampler(sampler.Sampler):
    def __init__(self, kernels: Device, data: SparseTensor | DenseData, rank: int, threads: int) -> None:
        super().__init__(kernels, data)
        self._rank, self._width, self._threads = rank, padded_width(rank, np.float64), threads
        self._code, self._order = compiled("float64"), len(self.shape)
        offsets, sieve = np.array(list(accumulate(self.shape, initial=0))), np.zeros(1, np.int64)
        if isinstance(data, SparseTensor):
            self._source = Source(offsets, data.indices, data.values, sieve, 0, np.empty(0, np.int64), 0)
            return
        array = data.array.view(np.uint8) if data.array.dtype == bool else data.array
        readable = array.dtype.name in KINDS and array.dtype.isnative and array.flags.aligned
        self.array = array if readable else array.astype(np.float64)
        place = self.array.ctypes.data, np.array(self.array.strides), KINDS.index(self.array.dtype.name)
        unlisted = SparseTensor([], [], self.shape)
        self._source = Source(offsets, unlisted.indices, unlisted.values, sieve, *place)

    def draw(self, strata: Strata, key: int) -> Sample:
        sample = Sample(np.empty((strata.size, self._order), np.int32), np.empty(strata.size), np.empty(strata.size))
        scratch = np.empty(self._order * BATCH, np.int32), np.empty(BATCH, np.int64)
        run_together(self._code.draw, [(self._source_for(strata), _CELLS, strata, key, *scratch, *sample)])
        return sample

    def descend(
        self, start: Moments, scales: Array, plan: Gradient, rule: Descent, rates: NDArray[Any], keys: NDArray[Any]
    ) -> Moments:
        if isinstance(plan.loss, Custom):
            return super().descend(start, scales, plan, rule, rates, keys)
        rows, touched = len(scales), plan.strata.size * self._order
        lines = (touched + 2 * rows) * self._width // 8
        parts = self._parts(lines)
        # A copy of the gradient for each thread pays only while the sample is as large as the copies.
        buffers = self._descent_buffers(start, scales, parts, copies=max(1, min(parts, touched // rows)))
        estimate = descent.Estimate(*kernel_code(plan.loss), plan.strata, plan.adds_sum)
        fixed = self._source_for(plan.strata), _CELLS, estimate, rule
        for steps in _calls(len(rates), lines):
            self._in_step(self._code.descent, parts, *fixed, rates[steps], keys[steps], buffers)
        return Moments(*map(self._unpadded, buffers[:3]))

    def fibre_sums(self, x: Array, mode: int, beta: float, strata: Strata, key: int) -> tuple[Array, Array]:
        plans = [MirrorPlan(strata, sampler.Mirroring(beta, 0, 0, 0, 0, 0, 0, 0, 0, False))] * self._order
        buffers = self._mirror(MirrorMemory(x, x[:0], x[:0]), plans, np.array([mode]), np.zeros(1), np.array([key]))
        return self._unpadded(buffers.p[: self.shape[mode]]), self._unpadded(buffers.n[: self.shape[mode]])

    def mirror(
        self,
        start: MirrorMemory,
        plans: Sequence[MirrorPlan],
        modes: NDArray[Any],
        rates: NDArray[Any],
        keys: NDArray[Any],
    ) -> MirrorMemory:
        if any(plan.rule.simplex for plan in plans):  # Its sums down the columns would cross the threads' rows.
            return super().mirror(start, plans, modes, rates, keys)
        return MirrorMemory(*map(self._unpadded, self._mirror(start, plans, modes, rates, keys)[:3]))

    def _mirror(self, start: MirrorMemory, plans: Sequence[MirrorPlan], *schedule: NDArray[Any]) -> mirroring.Buffers:
        """With no `averages`, it only sums."""
        sizes = [plan.strata.size for plan in plans]
        if isinstance(self.data, SparseTensor) and plans[0].rule.beta == 1:
            shared, repeated = 4 * sum(self.shape), self._order * sum(sizes)
        else:
            shared, repeated = sum(map(int.__mul__, sizes, self.shape)), 0
        lines = (shared + repeated) * self._width // (8 * self._order)
        parts = self._parts(lines) if shared > repeated else 1  # Every thread draws all the fibres.
        buffers = self._mirror_buffers(start, parts)
        tables = np.array([plan.strata for plan in plans], float), np.array([plan.rule for plan in plans], float)
        for steps in _calls(len(schedule[0]), lines):
            own = (numbers[steps] for numbers in schedule)
            self._in_step(self._code.mirror, parts, self._source, self._fibre_lists, *tables, *own, buffers)
        return buffers

    @cached_property
    def _fibre_lists(self) -> FibreLists:
        if isinstance(self.data, SparseTensor):
            return self.fibre_lists()
        nothing = np.zeros((self._order, 1), np.uint32)
        return FibreLists(nothing, nothing, np.zeros(self._order, np.int64))

    def _source_for(self, strata: Strata) -> Source:
        tensor = self.data
        if isinstance(tensor, DenseData) or strata.overlap == AS_ZERO or not strata.anywhere:
            return self._source

        def sieve() -> Array:
            words = np.zeros(1 << (tensor.nnz * _SIEVE_BITS // 64).bit_length(), np.int64)
            self._code.fill_sieve(tensor.indices, words)
            return words

        return self._source._replace(sieve=tensor._device_copy("cpu sieve", None, sieve))

    def _descent_buffers(self, start: Moments, scales: Array, parts: int, copies: int) -> descent.Buffers:
        order, width = self._order, self._width
        sums = aligned_zeros((parts, order, width), np.float64)
        sums[0, :, : self._rank] = [factor.sum(axis=0) for factor in unstack(start.x, self.shape)]
        x, first, second, padded_scales = map(self._padded, (*start, scales))
        return descent.Buffers(
            x,
            first,
            second,
            padded_scales,
            gradients=aligned_zeros((copies, len(scales), width), np.float64),
            sums=sums,
            pushes=aligned_zeros((order, width), np.float64),
            units=aligned_zeros((copies, order * BATCH), np.int32),
            places=aligned_zeros((copies, BATCH), np.int64),
            numbers=aligned_zeros((copies, 3 * BATCH), np.float64),
            products=aligned_zeros((copies, (order - 1) * BATCH * width), np.float64),
        )

    def _mirror_buffers(self, start: MirrorMemory, parts: int) -> mirroring.Buffers:
        return mirroring.Buffers(
            self._padded(start.x),
            self._padded(start.averages),
            self._padded(start.previous),
            self._rank,
            p=aligned_zeros((max(self.shape), self._width), np.float64),
            n=aligned_zeros((max(self.shape), self._width), np.float64),
            units=aligned_zeros((parts, self._order * BATCH), np.int32),
            places=aligned_zeros((parts, BATCH), np.int64),
            cursors=aligned_zeros((parts, BATCH), np.int64),
            picks=aligned_zeros((parts, max(mirroring.TILE_CELLS, self._order * BATCH)), np.uint32),
            ends=aligned_zeros((parts, BATCH), np.uint16),
            numbers=aligned_zeros((parts, BATCH + 2 * mirroring.TILE_CELLS), np.float64),
            rows=aligned_zeros((parts, 2 * BATCH + mirroring.TILE, self._width), np.float64),
        )

    def _parts(self, lines: int) -> int:
        return max(1, min(self._threads, lines // _LINES_PER_THREAD))

    def _in_step(self, kernel: Any, parts: int, *arguments: Any) -> None:
        board = new_board(parts)
        run_together(kernel, [(part, board, *arguments) for part in range(parts)])

    def _padded(self, matrix: Array) -> Array:
        padded = aligned_zeros((len(matrix), self._width), np.float64)
        padded[:, : self._rank] = matrix
        return padded

    def _unpadded(self, padded: Array) -> Array:
        return np.ascontiguousarray(padded[:, : self._rank])


def _calls(steps: int, lines: int) -> list[slice]:
    cuts = even_cuts(steps, min(steps, 1 + steps * lines // _LINES_PER_CALL))
    return list(map(slice, cuts, cuts[1:]))
