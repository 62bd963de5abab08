"""The kernel protocol, as launches on the current card and stream."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpucp.backends.cuda import row_systems
from gpucp.backends.cuda.device_copy import upload
from gpucp.backends.cuda.sampler import CudaSampler
from gpucp.backends.cuda.updates import CudaUpdates
from gpucp.backends.cuda.workspace import Workspace
from gpucp.backends.dense.cells import Cells
from gpucp.backends.precision import narrowed
from gpucp.backends.protocols import Array, Factors, Scalar, unstack
from gpucp.losses import Loss
from gpucp.tensor import SparseTensor
from gpucp.tensor.dense import DenseTensor

_ENTRIES_PER_BLOCK = 4096  # At least, where a block has a fixed cost to earn back.


class CudaKernels:
    sync_interval = 5
    tile_cells = 2**22

    def __init__(
        self, cupy: Any, tensor: SparseTensor, rank: int, dtype: DTypeLike, precision: str, device: str = "cuda"
    ) -> None:
        self.xp, self.device = cupy, device
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        self.work, self._tensor = Workspace(cupy, tensor, rank, precision), tensor

    def at_rank(self, rank: int) -> "CudaKernels":
        from gpucp.backends.cuda.activation import open_kernels  # It checks a new variant, by means of this class.

        return open_kernels(self._tensor, rank, self.device, self.dtype)

    @cached_property
    def _tangents(self) -> Array:
        return self.work.new_pool()

    def padded(self, direction: Array) -> Array:
        """Laid out as the pool, until the next call."""
        self._tangents[:, : self.work.rank] = direction
        return self._tangents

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

    def mttkrp_sweep(self, factors: Factors, modes: Sequence[int]) -> Iterator[Array]:
        work = self._loaded(factors)
        for mode in modes:
            sums = work.sum_rows("mttkrp", mode, work.new_sums(mode), weights=work.values, pool=work.pool)
            yield narrowed(sums, self.dtype)
            work.put(work.pool, mode, factors[mode])

    def sampled_mttkrp(self, factors: Factors, indices: Array, weights: Array) -> Array:
        work, contiguous = self._loaded(factors), self.xp.ascontiguousarray
        stacked = work.new_sums()
        if len(indices):
            blocks, samples = work.share_out(contiguous(indices, np.int32))
            samples |= {"weights": contiguous(weights, work.precision), "rank": work.rank}
            grid = (blocks, work.variant.columns)
            work.program.launch("sampled_mttkrp", grid, **samples, pool=work.pool, out=stacked)
        return narrowed(stacked, self.dtype)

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

    def solve_rows(self, hessians: Array, rhs: Array, free: Array, damping: Array) -> tuple[Array, Array]:
        solutions, failed = row_systems.solve(self.work, hessians, rhs, free, damping)
        return narrowed(solutions, self.dtype), failed

    def cells(self, tensor: SparseTensor, loss: Loss) -> Cells:
        return Cells(self, tensor, loss)

    def sampler(self, data: SparseTensor | DenseTensor) -> CudaSampler:
        return CudaSampler(self, data, self.work)

    def _loaded(self, factors: Factors) -> Workspace:
        self.work.put_all(self.work.pool, factors)
        return self.work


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
