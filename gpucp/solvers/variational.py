"""Variational Bayes for least squares over observed cells, as several independent fits side by side.

Each row of a factor has a Gaussian prior, whose mean and covariance are learnt for its mode, and a posterior with a
variance for each entry. A cell's noise has the precision τ Π w, with a w for each of its slices. All of these are
learnt from the observed cells, so nothing has to be tuned. It is what `complete` runs, and is no method of `decompose`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from gpucp.backends.protocols import Array, ListedKernels, unstack
from gpucp.base import traced
from gpucp.losses import Gaussian
from gpucp.objectives import ObservedGaussian
from gpucp.objectives.observed import GRAM_ENTRIES
from gpucp.solvers.base import Footprint, Problem, Sizes, Solver, State
from gpucp.solvers.steps.points import balanced

# The first sweeps have fixed priors, since variances that are learnt from a random model would prune its components.
# Those take longer to line up with the data where there are more than three modes.
_RIDGE_SWEEPS, _LONGER_RIDGE_SWEEPS = 1, 6
_EQUAL_NOISE_SWEEPS = 7
_FEWEST_SWEEPS = 20  # The predictions still improve while the fit to the observed cells hardly changes.
_FIRST_PRECISION, _MOST_PRECISION = 3.0, 1e12  # Of the noise, in units of the data's mean square.
# At first the precision has a floor that grows, or what a young model misses would be given up as noise.
_ANNEALING_SWEEPS, _GROWTH = 12, 1.4
_AS_GOOD = 1.5  # A fit with more than this many times the best one's noise is stuck, and hardly counts in the mean.
_OVERSHOOT = 0.8  # Each update goes this much further, which more than halves the sweeps.
_NOISE_PRIOR = 4.0  # The prior that a slice's noise is the usual one weighs as much as so many slices.
_SPREAD = 0.1  # Of the hyperprior, as a share of `_entry_square`.
_TEMPER = 0.8  # Real residuals are correlated, so a cell counts for less than an independent one.


class Posterior(NamedTuple):
    """Of one mode. The first axis runs over the fits, and all is in float64."""

    means: Array  # (fits, rows, rank)
    variances: Array
    precisions: Array  # (fits, rows, 1): each slice's w.
    prior_mean: Array  # (fits, 1, rank)
    prior_precision: Array  # (fits, rank, rank)


@dataclass(frozen=True, kw_only=True)
class VariationalState(State):
    """Its own model is the mean of the fits."""

    modes: list[Posterior]
    noise: Array  # (fits, 1, 1): τ.
    sweeps: int = 0


@dataclass(frozen=True)
class Variational(Solver):
    """The problem's rank is `fits` times that of each."""

    fits: int = 1

    name = "variational"
    losses = (Gaussian(),)
    needs = (ListedKernels,)
    stores = VariationalState, Posterior
    scale_free = has_prior = True

    def footprint(self, fit: Sizes) -> Footprint:
        squares = GRAM_ENTRIES / fit.rank**2 + fit.grams
        on_cpu, on_gpu = fit.on_cpu(10, 6, 1), fit.on_gpu(own=2, wide=6, wide_mode=6)
        return Footprint(
            on_cpu, on_gpu, squares, sweeps=6, operations=150 + 60 * self.fits, tables=3, pools=2, by_rows=True
        )

    def start(self, problem: Problem, state: State) -> VariationalState:
        xp, rank, square = problem.xp, problem.rank // self.fits, _mean_square(problem)
        x = balanced(problem, replace(state, weights=state.weights * self.fits)).astype(np.float64)
        prior = xp.zeros((self.fits, 1, rank)), xp.eye(rank) * xp.ones((self.fits, 1, 1)) / _entry_square(problem)
        means = [_by_fit(factor, self.fits) for factor in unstack(x, problem.shape)]
        modes = [Posterior(own, 0 * own, xp.ones((*own.shape[:2], 1)), *prior) for own in means]
        return VariationalState(**vars(state), modes=modes, noise=xp.full((self.fits, 1, 1), _FIRST_PRECISION / square))

    def step(self, problem: Problem, state: VariationalState) -> VariationalState:
        xp, modes, noise, square = problem.xp, list(state.modes), state.noise, _mean_square(problem)
        floor = _FIRST_PRECISION * _GROWTH**state.sweeps / square if state.sweeps < _ANNEALING_SWEEPS else 0.0
        for mode in range(len(modes)):
            if len(modes) > 3 and state.sweeps < _LONGER_RIDGE_SWEEPS:
                modes[mode - 1] = _revived(problem, modes[mode - 1])
            modes[mode], errors = _updated(problem, modes, mode, noise, state.sweeps)
            total = (modes[mode].precisions * errors).sum(axis=1, keepdims=True)
            variances = total / (problem.data.cells - problem.data.missing) + square / _MOST_PRECISION
            noise = xp.maximum(1 / variances, floor)
        shares = xp.minimum(_AS_GOOD * variances.min() / variances.ravel(), 1) ** 4
        weights = (shares / shares.sum()).repeat(problem.rank // self.fits).astype(problem.dtype)
        factors = _side_by_side(problem, [own.means for own in modes])
        model = {"weights": weights, "factors": factors, "objective": problem.objective.value(weights, factors)}
        settled = state.sweeps + 1 >= _FEWEST_SWEEPS
        return replace(
            state, **model, modes=modes, noise=noise, sweeps=state.sweeps + 1, settled=settled, supersedes=True
        )


@traced("phase", "posterior")
def _updated(problem: Problem, modes: list[Posterior], mode: int, noise: Array, sweeps: int) -> tuple[Posterior, Array]:
    """That mode's next posterior, and each slice's expected Σ (x − m)², weighted by the other modes' w."""
    own, precisions = modes[mode], _TEMPER * noise * modes[mode].precisions
    squares = _row_sums(problem, [each.precisions for each in modes], mode, 2)
    rhs = _row_sums(problem, [each.precisions * each.means for each in modes], mode, 1)
    diagonals = _row_sums(problem, [each.precisions * (each.means**2 + each.variances) for each in modes], mode, 0)
    means = _solved(
        problem, modes, mode, precisions, diagonals, precisions * rhs + own.prior_mean @ own.prior_precision
    )
    learning = sweeps >= (_LONGER_RIDGE_SWEEPS if len(modes) > 3 else _RIDGE_SWEEPS)
    variances = learning / (precisions * diagonals + own.prior_precision.diagonal(0, 1, 2)[:, None])
    # The normal equations give G a, so G itself is not needed again.
    pulls = (own.prior_mean - means) @ own.prior_precision / precisions
    errors = problem.xp.maximum(squares + (means * (pulls - rhs) + diagonals * variances).sum(axis=2, keepdims=True), 0)
    if not learning:
        return own._replace(means=means), errors
    means = means + _OVERSHOOT * (means - own.means)
    weights = own.precisions if sweeps < _EQUAL_NOISE_SWEEPS else _slice_precisions(problem, mode, noise * errors)
    return Posterior(means, variances, weights, *_prior(problem, means, variances)), errors


def _revived(problem: Problem, own: Posterior) -> Posterior:
    """With its faint columns scaled up. A component that is faint in several modes could never grow again."""
    sizes = problem.xp.sqrt((own.means**2).sum(axis=1, keepdims=True) / (own.means.shape[1] * _entry_square(problem)))
    return own._replace(means=own.means * problem.xp.maximum(1 / (sizes + 1e-100), 1))


def _solved(
    problem: Problem, modes: list[Posterior], mode: int, precisions: Array, diagonals: Array, rhs: Array
) -> Array:
    """For each fit and row, a of (precision G + the prior's precision) a = rhs, where G has these diagonals."""
    xp, (fits, _, rank) = problem.xp, rhs.shape
    objective, solutions = cast(ObservedGaussian, problem.at_rank(rank).objective), xp.empty(rhs.shape)
    scaled = [(xp.sqrt(each.precisions) * each.means).astype(problem.dtype, copy=False) for each in modes]
    free, none = xp.ones(rhs.shape[1:], np.bool_), xp.zeros(rhs.shape[1])
    for fit in range(fits):
        for rows, grams in objective.row_grams([factor[fit] for factor in scaled], mode).batches():
            grams.reshape(len(grams), -1)[:, :: rank + 1] = diagonals[fit, rows]
            grams *= precisions[fit, rows, :, None]
            grams += modes[mode].prior_precision[fit]
            found, failed = objective.kernels.solve_rows(grams, rhs[fit, rows], free[rows], none[rows])
            solutions[fit, rows] = xp.where(failed[:, None], modes[mode].means[fit, rows], found)
    return solutions


def _prior(problem: Problem, means: Array, variances: Array) -> tuple[Array, Array]:
    """The expectations under a normal-Wishart hyperprior that weighs as much as one row."""
    xp, (_, rows, rank) = problem.xp, means.shape
    centre = means.sum(axis=1, keepdims=True) / (rows + 1)
    scatter = means.swapaxes(1, 2) @ means - (rows + 1) * centre.swapaxes(1, 2) * centre
    scatter += xp.eye(rank) * (variances.sum(axis=1, keepdims=True) + _SPREAD * _entry_square(problem))
    return centre, (rows + rank) * xp.stack([xp.linalg.inv(own) for own in scatter])


def _slice_precisions(problem: Problem, mode: int, errors: Array) -> Array:
    """From errors in units of the usual noise. Their geometric mean is 1, which leaves the level to τ."""
    xp, data = problem.xp, problem.data
    counts, prior = (
        cast(ObservedGaussian, problem.objective).observed_in(mode),
        _NOISE_PRIOR * (data.cells - data.missing) / data.shape[mode],
    )
    logs = xp.log((counts + prior) / (errors + prior))
    return xp.exp(logs - logs.mean(axis=1, keepdims=True))


def _row_sums(problem: Problem, blocks: list[Array], mode: int, power: int) -> Array:
    """Those of all fits in one pass."""
    fits, _, rank = blocks[0].shape
    objective = cast(ObservedGaussian, problem.at_rank(fits * rank).objective)
    return _by_fit(objective.row_sums(_side_by_side(problem, blocks), mode, power).astype(np.float64, copy=False), fits)


def _side_by_side(problem: Problem, blocks: list[Array]) -> list[Array]:
    return [block.swapaxes(0, 1).reshape(block.shape[1], -1).astype(problem.dtype, copy=False) for block in blocks]


def _by_fit(factor: Array, fits: int) -> Array:
    return factor.reshape(len(factor), fits, -1).swapaxes(0, 1).copy()


def _mean_square(problem: Problem) -> float:
    return problem.data.squared_norm / (problem.data.cells - problem.data.missing)


def _entry_square(problem: Problem) -> float:
    """Of the factors of one component that is as large as the data."""
    return float(_mean_square(problem) ** (1 / len(problem.shape)))
