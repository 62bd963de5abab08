"""The objective as a function of all factors at once, stacked in one matrix."""

from dataclasses import dataclass

import numpy as np

from gpucp.backends.protocols import Array, product, unstack
from gpucp.base import traced
from gpucp.solvers.base import Problem, State


@dataclass(frozen=True)
class Point:
    x: Array
    objective: float
    gradient: Array  # Of `merit`. Zero in the fixed modes, and finite even where the objective isn't.
    penalty: float = 0.0

    @property
    def merit(self) -> float:
        return self.objective + self.penalty


@traced("phase", "objective and gradient")
def evaluate(problem: Problem, x: Array) -> Point:
    objective, gradient = problem.objective.value_and_gradient(unstack(x, problem.shape), problem.free_modes)
    if not (ridge := problem.constraints.ridge):
        return Point(x, objective, only_free(problem, gradient))
    free = only_free(problem, x.copy())
    wide = free.astype(np.float64, copy=False).ravel()
    return Point(x, objective, only_free(problem, gradient) + ridge * free, float((ridge * wide) @ wide / 2))


def only_free(problem: Problem, stacked: Array) -> Array:
    """`stacked`, set to zero in the fixed modes."""
    for mode, block in enumerate(unstack(stacked, problem.shape)):
        if mode not in problem.free_modes:
            block[...] = 0
    return stacked


def movable(problem: Problem, point: Point) -> Array:
    """The free set: entries that are off their bound or would leave it. POPT's paper has the sign of g wrong in (5)."""
    free = (
        (point.x > 0) | (point.gradient < 0)
        if problem.constraints.nonnegative
        else problem.xp.ones(point.x.shape, np.bool_)
    )
    return only_free(problem, free)


def balanced(problem: Problem, state: State) -> Array:
    """The stacked factors, with the weights shared evenly by the free modes. For counts, scaled to Σ m = Σ x."""
    weights = problem.objective.best_scaled(state.weights.astype(np.float64))
    xp, (first, *others) = problem.xp, problem.free_modes
    share = xp.abs(weights) ** (1 / (1 + len(others)))
    # A dead component is zero in the first mode alone. If it were in two, it would have no gradient to come back by.
    typical = xp.where(share.max() > 0, share.max(), problem.data.squared_norm ** (0.5 / (1 + len(others))))
    scales = {first: xp.where(weights < 0, -share, share)} | dict.fromkeys(others, xp.where(share > 0, share, typical))
    return xp.concatenate(
        [f * scales[n].astype(problem.dtype) if n in scales else f for n, f in enumerate(state.factors)]
    )


def normalised(problem: Problem, state: State) -> State:
    """The model alone, in the form of a start. A column of zeros becomes flat, of weight zero."""
    norms, factors = [], []
    for factor in state.factors:
        own, of_ones = problem.objective.column_norms(factor)
        norms.append(own)
        factors.append(problem.device.normalised(factor.copy(), own, problem.xp.ones_like(factor) / of_ones))
    weights = (state.weights * product(norms)).astype(problem.dtype)
    return State(weights=weights, factors=factors, objective=state.objective)


def model_fields(problem: Problem, point: Point) -> dict[str, Array]:
    """What a `State` needs to know of a point."""
    weights, factors = problem.xp.ones(point.x.shape[1], problem.dtype), unstack(point.x, problem.shape)
    return {
        "weights": weights,
        "factors": factors,
        "objective": point.objective,
        "penalty": point.penalty,
        "point": point,
    }
