"""Ways off the model of all zeros, which is a stationary point of every loss that is smooth there."""

import math
from dataclasses import replace

import numpy as np

from gpucp.losses import Gaussian
from gpucp.objectives import GaussianObjective
from gpucp.solvers.als import ALS
from gpucp.solvers.problem import Problem, State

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
    objective = problem.objective
    least_squares = (
        objective
        if isinstance(objective, GaussianObjective)
        else GaussianObjective(problem.data, objective.kernels, Gaussian())
    )
    if least_squares.missing() or not objective.loss.models_mean:
        return state
    squares = problem.of(least_squares)
    swept, size = ALS().start(squares, state), -math.inf
    for _ in range(_MOST_SWEEPS):
        swept, before = ALS().step(squares, swept), size
        size = float(problem.xp.log(swept.weights.astype(np.float64) + 1e-300).sum())
        if size < before + math.log(_STILL_GROWING):
            break
    value = objective.value(swept.weights, swept.factors)
    warm = replace(state, weights=swept.weights, factors=swept.factors, objective=value)
    return warm if value <= state.objective else state


def on_largest_entries(problem: Problem) -> State:
    """Each component fits one cell exactly. That beats the zero model, however sparse the tensor is."""
    (indices, values), rank = problem.data.extremes, problem.rank
    values = np.maximum(values, 0) if problem.constraints.nonnegative else values
    largest = np.argsort(-np.abs(values), kind="stable")[:rank]
    arrays = [np.pad(values[largest], (0, rank - len(largest)))]
    for size, rows in zip(problem.shape, indices[np.resize(largest, rank)].T, strict=True):
        arrays.append(np.zeros((size, rank), problem.dtype))
        arrays[-1][rows, np.arange(rank)] = 1
    weights, *factors = (problem.device.upload(array.astype(problem.dtype, copy=False)) for array in arrays)
    return State(weights=weights, factors=factors, objective=problem.objective.value(weights, factors))
