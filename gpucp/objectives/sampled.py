"""An objective that is estimated, for the methods that only sample."""

from collections.abc import Sequence
from functools import cached_property, partial

from gpucp.backends.cell_losses import bounded_total, summed_loss
from gpucp.backends.dense.cells import MOST_CELLS, visits_cells
from gpucp.backends.protocols import Array, Factors, Sampling
from gpucp.backends.sampling.sampler import Sample
from gpucp.backends.sampling.strata import LEAVE_OUT, LOOK_UP, make_strata
from gpucp.base import traced
from gpucp.base.hashing import random_key
from gpucp.objectives.base import Objective

_CHECK_SAMPLES = 100_000
_CHECK_SAMPLES_PER_ROW = 20


def default_check_samples(shape: tuple[int, ...]) -> int:
    return max(_CHECK_SAMPLES, _CHECK_SAMPLES_PER_ROW * max(shape))


class SampledObjective(Objective):
    """`value` is taken on one sample, which is the same for every initialization and epoch."""

    needs = (Sampling,)
    estimates = True

    def __init__(self, exact: Objective, samples: int | None = None, key: int = 0) -> None:
        super().__init__(data := exact.data, exact.kernels, exact.loss)
        self._exact, self._samples, self._key = exact, samples or default_check_samples(self.shape), key
        self.noise = exact.noise
        self.within_reach = data.is_dense or data.cells <= MOST_CELLS or not visits_cells(data, self.loss)

    @traced("phase", "estimate of the objective")
    def _value(self, factors: Factors) -> float:
        total = self.sampler.sum_over(self._sample, factors, partial(summed_loss, self.xp, self.loss))
        return bounded_total(self.loss, float(total))

    def value_and_gradient(self, factors: Factors, modes: Sequence[int]) -> tuple[float, Array]:
        return self._exact.value_and_gradient(factors, modes)

    def exact_value(self, weights: Array, factors: Factors, signed: bool = True) -> float:
        return self._exact.exact_value(weights, factors, signed)

    @cached_property
    def _sample(self) -> Sample:
        samples, nnz, cells = self._samples, self.data.nnz, self.data.cells
        zeros = 0 if self.loss.ignores_zeros or nnz == cells else samples
        if self.data.unlisted == "missing":
            nnz, zeros = cells - self.data.missing, 0
        strata = (0, 0, samples, cells, LOOK_UP) if self.data.is_dense else (samples, nnz, zeros, cells, LEAVE_OUT)
        return self.sampler.draw(make_strata(*strata), random_key(self._key, 0))
