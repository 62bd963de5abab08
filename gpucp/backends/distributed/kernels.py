"""The kernel protocol for the whole tensor, from each process's kernels for its slab."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from gpucp.backends.dense.cells import Cells
from gpucp.backends.distributed.sampler import SplitSampler
from gpucp.backends.distributed.slabs import Slabs
from gpucp.backends.distributed.splitting import SplitData
from gpucp.backends.distributed.subproblems import (
    OwnHessians,
    SplitRowProblems,
    SplitUpdates,
    SummedRowProblems,
    own_grams,
    summed_grams,
)
from gpucp.backends.protocols import Array, Factors, RowProblems, Scalar, SparseKernels, Updates, Wrapper
from gpucp.backends.stepped_updates import SteppedUpdates
from gpucp.losses import Loss


class DistributedKernels(Wrapper):
    """All processes must pass the same arguments, and get the same results."""

    def __init__(self, tensor: SplitData, local: SparseKernels, direct: bool = False) -> None:
        super().__init__(local)
        self._tensor, self._direct, self._slabs = tensor, direct, Slabs(tensor, local, direct)
        self._local: Any = local  # With missing cells it is `Listed`.

    def at_rank(self, rank: int) -> "DistributedKernels":
        return DistributedKernels(self._tensor, self._local.at_rank(rank), self._direct)

    def model_values(self, factors: Factors, indices: Array) -> Array:
        places, cells = self._own_cells(indices)
        return self._slabs.scattered(places, self._local.model_values(self._slabs.own(factors), cells), len(indices))

    def mttkrp_sweep(self, factors: Factors, modes: Sequence[int]) -> Iterator[Array]:
        own = self._slabs.own(factors)
        sweep = self._local.mttkrp_sweep(own, modes)
        for mode in modes:
            yield self._slabs.whole(mode, next(sweep))
            own[mode] = self._slabs.own(factors)[mode]

    def sampled_mttkrp(self, factors: Factors, indices: Array, weights: Array) -> Array:
        places, cells = self._own_cells(indices)
        return self._slabs.whole_stacked(self._local.sampled_mttkrp(self._slabs.own(factors), cells, weights[places]))

    def updates(self, factors: Factors, mode: int) -> Updates:
        local = self._local.updates(self._slabs.own(factors), mode)
        if mode == self._tensor.mode:
            return SplitUpdates(self._slabs, local)
        # Each step sums Φ, and every process makes the same update.
        return SteppedUpdates(self._local, lambda factor: self._slabs.summed(local.phi_at(factor)), factors[mode])

    def log_ratio(self, factors: Factors) -> Scalar:
        return self._slabs.total(self._local.log_ratio(self._slabs.own(factors)))

    def log_ratio_and_phi(self, factors: Factors) -> tuple[Scalar, Array]:
        return _whole(self._slabs, *self._local.log_ratio_and_phi(self._slabs.own(factors)))

    def loss_and_gradient(self, factors: Factors, loss: Loss) -> tuple[Scalar, Array]:
        return _whole(self._slabs, *self._local.loss_and_gradient(self._slabs.own(factors), loss))

    def gauss_newton(self, factors: Factors, loss: Loss | None = None) -> "SummedGaussNewton":
        return SummedGaussNewton(self._slabs, self._local.gauss_newton(self._slabs.own(factors), loss))

    def line_polynomial(self, factors: Factors, direction: Array) -> Array:
        slabs = self._slabs
        return slabs.summed(self._local.line_polynomial(slabs.own(factors), slabs.own_stacked(direction)))

    def row_problems(self, factors: Factors, mode: int) -> RowProblems:
        kind = SplitRowProblems if mode == self._tensor.mode else SummedRowProblems
        return kind(self._slabs, self._local.row_problems(self._slabs.own(factors), mode))

    def row_sums(self, factors: Factors, mode: int, power: int = 0) -> Array:
        return self._slabs.whole(mode, self._local.row_sums(self._slabs.own(factors), mode, power))

    def row_grams(self, factors: Factors, mode: int) -> Callable[[Array], Array]:
        local = self._local.row_grams(self._slabs.own(factors), mode)
        return partial(own_grams if mode == self._tensor.mode else summed_grams, self._slabs, local)

    def squares_polynomial(self, factors: Factors, direction: Array) -> Array:
        slabs = self._slabs
        return slabs.summed(self._local.squares_polynomial(slabs.own(factors), slabs.own_stacked(direction)))

    def solve_rows(self, hessians: Array, rhs: Array, free: Array, damping: Array) -> tuple[Array, Array]:
        if isinstance(hessians, OwnHessians):
            return hessians.solve(self._local, rhs, free, damping)
        return cast(tuple[Array, Array], self._local.solve_rows(hessians, rhs, free, damping))

    def cells(self, loss: Loss) -> "SplitCells":
        return SplitCells(self._slabs, self._local.cells(loss))

    def residuals(self, loss: Loss, repeated: bool) -> Callable[[Factors], Scalar]:
        local = self._local.residuals(loss, repeated)
        return lambda factors: self._slabs.total(local(self._slabs.own(factors)))

    def sampler(self) -> SplitSampler:
        return SplitSampler(self._slabs, self._local)

    def _own_cells(self, indices: Array) -> tuple[Array, Array]:
        """Their places among `indices`, and their indices in the slab."""
        places = self._slabs.own_places(indices[:, self._tensor.mode])
        return places, indices[places] - self.upload(self._tensor.origin.astype(np.int32))


class SummedGaussNewton:
    def __init__(self, slabs: Slabs, local: Any) -> None:
        self._slabs, self._local = slabs, local

    def product(self, direction: Array) -> Array:
        return self._slabs.whole_stacked(self._local.product(self._slabs.own_stacked(direction)))

    def quadratic(self, direction: Array) -> Scalar:
        return self._slabs.total(self._local.quadratic(self._slabs.own_stacked(direction)))

    def diagonal(self) -> Array:
        return self._slabs.whole_stacked(self._local.diagonal())


class SplitCells:
    """Each process visits the zeros of its own slab."""

    def __init__(self, slabs: Slabs, local: Cells) -> None:
        self._slabs, self._local = slabs, local

    def loss_and_gradient(self, factors: Factors) -> tuple[Scalar, Array]:
        return _whole(self._slabs, *self._local.loss_and_gradient(self._slabs.own(factors)))

    def gauss_newton(self, factors: Factors) -> SummedGaussNewton:
        return SummedGaussNewton(self._slabs, self._local.gauss_newton(self._slabs.own(factors)))


def _whole(slabs: Slabs, total: Scalar, stacked: Array) -> tuple[Scalar, Array]:
    return slabs.total(total), slabs.whole_stacked(stacked)
