"""Every kernel of a back end against the NumPy one, on a small made-up tensor."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gpucp.backends.protocols import Array, SparseKernels
from gpucp.backends.reference.kernels import NumpyKernels
from gpucp.backends.sampling.sampler import EXTRAPOLATE, Descent, Gradient, Mirroring, MirrorMemory, MirrorPlan, Moments
from gpucp.backends.sampling.strata import AS_ZERO, LEAVE_OUT, make_strata
from gpucp.base.hashing import random_keys
from gpucp.losses import Beta, Gamma, Poisson
from gpucp.tensor import SparseTensor

_TOLERANCES = {"float64": 1e-10, "float32": 2e-4}


@dataclass(frozen=True)
class Deviation:
    kernel: str
    error: float  # The largest difference, over the largest entry.
    passed: bool


def compare_with_reference(
    open_kernels: Callable[[SparseTensor], SparseKernels], order: int, rank: int, dtype: str, nnz: int
) -> list[Deviation]:
    tensor = _uneven_tensor(order, nnz)
    kernels = open_kernels(tensor)
    expected = dict(_results(NumpyKernels(tensor, dtype), tensor, rank))
    deviations = []
    for name, results in _results(kernels, tensor, rank):
        pairs = zip(map(kernels.download, results), expected[name], strict=True)
        error = float(np.max([np.abs(own - right).max() / np.abs(right).max() for own, right in pairs]))
        deviations.append(Deviation(name, math.inf if math.isnan(error) else error, error <= _TOLERANCES[dtype]))
    return deviations


def _uneven_tensor(order: int, nnz: int) -> SparseTensor:
    """A short mode whose first row is heavy, then a long one with light and empty rows."""
    generator = np.random.default_rng(0)
    shape = (3, 2 * nnz, *[7] * (order - 2))
    indices = np.column_stack([generator.integers(size, size=nnz) for size in shape])
    indices[: nnz * 4 // 5, 0] = 0
    return SparseTensor(indices, generator.integers(1, 9, nnz), shape)


def _results(kernels: SparseKernels, tensor: SparseTensor, rank: int) -> Iterator[tuple[str, list[Array]]]:
    generator, modes = np.random.default_rng(1), range(tensor.ndim)

    def random(*shape: int) -> Array:
        return kernels.upload(generator.uniform(0.5, 1.5, shape).astype(kernels.dtype))

    factors, direction = [random(size, rank) for size in tensor.shape], random(sum(tensor.shape), rank)
    cells = kernels.upload(generator.permutation(tensor.indices))
    yield "model_values", [kernels.model_values(factors, cells)]
    yield "mttkrp", list(kernels.mttkrp_sweep(factors, modes))
    yield "sampled_mttkrp", [kernels.sampled_mttkrp(factors, cells, random(tensor.nnz))]
    for mode, name in enumerate(("phi", "updates")):
        updates = kernels.updates(factors, mode)
        updates.run(1 + mode, 1e-3)
        yield name, [updates.phi(), updates.factor(), updates.phi_at(factors[mode] * 2)]
    yield "column_sums", [kernels.column_sums(direction), kernels.column_sums(direction.astype(np.float32))]
    yield "uniform", [kernels.uniform(generator, (100, rank))]
    yield "normalised", [kernels.normalised(factors[1] * 3, kernels.upload(np.arange(rank) * 0.5), factors[1])]
    yield "inverse", [kernels.inverse(kernels.upload(np.eye(rank) + 0.5), 10.0)]
    # A model far below the data gives the logarithms one sign, so their sum doesn't cancel.
    small = [factors[0] / (1000 * rank), *factors[1:]]
    yield "log_ratio", [kernels.log_ratio(small)]
    yield "log_ratio_and_phi", list(kernels.log_ratio_and_phi(small))
    matrix = kernels.gauss_newton(factors)
    yield "gauss_newton_product", [matrix.product(direction), matrix.quadratic(direction)]
    yield "gauss_newton_diagonal", [matrix.diagonal()]
    yield "any_loss", [*kernels.loss_and_gradient(small, Beta(0.5)), kernels.gauss_newton(small, Gamma()).diagonal()]
    yield "line_polynomial", [kernels.line_polynomial(factors, direction)]
    problems, rows, points = kernels.row_problems(factors, 0), kernels.upload(np.array([2, 0])), small[0][:2]
    yield "row_loss", list(problems.evaluate(rows, points))
    yield "row_sums", [kernels.row_sums(factors, 1, 2)]
    yield "row_hessians", [problems.hessians(rows, points), problems.grams(rows)]
    roots, free = generator.normal(size=(3, rank, rank)), np.arange(3 * rank).reshape(3, rank) % 4 != 3
    hessians, damping = roots @ roots.transpose(0, 2, 1), np.array([1, -1e9, 5], kernels.dtype)
    hessians, free, damping = map(kernels.upload, (hessians, free, damping))
    solutions, failed = kernels.solve_rows(hessians, random(3, rank), free, damping)
    yield "solve_rows", [solutions, failed.astype(np.float64)]
    yield from _sampling_results(kernels, tensor, kernels.xp.concatenate(factors).astype(np.float64))


def _sampling_results(kernels: SparseKernels, tensor: SparseTensor, x: Array) -> Iterator[tuple[str, list[Array]]]:
    sampler, cells, keys = kernels.sampler(), math.prod(tensor.shape), random_keys(0, 0, 2)
    yield "draw", list(sampler.draw(make_strata(300, tensor.nnz, 300, cells, LEAVE_OUT), 1))
    plan = Gradient(Poisson(), make_strata(100, tensor.nnz, 0, cells, AS_ZERO), True)
    rule = Descent(0.5, 0.5, 0.5, True, 0.5, 0.0)
    yield "descend", list(sampler.descend(Moments(x, x, x), x, plan, rule, np.array([0.1]), keys[:1]))
    fibres = make_strata(40, sampler.fibre_count(0), 40, cells // tensor.shape[0], LEAVE_OUT)
    plans = [MirrorPlan(fibres, Mirroring(0.5, -0.5, 0.0, 1.5, 1.5, 0.5, 0.5, 1.0, 0.0, False))] * tensor.ndim
    modes = np.array([0, EXTRAPOLATE])
    yield "mirror", list(sampler.mirror(MirrorMemory(x, x, x), plans, modes, np.full(2, 0.5), keys))
