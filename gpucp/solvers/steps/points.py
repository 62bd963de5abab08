"""The objective as a function of all factors at once, stacked in one matrix."""

from dataclasses import dataclass

import numpy as np

from gpucp.backends.protocols import Array, product, unstack
from gpucp.base import traced
from gpucp.solvers.base import State
from gpucp.solvers.problem import Problem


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
def evaluate(problem: Problem, x: Array, ridge: float = 0.0) -> Point:
    by_loss = {"poisson": _poisson, "gaussian": _gaussian}.get(problem.loss.name, Problem.summed_loss)
    objective, gradient = by_loss(problem, unstack(x, problem.shape))
    if not ridge:
        return Point(x, objective, only_free(problem, gradient))
    pull = only_free(problem, ridge * x)
    return Point(x, objective, only_free(problem, gradient) + pull, float(problem.dot(pull, x)) / 2)


def _poisson(problem: Problem, factors: list[Array]) -> tuple[float, Array]:
    log_ratio, gradient = problem.kernels.log_ratio_and_phi(factors)
    sums = problem.column_sums(factors)
    for mode, block in enumerate(unstack(gradient, problem.shape)):
        block[...] = product(sums, without=mode) - block
    return problem.divergence(sums, log_ratio, factors), gradient


@np.errstate(over="ignore", invalid="ignore")  # A trial point may be far out, and is then rejected.
def _gaussian(problem: Problem, factors: list[Array]) -> tuple[float, Array]:
    grams, gradient = (
        list(map(problem.gram, factors)),
        problem.xp.zeros((sum(problem.shape), len(factors[0].T)), problem.dtype),
    )
    blocks = unstack(gradient, problem.shape)
    for mode, mttkrp in zip(
        problem.free_modes, problem.kernels.mttkrp_sweep(factors, problem.free_modes), strict=False
    ):
        blocks[mode][...] = factors[mode] @ product(grams, without=mode) - mttkrp
    return problem.half_squared_error(problem.dot(mttkrp, factors[mode]), product(grams), factors), gradient


def only_free(problem: Problem, stacked: Array) -> Array:
    """`stacked`, set to zero in the fixed modes."""
    for mode, block in enumerate(unstack(stacked, problem.shape)):
        if mode not in problem.free_modes:
            block[...] = 0
    return stacked


def movable(problem: Problem, point: Point) -> Array:
    """The free set: entries that are off their bound or would leave it. POPT's paper has the sign of g wrong in (5)."""
    free = (point.x > 0) | (point.gradient < 0) if problem.nonnegative else problem.xp.ones(point.x.shape, np.bool_)
    return only_free(problem, free)


def balanced(problem: Problem, state: State) -> Array:
    """The stacked factors, with the weights shared evenly by the free modes. For counts, scaled to Σ m = Σ x."""
    weights = state.weights.astype(np.float64)
    if problem.loss.counts:
        weights = weights * (problem.total / weights.sum())
    xp, (first, *others) = problem.xp, problem.free_modes
    share = xp.abs(weights) ** (1 / (1 + len(others)))
    # A dead component is zero in the first mode alone. If it were in two, it would have no gradient to come back by.
    typical = xp.where(share.max() > 0, share.max(), problem.squared_norm ** (0.5 / (1 + len(others))))
    scales = {first: xp.where(weights < 0, -share, share)} | dict.fromkeys(others, xp.where(share > 0, share, typical))
    return xp.concatenate(
        [f * scales[n].astype(problem.dtype) if n in scales else f for n, f in enumerate(state.factors)]
    )


def normalised(problem: Problem, state: State) -> State:
    """The model alone, in the form of a start. A column of zeros becomes flat, of weight zero."""
    xp, counts, norms, factors = problem.xp, problem.loss.counts, [], []
    for factor in state.factors:
        wide = factor.astype(np.float64, copy=False)
        norms.append(problem.kernels.column_sums(wide) if counts else xp.sqrt(problem.kernels.column_sums(wide * wide)))
        flat = xp.ones_like(factor) / len(factor) ** (1 if counts else 0.5)
        factors.append(problem.kernels.normalised(factor.copy(), norms[-1], flat))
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
