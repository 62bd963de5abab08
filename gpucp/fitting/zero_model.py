"""Ways off the model of all zeros, which is a stationary point of every loss that is smooth there."""

import math
from dataclasses import replace

import numpy as np

from gpucp.losses import Gaussian
from gpucp.solvers.als import ALS
from gpucp.solvers.base import State
from gpucp.solvers.problem import Problem
from gpucp.tensor.data import outline_of
from gpucp.tensor.dense import DenseTensor

_MOST_SWEEPS = 10
_STILL_GROWING = 1.1  # Of the weights' product in one sweep.


def is_near_zero(problem: Problem, objective: float, share: float) -> bool:
    """Whether the objective is within this share of the zero model's."""
    return abs(objective - problem.zero_objective) <= share * problem.zero_objective < math.inf


def warmed_up(problem: Problem, state: State) -> State:
    """After as many sweeps of ALS as make the components grow, if that is better.

    A random model of a very sparse tensor is next to zero, and its gradient is lost in rounding. ALS doesn't depend on
    the model's scale: here it is a power iteration.
    """
    if isinstance(problem.data, DenseTensor) or not problem.loss.models_mean:
        return state
    squares = problem.under(Gaussian())
    swept, size = ALS().start(squares, state), -math.inf
    for _ in range(_MOST_SWEEPS):
        swept, before = ALS().step(squares, swept), size
        size = float(problem.xp.log(swept.weights.astype(np.float64) + 1e-300).sum())
        if size < before + math.log(_STILL_GROWING):
            break
    objective = problem.objective(swept.weights, swept.factors)
    warm = replace(state, weights=swept.weights, factors=swept.factors, objective=objective)
    return warm if objective <= state.objective else state


def on_largest_entries(problem: Problem) -> State:
    """Each component fits one cell exactly. That beats the zero model, however sparse the tensor is."""
    tensor, rank = outline_of(problem.data), problem.rank
    values = np.maximum(tensor.values, 0) if problem.nonnegative else tensor.values
    largest = np.argsort(-np.abs(values), kind="stable")[:rank]
    arrays = [np.pad(values[largest], (0, rank - len(largest)))]
    for size, rows in zip(tensor.shape, tensor.indices[np.resize(largest, rank)].T, strict=True):
        arrays.append(np.zeros((size, rank), problem.dtype))
        arrays[-1][rows, np.arange(rank)] = 1
    weights, *factors = (problem.kernels.upload(array.astype(problem.dtype, copy=False)) for array in arrays)
    return State(weights=weights, factors=factors, objective=problem.objective(weights, factors))
