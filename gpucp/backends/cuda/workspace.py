"""One fit's buffers on the GPU, and the launches that use them."""

from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from gpucp.backends.cuda.device_copy import copy_to_gpu
from gpucp.backends.cuda.launching import Program
from gpucp.backends.cuda.sources import BLOCK, variant_for
from gpucp.backends.protocols import Array, Factors, Scalar, ratio_limit, unstack
from gpucp.losses import Loss, kernel_code
from gpucp.tensor import SparseTensor

_BLOCKS_PER_MULTIPROCESSOR = 16  # Several waves of blocks, so that the last one leaves little idle.
SHORTEST_RUN = 16  # Below this, merging the runs would cost more than summing them.
_LONGEST_RUN = 1024  # Bounds the rounding error of a float32 sum in a register.


class Pass(NamedTuple):
    blocks: int
    arguments: dict[str, Any]  # They tell each group of lanes its run.


class FactorPool:
    """The padded rows of all factors in one array, and the launches that need no tensor."""

    def __init__(self, cupy: Any, shape: tuple[int, ...], rank: int, precision: str) -> None:
        self.cupy, self.shape, self.rank, self.precision = cupy, shape, rank, np.dtype(precision)
        self.variant = variant_for(len(shape), rank, precision)
        self.program = Program(cupy, self.variant)
        self.attributes = cupy.cuda.Device().attributes
        self.enough_blocks: int = self.attributes["MultiProcessorCount"] * _BLOCKS_PER_MULTIPROCESSOR
        self.offsets, self.limit = list(accumulate(shape, initial=0)), ratio_limit(precision)
        self.pool = self.new_pool()

    @cached_property
    def first_rows(self) -> Array:
        return self.cupy.asarray(np.array(self.offsets[:-1], np.uint32))

    def new_pool(self) -> Array:
        return self.cupy.zeros((sum(self.shape), self.variant.width), self.precision)

    def new_sums(self, mode: int | None = None, dtype: Any = None) -> Array:
        """Zeros for one mode's result, or for all modes stacked."""
        rows = sum(self.shape) if mode is None else self.shape[mode]
        return self.cupy.zeros((rows, self.rank), dtype or self.precision)

    def put(self, pool: Array, mode: int, factor: Array) -> None:
        pool[self.offsets[mode] : self.offsets[mode + 1], : self.rank] = factor

    def put_all(self, pool: Array, factors: Factors) -> None:
        for mode, factor in enumerate(factors):
            self.put(pool, mode, factor)

    def share_out(self, coords: Array, count: int | None = None, **more: Any) -> Pass:
        """A pass over `count` of the cells in `coords`, or over all of them."""
        count, lanes, groups = len(coords) if count is None else count, self.variant.lanes, self.variant.groups
        wanted = min(max(count // (groups * self.enough_blocks), SHORTEST_RUN), _LONGEST_RUN)
        run = -(-wanted // lanes) * lanes
        arguments = {"coords": coords, "first_rows": self.first_rows, "count": count, "run": run, **more}
        return Pass(-(-count // (groups * run)), arguments)

    def by_entries(self, kernel: str, like: Array, **arguments: Any) -> None:
        """A kernel of `factors.cu`, over as many entries as `like` has."""
        blocks = min(-(-like.size // BLOCK), self.enough_blocks)
        self.program.launch(kernel, (blocks,), count=like.size, rank=like.shape[1], **arguments)


class Workspace(FactorPool):
    def __init__(self, cupy: Any, tensor: SparseTensor, rank: int, precision: str) -> None:
        self.tensor = tensor
        self.copy, self.values = copy_to_gpu(cupy, tensor, precision)
        super().__init__(cupy, tensor.shape, rank, precision)
        self.first_rows = self.copy.first_rows  # So that a second fit sends nothing but its factors.
        self._whole = self.share_out(self.copy.coords)
        self.totals = cupy.empty(self._whole.blocks, np.float64)

    @cached_property
    def per_nonzero(self) -> Array:
        return self.cupy.empty(len(self.values), self.precision)

    def plain_pass(self, kernel: str, **arguments: Any) -> None:
        self.program.launch(kernel, (self._whole.blocks,), **self._whole.arguments, **arguments)

    def loss_pass(self, kernel: str, loss: Loss, **arguments: Any) -> None:
        code, parameter = kernel_code(loss)
        self.plain_pass(kernel, values=self.values, loss=code, parameter=parameter, limit=self.limit, **arguments)

    def sum_rows(self, kernel: str, mode: int, out: Array, part: Pass | None = None, **arguments: Any) -> Array:
        """A pass in the order of `mode`, over `part` or all nonzeros, that sums into `out`, which holds zeros."""
        blocks, nonzeros = part or self._whole
        carries, carry_rows = (
            self.cupy.empty((blocks, self.variant.width), np.float64),
            self.cupy.empty(blocks, np.int32),
        )
        sums = {"out": out, "rank": out.shape[1], "carries": carries, "carry_rows": carry_rows}
        order: dict[str, Any] = {"permutation": self.copy.permutations[mode], "mode": mode}
        self.program.launch(kernel, (blocks,), **nonzeros, **order, **sums, **arguments)
        self.program.launch("add_carries" if out.dtype == self.precision else "add_double_carries", (blocks,), **sums)
        return out

    def sum_all_modes(self, kernel: str, pool: Array, **arguments: Any) -> Array:
        """Stacked sums: `kernel` does mode 0 and leaves a weight in `per_nonzero`, whose MTTKRP does the others."""
        stacked = self.new_sums()
        first, *others = unstack(stacked, self.shape)
        self.sum_rows(kernel, 0, first, pool=pool, **arguments)
        for mode, block in enumerate(others, 1):
            self.sum_rows("mttkrp", mode, block, weights=self.per_nonzero, pool=pool)
        return stacked

    def total(self) -> Scalar:
        """Of what the last pass left in `totals`."""
        return self.totals.sum()
