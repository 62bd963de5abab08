"""Dense formulas and made-up data, independent of the code under test."""

import string

import numpy as np

import gpucp
from gpucp import losses
from gpucp.backends.devices import open_kernels
from gpucp.constraints import Nonnegative
from gpucp.constraints.base import Constraints
from gpucp.objectives import exact_objective
from gpucp.solvers.problem import Problem
from gpucp.tensor import SparseData

LOSSES = [
    *(losses.Gaussian(), losses.Huber(0.7), losses.Poisson(), losses.PoissonLog(), losses.ZeroTruncatedPoisson()),
    *(losses.NegativeBinomial(2.5), losses.BernoulliOdds(), losses.BernoulliLogit(), losses.Gamma(), losses.Rayleigh()),
    *map(losses.Beta, (-0.5, 0, 0.5, 1, 1.5, 3)),
]


def full(factors, weights=None):
    letters = string.ascii_lowercase[: len(factors)]
    weights = np.ones(factors[0].shape[1]) if weights is None else weights
    return np.einsum(f"z,{','.join(f'{a}z' for a in letters)}->{letters}", weights, *factors)


def model_array(model):
    return full(model.factors, model.weights)


def to_array(tensor):
    array = np.zeros(tensor.shape)
    array[tuple(tensor.indices.T)] = tensor.values
    return array


def mttkrp(array, factors, mode):
    letters = string.ascii_lowercase[: array.ndim]
    others = [n for n in range(array.ndim) if n != mode]
    inputs = ",".join(f"{letters[n]}z" for n in others)
    return np.einsum(f"{letters},{inputs}->{letters[mode]}z", array, *(factors[n] for n in others))


def loss(array, model, name):
    if name == "gaussian":
        return ((array - model) ** 2).sum() / 2
    x, m = array[array > 0], model[array > 0]
    return model.sum() - x @ np.log(m) + x @ (np.log(x) - 1)


def jacobian(array, factors):
    """The derivative of the model at each nonzero with respect to the stacked factors."""
    offsets = np.cumsum([0, *array.shape])
    rows = np.zeros((np.count_nonzero(array), offsets[-1], factors[0].shape[1]))
    for row, cell in zip(rows, np.argwhere(array), strict=True):
        for mode, index in enumerate(cell):
            row[offsets[mode] + index] = np.prod([f[cell[n]] for n, f in enumerate(factors) if n != mode], axis=0)
    return rows.reshape(len(rows), -1)


def problem(array, rank, loss, device="numpy", nonnegative=False, **options):
    """What a solver is given."""
    tensor, loss = gpucp.as_tensor(array), losses.as_loss(loss).simplest()
    kernels = open_kernels(tensor, rank, device, np.dtype(float), 1)
    options["constraints"] = Constraints.on_all(tensor.ndim, *[Nonnegative()] * nonnegative)
    return Problem(exact_objective(SparseData(tensor), kernels, loss), rank=rank, **options)


def random_factors(shape, rank, seed=0):
    generator = np.random.default_rng([seed, 1])
    return [generator.uniform(0.1, 1, (size, rank)) for size in shape]


def random_model(shape, rank, seed=0):
    return gpucp.CPModel(np.ones(rank), random_factors(shape, rank, seed))


def random_counts(shape, density=0.4, seed=0):
    generator = np.random.default_rng(seed)
    array = generator.integers(1, 9, shape) * (generator.random(shape) < density)
    array.flat[generator.integers(array.size)] = 3
    return array.astype(float)


def planted_counts(shape=(14, 11, 9), rank=3, events=4000, seed=0):
    generator = np.random.default_rng(seed)
    factors = [generator.dirichlet(np.full(size, 0.4), rank).T for size in shape]
    return generator.poisson(full(factors) * events / rank).astype(float)
