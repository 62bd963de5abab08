"""A GPU as a device: transfers and the work on factors, which needs no tensor."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpucp.backends.cuda import row_systems
from gpucp.backends.cuda.device_copy import upload, upload_dense
from gpucp.backends.cuda.sampler import CudaSampler
from gpucp.backends.cuda.workspace import FactorPool
from gpucp.backends.precision import narrowed
from gpucp.backends.protocols import Array, Factors
from gpucp.tensor import DenseData

_ENTRIES_PER_BLOCK = 4096  # At least, where a block has a fixed cost to earn back.

Work = TypeVar("Work", bound=FactorPool)


class CudaDevice(Generic[Work]):
    """`new_work` makes the buffers for a rank. It also checks the kernels of that rank before their first use."""

    sync_interval = 5
    tile_cells = 2**22
    threads = 1
    product_cells = 2**62, 2**22  # CuPy would copy a tile that is only a part of the array.

    def __init__(self, new_work: Callable[[int], Work], rank: int, dtype: DTypeLike, device: str = "cuda") -> None:
        self._new_work, self.work, self.device = new_work, new_work(rank), device
        self.xp = self.work.cupy
        self.dtype: np.dtype[Any] = np.dtype(dtype)

    def at_rank(self, rank: int) -> Self:
        return type(self)(self._new_work, rank, self.dtype, self.device)

    def array_sampler(self, data: DenseData) -> CudaSampler:
        return CudaSampler(self, data, self.work)

    def placed(self, array: Any, precision: np.dtype[Any]) -> Array:
        return upload_dense(self.xp, array, precision)

    def in_parallel(self, function: Callable[[Any], Any], tasks: Sequence[Any], threads: int) -> list[Any]:
        return list(map(function, tasks))

    def multiply(self, table: Array, tile: Array, out: Array) -> None:
        slices, _, length = tile.shape
        if slices > 1 and length > 1:
            out[...] = (table @ tile).transpose(1, 0, 2)
            return
        matrix, out = (tile[0], out[:, 0]) if slices == 1 else (tile[:, :, 0].T, out[:, :, 0])
        if out.flags.c_contiguous:
            table.dot(matrix, out=out)
        else:
            out[...] = table.dot(matrix)

    def upload(self, array: NDArray[Any]) -> Array:
        return upload(self.xp, array)

    def download(self, array: Array) -> NDArray[Any]:
        host: NDArray[Any] = array.get()
        return host

    def by_rows(self, function: Callable[..., Any], *matrices: Array) -> Any:
        return function(*matrices)

    def column_sums(self, matrix: Array) -> Array:
        """Each block sums some of the rows, and then one block sums their results."""
        many = min(-(-matrix.size // _ENTRIES_PER_BLOCK), len(matrix), self.work.enough_blocks)
        matrix, columns = self.xp.ascontiguousarray(matrix), matrix.shape[1]
        for blocks in (many, 1) if many > 1 else (1,):
            name, sums = f"column_sums_{matrix.dtype.name}", self.xp.empty((blocks, columns), np.float64)
            self.work.program.launch(name, (blocks,), rows=len(matrix), columns=columns, matrix=matrix, out=sums)
            matrix = sums
        return matrix[0]

    def uniform(self, generator: np.random.Generator, shape: tuple[int, int]) -> Array:
        out, bits = self.xp.empty(shape, np.float64), generator.bit_generator
        assert isinstance(bits, np.random.PCG64)
        before, words = bits.state, {}
        words["state_high"], words["state_low"] = divmod(before["state"]["state"], 2**64)
        words["increment_high"], words["increment_low"] = divmod(before["state"]["inc"], 2**64)
        blocks = min(out.size // _ENTRIES_PER_BLOCK + 1, self.work.enough_blocks)
        self.work.program.launch("uniform", (blocks,), count=out.size, **words, out=out)
        # `advance` also drops a half-used word, which `random` keeps.
        before["state"] = bits.advance(out.size).state["state"]
        bits.state = before
        return out

    def normalised(self, factor: Array, norms: Array, previous: Array, negligible: float = 0.0) -> Array:
        work, contiguous = self.work, self.xp.ascontiguousarray
        factor, previous = contiguous(factor, work.precision), contiguous(previous, work.precision)
        norms = contiguous(norms)
        work.by_entries("normalise", factor, factor=factor, norms=norms, previous=previous, negligible=negligible)
        return narrowed(factor, self.dtype)

    def inverse(self, gram: Array, largest_entry: float) -> Array | None:
        with suppress(np.linalg.LinAlgError):
            if float(self.xp.abs(inverse := self.xp.linalg.inv(gram)).max()) < largest_entry:
                return inverse
        return None

    def model_values(self, factors: Factors, indices: Array) -> Array:
        work = self._loaded(factors)
        values = self.xp.empty(len(indices), work.precision)
        if len(indices):
            blocks, cells = work.share_out(self.xp.ascontiguousarray(indices, np.int32))
            work.program.launch("model_values", (blocks,), **cells, pool=work.pool, values=values)
        return narrowed(values, self.dtype)

    def sampled_mttkrp(self, factors: Factors, indices: Array, weights: Array) -> Array:
        work, contiguous = self._loaded(factors), self.xp.ascontiguousarray
        stacked = work.new_sums()
        if len(indices):
            blocks, samples = work.share_out(contiguous(indices, np.int32))
            samples |= {"weights": contiguous(weights, work.precision), "rank": work.rank}
            grid = (blocks, work.variant.columns)
            work.program.launch("sampled_mttkrp", grid, **samples, pool=work.pool, out=stacked)
        return narrowed(stacked, self.dtype)

    def solve_rows(self, hessians: Array, rhs: Array, free: Array, damping: Array) -> tuple[Array, Array]:
        solutions, failed = row_systems.solve(self.work, hessians, rhs, free, damping)
        return narrowed(solutions, self.dtype), failed

    def _loaded(self, factors: Factors) -> Work:
        self.work.put_all(self.work.pool, factors)
        return self.work
