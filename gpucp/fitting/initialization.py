"""The model that each start begins from."""

import math
import weakref
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from gpucp.backends.protocols import Mttkrp, product, ratio_limit
from gpucp.base import InputError, traced
from gpucp.fitting.standard_form import standard_form
from gpucp.fitting.unfoldings import leading_vectors
from gpucp.losses import Custom, Gaussian, PoissonLog
from gpucp.model import CPModel
from gpucp.model.scaling import Matrix, normalise
from gpucp.solvers.base import Problem, State

_LIFT = 1e-3  # The share of a random start that is mixed into one that can't be used as it is.
_OFF_ZERO = 1e-2  # The share of a random start in a nonnegative one from the SVD, and the least of a weight.
_FAR = 1e3  # Of Σ |m| to a random start's. Beyond it an `init` is rescaled if that lowers the objective,
_HOPELESS = 1e9  # and beyond this in any case: it is as good as zero, or its components cancel to rounding error.


class Initializer:
    """Start 0 is `init`, a model or "svd", if there is one; the others are random in the free modes."""

    def __init__(self, problem: Problem, init: CPModel | str | None, seed: int) -> None:
        self._by_svd = isinstance(init, str)
        init = init if isinstance(init, CPModel) else None
        self._data, self._problem, self._rank, self._init, self._seed = problem.data, problem, problem.rank, init, seed
        self._counts = problem.objective.loss.counts
        # A cycle of references would keep a GPU's memory until the next garbage collection.
        problem.random_start = partial(Initializer.state, weakref.proxy(self))
        self._fixed = {n: f for n, f in enumerate(init.factors if init else ()) if n not in problem.free_modes}

    @traced("phase", "initialization")
    def state(self, number: int) -> State:
        given = self._init if number == 0 else None
        if given:
            weights, factors = normalise(given.weights, given.factors, self._counts)
        else:
            weights, factors = self._svd() if self._by_svd and number == 0 else self._random(number)
        state = self._uploaded(weights, factors)
        if given and self._problem.objective.loss.nonnegative and math.isinf(state.objective):
            # The model is zero at some nonzero, where the loss is infinite and gives a solver nothing to follow.
            random_weights, random_factors = self._random(number)
            mixed = [own + _LIFT * other for own, other in zip(factors, random_factors, strict=True)]
            state = self._uploaded(*normalise(weights + _LIFT * random_weights, mixed, self._counts))
        if self._problem.objective.loss == PoissonLog() and state.objective > ratio_limit(self._problem.dtype):
            state = self._shrunk(weights, factors)
        if not math.isfinite(state.objective):
            raise self._unusable(state)
        return replace(state, key=int(np.random.default_rng([self._seed, number, 1]).integers(2**63)))

    def rescaled(self, state: State, number: int) -> State:
        """If components of `init` are far too large or small, with those at a random start's size."""
        if self._init is None or number:
            return state
        problem = self._problem
        sums = product([problem.device.column_sums(problem.xp.abs(factor)) for factor in state.factors])
        sizes = problem.device.download(problem.xp.abs(state.weights) * sums) / abs(self._total())
        if ((scales := _scales(sizes)) == 1).all():
            return state
        weights = (state.weights * problem.device.upload(scales)).astype(problem.dtype)
        objective = problem.objective.value(weights, state.factors)
        hopeless = sizes.max() > _HOPELESS or sizes[sizes > 0].min() < 1 / _HOPELESS
        better = objective < (math.inf if hopeless else state.objective)
        return replace(state, weights=weights, objective=objective) if better else state

    def model(self, state: State) -> CPModel:
        return standard_form(self._problem, state, self._fixed)

    @property
    def _occupied(self) -> dict[int, Matrix]:
        return {mode: self._problem.data.occupied(mode) for mode in self._problem.free_modes}

    def _random(self, number: int) -> tuple[Matrix, list[Matrix]]:
        """Uniform entries, zero in empty slices, and scaled so that the model's total is the data's.

        It is drawn on the host, so every device and method gets the same start from a seed.
        """
        generator = np.random.default_rng([self._seed, number])
        factors = dict(self._fixed)
        for mode, occupied in self._occupied.items():
            factors[mode] = np.zeros((len(occupied), self._rank))
            factors[mode][occupied] = 1 - generator.random((occupied.sum(), self._rank))
        return self._at_scale([factors[mode] for mode in sorted(factors)])

    def _svd(self) -> tuple[Matrix, list[Matrix]]:
        """Each unfolding's leading left singular vectors, and random columns where it has too few."""
        problem, generator = self._problem, np.random.default_rng([self._seed, 0, 2])
        _, factors = normalise(*self._random(0), counts=False)
        threads = getattr(getattr(problem.device, "whole", problem.device), "threads", 1)
        for mode, factor in enumerate(factors):
            vectors = leading_vectors(self._data.stored, mode, self._rank, generator, threads)
            own = factor[:, : vectors.shape[1]]
            if problem.constraints.nonnegative_in(mode):  # Multiplicative updates can't leave a zero.
                vectors = _larger_part(vectors) + _OFF_ZERO * own
            own[...] = vectors * self._data.occupied(mode)[:, None]
        weights, unit = self._at_scale(factors)
        signed = not any(map(problem.constraints.nonnegative_in, range(len(factors))))
        fits = signed and problem.objective.loss == Gaussian() and isinstance(problem.device, Mttkrp)
        return self._best_weights(unit) if fits and not self._data.missing else weights, unit

    def _best_weights(self, unit: list[Matrix]) -> Matrix:
        """In least squares. None is zero, since that component would have next to no gradient."""
        device, dtype = self._problem.device, self._problem.dtype
        (mttkrp,) = cast(Mttkrp, device).mttkrp_sweep([device.upload(own.astype(dtype)) for own in unit], [0])
        overlaps = product([factor.T @ factor for factor in unit])
        weights = np.linalg.lstsq(overlaps, (device.download(mttkrp) * unit[0]).sum(axis=0), rcond=1e-3)[0]
        least = _OFF_ZERO * math.sqrt(self._data.squared_norm) / self._rank
        best: Matrix = np.where(abs(weights) > least, weights, least)
        return best

    def _at_scale(self, factors: list[Matrix]) -> tuple[Matrix, list[Matrix]]:
        _, unit = normalise(np.ones(self._rank), factors, self._counts)
        sizes = np.prod([np.abs(factor).sum(axis=0) for factor in unit], axis=0)
        return self._total() / self._rank / sizes, unit

    def _total(self) -> float:
        """Of a start, whose mean is then the data's."""
        data, loss = self._data, self._problem.objective.loss
        observed = data.cells - data.missing
        total = data.magnitude * (data.cells / observed)  # As if the missing cells were like the others.
        if loss.models_mean or isinstance(loss, Custom):
            return total
        cells = math.prod(
            float(self._occupied[n].sum() if n in self._occupied else size) for n, size in enumerate(data.shape)
        )
        level = loss.link(data.magnitude / data.nnz if loss.ignores_zeros else total / cells)
        if not loss.nonnegative:  # A logarithm can be 0, which would be a saddle point.
            level = math.copysign(max(abs(level), 0.1), 1 if self._problem.constraints.nonnegative else level)
        return level * cells

    def _shrunk(self, weights: Matrix, factors: list[Matrix]) -> State:
        """For a start whose e^m is beyond the range of the kernels' derivatives: halved for as long as that helps."""
        state = self._uploaded(weights, factors)
        while weights.any():
            weights = weights / 2
            if (halved := self._uploaded(weights, factors)).objective >= state.objective != math.inf:
                break
            state = halved
        return state

    def _uploaded(self, weights: Matrix, factors: list[Matrix]) -> State:
        problem = self._problem
        with np.errstate(over="ignore", invalid="ignore"):
            weights, *factors = (
                problem.device.upload(a.astype(problem.dtype, copy=False)) for a in (weights, *factors)
            )
            return State(weights=weights, factors=factors, objective=problem.objective.value(weights, factors))

    def _unusable(self, state: State) -> InputError:
        device, indices = self._problem.device, self._data.extremes.indices
        if self._fixed and self._problem.objective.loss.nonnegative:
            values = device.download(device.model_values(state.factors, device.upload(indices)))
            known = len(indices) == self._data.nnz or values.min() == 0  # The extremes may be few of the nonzeros.
            cell = tuple(indices[values.argmin()].tolist()) if known else "a cell"
            return InputError(
                f"The fixed factors make the model zero at {cell}, where the tensor isn't, so the loss is infinite. "
                "Drop such entries, or fix fewer modes."
            )
        if isinstance(self._problem.objective.loss, Custom):
            return InputError(
                "The objective at the start isn't finite. Check the custom loss's value, or give an init."
            )
        return InputError(
            f"The objective at the start is {state.objective}: its scale is too far from the data's for "
            f"{self._problem.dtype.name}."
        )


def _larger_part(vectors: Matrix) -> Matrix:
    """Of each column, its positive or its negative entries, as in Boutsidis and Gallopoulos's NNDSVD."""
    positive = np.linalg.norm(np.maximum(vectors, 0), axis=0) > 0.7  # Of a unit vector's two parts, one reaches √½.
    return np.maximum(np.where(positive, vectors, -vectors), 0)


def _scales(sizes: Matrix) -> Matrix:
    """For components of these sizes, where a whole random start has size 1. One of weight zero stays so."""
    scales, large, alive = np.ones(len(sizes)), sizes > _FAR, sizes > 1e-300
    if sizes.sum() < 1 / _FAR:
        scales[alive] = 1 / len(sizes) / sizes[alive]
        return scales
    faint = alive & (sizes < 1 / _HOPELESS)
    scales[large], scales[faint] = 1 / max(sizes[large].sum(), 1), 1 / _FAR / sizes[faint]
    return scales
