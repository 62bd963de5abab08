"""The sampling kernels, as launches. A run of steps is queued without once waiting for the GPU."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.cuda.device_copy import copy_to_gpu, upload
from gpucp.backends.cuda.sources import BLOCK
from gpucp.backends.cuda.workspace import FactorPool
from gpucp.backends.protocols import Array, Device, unstack
from gpucp.backends.sampling.sampler import (
    EXTRAPOLATE,
    Descent,
    Gradient,
    MirrorMemory,
    MirrorPlan,
    Moments,
    Sample,
    Sampler,
)
from gpucp.backends.sampling.strata import AS_ZERO, CELLS, FibreLists, Strata
from gpucp.losses import Custom, kernel_code
from gpucp.tensor import DenseData, SparseTensor

_FIBRES_PER_RUN = 64
_MOST_RUNS = 2**15  # The grid's second axis is short.


class Draws(NamedTuple):
    indices: Array
    places: Array
    drawn: Array
    weights: Array


class CudaSampler(Sampler):
    def __init__(self, kernels: Device, data: SparseTensor | DenseData, work: FactorPool) -> None:
        super().__init__(kernels, data)
        self._work, self._launch = work, work.program.launch
        self._lengths = upload(self.xp, np.array(self.shape, np.int32))
        if isinstance(data, DenseData):
            self.array = self.xp.ascontiguousarray(data.array, work.precision)
            self._tensor = {"coords": None, "values": self.array}
        else:
            copy, values = copy_to_gpu(self.xp, data, work.precision.name)
            self._tensor = {"coords": copy.coords, "values": values}

    def draw(self, strata: Strata, key: int) -> Sample:
        indices, _, values, weights = self._draw(CELLS, strata, key, self._new_draws(strata.size))
        return Sample(indices, values, weights)

    def descend(
        self, start: Moments, scales: Array, plan: Gradient, rule: Descent, rates: NDArray[Any], keys: NDArray[Any]
    ) -> Moments:
        if isinstance(plan.loss, Custom):
            return super().descend(start, scales, plan, rule, rates, keys)
        work, strata, moments = self._work, plan.strata, Moments(*(array.copy() for array in start))
        work.pool[:, : work.rank] = moments.x
        draws, slopes, gradient = (
            self._new_draws(strata.size),
            self.xp.empty(strata.size, work.precision),
            work.new_sums(),
        )
        blocks, cells = work.share_out(draws.indices, pool=work.pool)
        code, parameter = kernel_code(plan.loss)
        sample = {"drawn": draws.drawn, "weights": draws.weights, "loss": code, "parameter": parameter}
        sample |= {"limit": work.limit, "less_zero": strata.listed if strata.overlap == AS_ZERO else 0}
        entries = {"count": gradient.size, "rank": work.rank, "first_rows": work.first_rows, "scales": scales}
        entries |= {**rule._asdict(), **moments._asdict(), "gradient": gradient, "pool": work.pool}
        for rate, key in zip(rates.tolist(), keys.tolist(), strict=True):
            self._draw(CELLS, strata, key, draws)
            self._launch("sample_slopes", (blocks,), **cells, **sample, slopes=slopes)
            grid = blocks, work.variant.columns
            self._launch("sampled_mttkrp", grid, **cells, weights=slopes, rank=work.rank, out=gradient)
            sums = self._rows_of_modes @ moments.x if plan.adds_sum else None
            self._launch("descent_move", _blocks(gradient.size), **entries, sums=sums, rate=rate)
        return moments

    def fibre_sums(self, x: Array, mode: int, beta: float, strata: Strata, key: int) -> tuple[Array, Array]:
        work = self._work
        work.pool[:, : work.rank] = x
        p, n = work.new_sums(mode, np.float64), work.new_sums(mode, np.float64)
        self._sum_fibres(mode, beta, strata, key, self._new_draws(strata.size), p, n)
        return p, n

    def mirror(
        self,
        start: MirrorMemory,
        plans: Sequence[MirrorPlan],
        modes: NDArray[Any],
        rates: NDArray[Any],
        keys: NDArray[Any],
    ) -> MirrorMemory:
        work, (x, averages, previous) = self._work, (array.copy() for array in start)
        work.pool[:, : work.rank] = x
        draws = self._new_draws(max(plan.strata.size for plan in plans))
        p, n = (self.xp.zeros((max(self.shape), work.rank), np.float64) for _ in range(2))
        blocks = list(zip(*(unstack(stacked, self.shape) for stacked in (x, averages, work.pool)), strict=True))
        for mode, rate, key in zip(modes.tolist(), rates.tolist(), keys.tolist(), strict=True):
            if mode == EXTRAPOLATE:
                entries = {"count": x.size, "rank": work.rank, "rate": rate, "floor": plans[0].rule.floor}
                self._launch("extrapolate", _blocks(x.size), **entries, x=x, previous=previous, pool=work.pool)
                continue
            (strata, rule), (factor, average, pool) = plans[mode], blocks[mode]
            self._sum_fibres(mode, rule.beta, strata, key, draws, p, n)
            if rule.simplex:
                self.mirror_step(factor, average, p[: len(factor)], n[: len(factor)], rule, rate)
                pool[:, : work.rank], p[...], n[...] = factor, 0, 0
                continue
            numbers = {name: value for name, value in rule._asdict().items() if name not in ("beta", "simplex")}
            arrays = {"p": p, "n": n, "averages": average, "x": factor, "pool": pool}
            grid = (-(-len(factor) // work.variant.groups),)
            self._launch("mirror_move", grid, length=len(factor), rank=work.rank, rate=rate, **numbers, **arrays)
        return MirrorMemory(x, averages, previous)

    def _sum_fibres(self, mode: int, beta: float, strata: Strata, key: int, draws: Draws, p: Array, n: Array) -> None:
        work, count, length = self._work, strata.size, self.shape[mode]
        self._draw(mode, strata, key, draws._replace(drawn=None))
        wanted = max(min(count, _FIBRES_PER_RUN), -(-count // _MOST_RUNS))
        run = -(-wanted // work.variant.lanes) * work.variant.lanes
        data = {**self._tensor, **self._list(mode)[0], "stride": math.prod(self.shape[mode + 1 :])}
        fibres = {
            "indices": draws.indices,
            "places": draws.places,
            "weights": draws.weights,
            "count": count,
            "run": run,
        }
        model = {"first_rows": work.first_rows, "mode": mode, "length": length, "pool": work.pool}
        grid = -(-length // work.variant.groups), -(-count // run)
        self._launch("fibre_sums", grid, **data, **fibres, **model, beta=beta, rank=work.rank, p=p, n=n)

    def _draw(self, mode: int, strata: Strata, key: int, out: Draws) -> Draws:
        lists, count = self._list(mode)
        source = {**self._tensor, **lists, "listed_units": count, "lengths": self._lengths, "skipped": mode}
        self._launch("draw_units", _blocks(strata.size), **source, **strata._asdict(), key=key, **out._asdict())
        return out

    def _list(self, mode: int) -> tuple[dict[str, Array], int]:
        if mode == CELLS or isinstance(self.data, DenseData):
            return {"members": None, "starts": None}, self.data.nnz
        _, members, starts = self._lists_on_gpu.of(mode)
        return {"members": members, "starts": starts}, len(starts) - 1

    @cached_property
    def _lists_on_gpu(self) -> FibreLists:
        members, starts, counts = self.fibre_lists()
        return FibreLists(upload(self.xp, members), upload(self.xp, starts), counts)

    @cached_property
    def _rows_of_modes(self) -> Array:
        """Ones in each mode's rows, so that one product gives all column sums."""
        ones = self.xp.zeros((len(self.shape), sum(self.shape)), np.float64)
        for mode, block in enumerate(unstack(ones.T, self.shape)):
            block[:, mode] = 1
        return ones

    def _new_draws(self, count: int) -> Draws:
        empty = self.xp.empty
        indices = empty((count, len(self.shape)), np.int32)
        return Draws(indices, empty(count, np.int64), empty(count, np.float64), empty(count, np.float64))


def _blocks(threads: int) -> tuple[int]:
    return (-(-threads // BLOCK),)
