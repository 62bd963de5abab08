"""The problems of methods that only sample: their objective may be an estimate, and their tensor a dense array."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpucp.backends.dense.cells import MOST_CELLS, KhatriRao, loss_at, visits_cells
from gpucp.backends.protocols import Array, Factors, Kernels, product
from gpucp.backends.sampling.sampler import Sample
from gpucp.backends.sampling.strata import LEAVE_OUT, LOOK_UP, Strata, make_strata
from gpucp.base import traced
from gpucp.base.hashing import random_key
from gpucp.losses import Custom, Gaussian, Loss
from gpucp.solvers.problem import Problem
from gpucp.tensor.data import Data
from gpucp.tensor.dense import DenseTensor, slabs

_CHECK_SAMPLES = 100_000
_CHECK_SAMPLES_PER_ROW = 20


def default_check_samples(shape: tuple[int, ...]) -> int:
    return max(_CHECK_SAMPLES, _CHECK_SAMPLES_PER_ROW * max(shape))


class EstimatedProblem(Problem):
    """`objective` is estimated on one sample, which is the same for every start and epoch."""

    estimates = True

    def __init__(
        self,
        data: Data,
        kernels: Kernels,
        loss: Loss,
        samples: int | None = None,
        key: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(data, kernels, loss, **options)
        self._samples, self._key = samples, key
        self.within_reach = math.prod(self.shape) <= MOST_CELLS or not visits_cells(data, loss)

    @traced("phase", "estimate of the objective")
    def objective(self, weights: Array, factors: Factors) -> float:
        total = self.sampler.sum_over(
            self._sample, [factors[0] * weights, *factors[1:]], partial(self._summed, self.loss)
        )
        return _bounded(self.loss, float(total))

    def _strata(self, samples: int) -> Strata:
        cells = math.prod(self.shape)
        zeros = 0 if self.loss.ignores_zeros or self.nnz == cells else samples
        return make_strata(samples, self.nnz, zeros, cells, LEAVE_OUT)

    @cached_property
    def _sample(self) -> Sample:
        samples = self._samples or default_check_samples(self.shape)
        return self.sampler.draw(self._strata(samples), random_key(self._key, 0))

    @np.errstate(all="ignore")
    def _summed(self, loss: Loss, x: Array, m: Array, weights: Array = None) -> Array:
        terms = loss_at(loss, loss.value, x, m)
        if loss.ignores_zeros:
            terms = self.xp.where(x != 0, terms, 0)
        return (terms if weights is None else self.xp.where(weights > 0, weights * terms, 0)).sum()


class DenseProblem(EstimatedProblem):
    """The kernels hold only the array's outline, so of them it uses the sampler and model values alone."""

    def __init__(self, dense: DenseTensor, kernels: Kernels, loss: Loss, **options: Any) -> None:
        super().__init__(dense, kernels, loss, **options)
        self.within_reach = True

    @traced("phase", "objective")
    def exact_objective(self, weights: Array, factors: Factors) -> float:
        return self._over_all_cells(self.loss, [factors[0] * weights.astype(np.float64), *factors[1:]])

    def least_squares(self, factors: Factors) -> float:
        return self._over_all_cells(Gaussian(), factors)

    def _strata(self, samples: int) -> Strata:
        return make_strata(0, 0, samples, math.prod(self.shape), LOOK_UP)

    @np.errstate(all="ignore")
    def _over_all_cells(self, loss: Loss, factors: Factors) -> float:
        wide, total, after = [factor.astype(np.float64, copy=False) for factor in factors], 0.0, None
        for slab in slabs(self.shape, self.kernels.tile_cells):
            if after is None:
                after = KhatriRao([self.xp.ones((1, wide[0].shape[1])), *wide[len(slab) :]]).table.T
            m = product([factor[index] for factor, index in zip(wide, slab, strict=False)]) @ after
            total = total + self._summed(loss, self.sampler.array[slab].astype(np.float64).reshape(*m.shape), m)
        return _bounded(loss, float(total))


def _bounded(loss: Loss, total: float) -> float:
    """Rounding can take a divergence below zero at an exact fit."""
    if not math.isfinite(total):
        return math.inf
    return total if loss.ignores_zeros or isinstance(loss, Custom) else max(total, 0.0)
