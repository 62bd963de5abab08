"""Sampling across processes. Each slab is a stratum of its own, and every process takes the same steps."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from gpucp.backends.distributed.slabs import Slabs
from gpucp.backends.protocols import Array, Factors, Scalar, SparseKernels
from gpucp.backends.sampling.sampler import Gradient, Sample, Sampler
from gpucp.backends.sampling.strata import Strata, make_strata
from gpucp.base.hashing import random_key


class SplitSampler(Sampler):
    """A sample stays with the process that drew it, in the indices of its slab."""

    def __init__(self, slabs: Slabs, local: SparseKernels) -> None:
        self._slabs, self._tensor = slabs, slabs.tensor
        super().__init__(local, self._tensor.local)
        self.shape = self._tensor.shape
        self._local: Sampler = local.sampler()

    def draw(self, strata: Strata, key: int) -> Sample:
        return self._local.draw(self._own_cells(strata), self._own_key(key))

    def sum_over(self, sample: Sample, factors: Factors, summed: Callable[[Array, Array, Array], Scalar]) -> Scalar:
        return self._slabs.total(self._local.sum_over(sample, self._slabs.own(factors), summed))

    def gradient(self, x: Array, plan: Gradient, key: int) -> Array:
        own = plan._replace(strata=self._own_cells(plan.strata))
        return self._slabs.whole_stacked(self._local.gradient(self._slabs.own_stacked(x), own, self._own_key(key)))

    def fibre_count(self, mode: int) -> int:
        return self._fibre_counts[mode]

    def fibre_sums(self, x: Array, mode: int, beta: float, strata: Strata, key: int) -> tuple[Array, Array]:
        listed = self._local.fibre_count(mode), self.fibre_count(mode)
        slab, whole = (math.prod(shape) // shape[mode] for shape in (self._tensor.local.shape, self.shape))
        own = _share(strata, *listed, slab, whole)
        p, n = self._local.fibre_sums(self._slabs.own_stacked(x), mode, beta, own, self._own_key(key))
        return self._slabs.whole(mode, p), self._slabs.whole(mode, n)

    @cached_property
    def _fibre_counts(self) -> list[int]:
        """A fibre along the split mode has a piece in each slab, drawn on its own. That mode gets the mean."""
        tensor = self._tensor
        counts = np.array([self._local.fibre_count(mode) * (not tensor.idle) for mode in range(len(self.shape))])
        tensor.processes.add_up(counts)
        counts[tensor.mode] //= np.count_nonzero(tensor.counts)
        return list(map(int, counts))

    def _own_cells(self, strata: Strata) -> Strata:
        slab = self._tensor.local
        return _share(strata, slab.nnz, sum(self._tensor.counts), math.prod(slab.shape), math.prod(self.shape))

    def _own_key(self, key: int) -> int:
        return random_key(key, self._tensor.processes.number)


def _share(strata: Strata, listed: int, all_listed: int, units: int, all_units: int) -> Strata:
    """The draws in proportion, rounded up so that no slab goes without."""
    draws = -(-strata.listed * listed // all_listed), -(-strata.anywhere * units // all_units)
    return make_strata(draws[0], listed, draws[1], units, strata.overlap)
