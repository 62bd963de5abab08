"""Each formula of the protocols written plainly, in float64, over bounded chunks."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from gpucp.backends.dense.residuals import CellPasses
from gpucp.backends.host import HostDevice
from gpucp.backends.protocols import Array, Factors, Scalar, pivot_tolerance, ratio_limit, unstack
from gpucp.backends.reference.sampler import NumpySampler
from gpucp.base import traced
from gpucp.losses import Loss
from gpucp.tensor import DenseData, SparseTensor

CHUNK_ENTRIES = 2**16  # Nonzeros × rank in a chunk; small enough to stay in cache.
_RATIO_LIMIT = ratio_limit(np.float64)


class NumpyDevice(HostDevice):
    device = "numpy"

    def at_rank(self, rank: int) -> Self:
        return self

    def by_rows(self, function: Callable[..., Any], *matrices: Array) -> Any:
        return function(*matrices)

    def normalised(self, factor: Array, norms: Array, previous: Array, negligible: float = 0.0) -> Array:
        narrow = norms.astype(self.dtype)
        entries = np.where(narrow == 0, previous, factor / (narrow + (narrow == 0)))
        return np.where(np.abs(entries) <= negligible, 0, entries)

    def inverse(self, gram: Array, largest_entry: float) -> Array | None:
        try:
            inverse = np.linalg.inv(gram)
        except np.linalg.LinAlgError:
            return None
        return inverse if np.abs(inverse).max() < largest_entry else None

    def model_values(self, factors: Factors, indices: Array) -> Array:
        return self._narrowed(_model_values(factors, indices))

    def sampled_mttkrp(self, factors: Factors, indices: Array, weights: Array) -> Array:
        return self._narrowed(_stacked_mttkrp(factors, indices, weights))

    @traced("kernel", "solve_rows")
    def solve_rows(self, hessians: Array, rhs: Array, free: Array, damping: Array) -> tuple[Array, Array]:
        identity = np.eye(rhs.shape[1])
        with np.errstate(all="ignore"):
            damped = hessians + damping[:, None, None] * identity
            matrices = np.where(free[:, :, None] & free[:, None, :], damped, identity)
            solutions = _cholesky_solve(matrices, np.where(free, rhs, 0).astype(np.float64))
        failed = ~np.isfinite(solutions).all(axis=1)
        return self._narrowed(np.where(failed[:, None], 0, solutions)), failed

    def array_sampler(self, data: DenseData) -> NumpySampler:
        return NumpySampler(self, data)


class NumpyKernels(NumpyDevice, CellPasses):
    def __init__(self, tensor: SparseTensor, dtype: DTypeLike) -> None:
        super().__init__(dtype)
        self.tensor, self.shape, self.indices, self.values = tensor, tensor.shape, tensor.indices, tensor.values

    def sampler(self) -> NumpySampler:
        return NumpySampler(self, self.tensor)

    def mttkrp_sweep(self, factors: Factors, modes: Sequence[int]) -> Iterator[Array]:
        for mode in modes:
            yield self._narrowed(_mttkrp(factors, mode, self.indices, self.values))

    def updates(self, factors: Factors, mode: int) -> "NumpyUpdates":
        return NumpyUpdates(self, factors, mode)

    def log_ratio(self, factors: Factors) -> Scalar:
        return self._log_sum(self.ratios(factors))

    def log_ratio_and_phi(self, factors: Factors) -> tuple[Scalar, Array]:
        ratios = self.ratios(factors)
        return self._log_sum(ratios), self._narrowed(self.stacked_mttkrp(factors, ratios))

    def loss_and_gradient(self, factors: Factors, loss: Loss) -> tuple[Scalar, Array]:
        m = _model_values(factors, self.indices)
        with np.errstate(all="ignore"):
            total, derivatives = loss.value(self.values, m).sum(), loss.derivative(self.values, m)
        return total, self._narrowed(self.stacked_mttkrp(factors, derivatives.clip(-_RATIO_LIMIT, _RATIO_LIMIT)))

    def gauss_newton(self, factors: Factors, loss: Loss | None = None) -> "NumpyGaussNewton":
        if loss is None:
            return NumpyGaussNewton(self, factors, self.ratios(factors) ** 2 / self.values)
        with np.errstate(all="ignore"):
            curvatures = loss.curvature(self.values, _model_values(factors, self.indices))
        return NumpyGaussNewton(self, factors, curvatures.clip(0, _RATIO_LIMIT**2))

    @traced("kernel", "line_polynomial")
    def line_polynomial(self, factors: Factors, direction: Array) -> Array:
        coefficients, blocks = np.zeros(len(factors) + 1), unstack(direction, self.shape)
        for chunk in _chunks(len(self.values), direction.shape[1]):
            terms = [self.values[chunk, None]]
            for factor, block, column in zip(factors, blocks, self.indices[chunk].T, strict=True):
                row, tangent = factor.take(column, axis=0), block.take(column, axis=0)
                terms = [same * row + lower * tangent for same, lower in zip([*terms, 0], [0, *terms], strict=True)]
            coefficients += [term.sum() for term in terms]
        return coefficients

    def row_sums(self, factors: Factors, mode: int, power: int = 0) -> Array:
        return self._narrowed(_mttkrp(factors, mode, self.indices, self.values**power))

    def row_problems(self, factors: Factors, mode: int) -> "NumpyRowProblems":
        return NumpyRowProblems(self, factors, mode)

    def ratios(self, factors: Factors) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return np.minimum(self.values / (_model_values(factors, self.indices) + (self.values == 0)), _RATIO_LIMIT)

    def stacked_mttkrp(self, factors: Factors, values: Array) -> Array:
        return _stacked_mttkrp(factors, self.indices, values)

    def _log_sum(self, ratios: Array) -> Scalar:
        return np.float64(np.inf) if ratios.max() >= _RATIO_LIMIT else self.values @ np.log(ratios)


class NumpyUpdates:
    def __init__(self, kernels: NumpyKernels, factors: Factors, mode: int) -> None:
        self._kernels, self._factors, self._mode = kernels, list(factors), mode

    def run(self, steps: int, tolerance: float = 0.0, unit: float = 1.0) -> int:
        factors, mode = self._factors, self._mode
        for made in range(steps):
            self._take_phi()
            if tolerance and np.abs(np.minimum(factors[mode] / unit, 1 - self._phi)).max() < tolerance:
                return made
            factors[mode] = factors[mode] * self._phi
        return steps

    def factor(self) -> Array:
        return self._kernels._narrowed(self._factors[self._mode].copy())

    def phi(self) -> Array:
        return self._kernels._narrowed(self._phi.copy())

    def phi_at(self, factor: Array) -> Array:
        self._factors[self._mode] = factor.copy()
        self._take_phi()
        return self.phi()

    def _take_phi(self) -> None:
        self._phi = _mttkrp(self._factors, self._mode, self._kernels.indices, self._kernels.ratios(self._factors))


class NumpyGaussNewton:
    def __init__(self, kernels: NumpyKernels, factors: Factors, weights: Array) -> None:
        self._kernels, self._weights = kernels, weights
        self._factors = [factor.astype(np.float64) for factor in factors]

    def product(self, direction: Array) -> Array:
        values = self._weights * self._slopes(direction)
        return self._kernels._narrowed(self._kernels.stacked_mttkrp(self._factors, values))

    def quadratic(self, direction: Array) -> Scalar:
        return self._weights @ self._slopes(direction) ** 2

    def diagonal(self) -> Array:
        return self._kernels.stacked_mttkrp([factor**2 for factor in self._factors], self._weights)

    def _slopes(self, direction: Array) -> Array:
        """j · v at each nonzero, by the product rule."""
        factors, indices = self._factors, self._kernels.indices
        blocks = enumerate(unstack(direction, self._kernels.shape))
        return sum(_model_values([*factors[:n], block, *factors[n + 1 :]], indices) for n, block in blocks)


class NumpyRowProblems:
    def __init__(self, kernels: NumpyKernels, factors: Factors, mode: int) -> None:
        self._factors, self._mode = list(factors), mode
        order = np.argsort(kernels.indices[:, mode], kind="stable")
        self._indices, self._values = kernels.indices[order], kernels.values[order]

    @traced("kernel", "row_loss")
    def evaluate(self, rows: Array, points: Array) -> tuple[Array, Array]:
        log_ratios, phi = np.zeros(len(rows)), np.zeros(points.shape)
        for owners, firsts, x, ratios, others in self._terms(rows, points):
            logs = np.where(ratios < _RATIO_LIMIT, x * np.log(ratios), np.inf)
            log_ratios[owners] += np.add.reduceat(logs, firsts)
            phi[owners] += np.add.reduceat(ratios[:, None] * others, firsts)
        return log_ratios, phi

    def hessians(self, rows: Array, points: Array) -> Array:
        return self._outer_products(rows, points, weighted=True)

    def grams(self, rows: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return self._outer_products(rows, np.ones((len(rows), self._factors[0].shape[1])), weighted=False)

    @traced("kernel", "row_hessians")
    def _outer_products(self, rows: Array, points: Array, weighted: bool) -> Array:
        rank = points.shape[1]
        sums = np.zeros((len(rows), rank, rank))
        for owners, firsts, x, ratios, others in self._terms(rows, points):
            u = (ratios / np.sqrt(x))[:, None] * others if weighted else others
            for owner, vectors in zip(owners, np.split(u, firsts[1:]), strict=True):
                sums[owner] += vectors.T @ vectors
        return sums

    def _terms(self, rows: Array, points: Array) -> Iterator[tuple[Array, ...]]:
        """For each chunk of the rows' nonzeros: the rows in it and where each begins, and x, x / m and π."""
        places = np.full(len(self._factors[self._mode]), -1)
        places[rows] = np.arange(len(rows))
        chosen = np.flatnonzero(places[self._indices[:, self._mode]] >= 0)
        for chunk in _chunks(len(chosen), points.shape[1]):
            indices, x = self._indices[chosen[chunk]], self._values[chosen[chunk]]
            owners, others = places[indices[:, self._mode]], _row_products(self._factors, indices, self._mode)
            with np.errstate(divide="ignore", over="ignore"):
                ratios = np.minimum(x / np.einsum("jr,jr->j", others, points[owners]), _RATIO_LIMIT)
            firsts = np.flatnonzero(np.diff(owners, prepend=-1))
            yield owners[firsts], firsts, x, ratios, others


def _chunks(count: int, rank: int) -> Iterator[slice]:
    size = max(1, CHUNK_ENTRIES // rank)
    return (slice(first, first + size) for first in range(0, count, size))


def _row_products(factors: Factors, indices: Array, without: int | None = None) -> Array:
    rows = (factor.take(indices[:, n], axis=0) for n, factor in enumerate(factors) if n != without)
    return reduce(np.multiply, rows, next(rows).astype(np.float64, copy=False))


@traced("kernel", "model_values")
def _model_values(factors: Factors, indices: Array) -> Array:
    values = np.empty(len(indices))
    for chunk in _chunks(len(indices), factors[0].shape[1]):
        values[chunk] = _row_products(factors, indices[chunk]).sum(axis=1)
    return values


def _stacked_mttkrp(factors: Factors, indices: Array, values: Array) -> Array:
    return np.concatenate([_mttkrp(factors, mode, indices, values) for mode in range(len(factors))])


@traced("kernel", "mttkrp")
def _mttkrp(factors: Factors, mode: int, indices: Array, values: Array) -> Array:
    length, rank = factors[mode].shape
    result = np.zeros(length * rank)
    for chunk in _chunks(len(indices), rank):
        terms = _row_products(factors, indices[chunk], without=mode) * values[chunk, None]
        # Flat indices take NumPy's fast route for unbuffered addition.
        entries = indices[chunk, mode, None].astype(np.int64) * rank + np.arange(rank)
        np.add.at(result, entries.ravel(), terms.ravel())
    return result.reshape(length, rank)


def _cholesky_solve(lower: Array, rhs: Array) -> Array:
    """All systems at once, in place. NumPy's own would stop at the first failure; here that one turns to NaN."""
    rank = rhs.shape[1]
    for j in range(rank):
        entry = lower[:, j, j]
        column = lower[:, j:, j] - np.einsum("nik,nk->ni", lower[:, j:, :j], lower[:, j, :j])
        sound = (column[:, 0] > pivot_tolerance(rank) * entry) & (entry > 0)
        lower[:, j:, j] = column / np.sqrt(np.where(sound, column[:, 0], np.nan))[:, None]
        rhs[:, j] = (rhs[:, j] - np.einsum("nk,nk->n", lower[:, j, :j], rhs[:, :j])) / lower[:, j, j]
    for j in reversed(range(rank)):
        rhs[:, j] = (rhs[:, j] - np.einsum("nk,nk->n", lower[:, j + 1 :, j], rhs[:, j + 1 :])) / lower[:, j, j]
    return rhs
