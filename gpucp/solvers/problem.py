"""One tensor, one loss and one back end: all that a solver may use."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.dense.cells import visits_cells
from gpucp.backends.dense.residuals import Residuals
from gpucp.backends.distributed.kernels import DistributedKernels
from gpucp.backends.precision import narrowed
from gpucp.backends.protocols import Array, Factors, Kernels, Scalar, product
from gpucp.backends.sampling.sampler import Sampler
from gpucp.base import traced
from gpucp.losses import Custom, Gaussian, Loss
from gpucp.tensor.data import Data, Outlined, outline_of
from gpucp.tensor.dense import DenseTensor
from gpucp.tensor.sparse import occupied_rows

if TYPE_CHECKING:
    from gpucp.solvers.base import State

_FEW_DIGITS = 256  # A float32 objective below this many times its rounding error is summed cell by cell instead.
_MILD = 100  # Up to this Σ ‖component‖² / ‖X‖², cancellation among the components does an iteration no harm.
_REPORTED_ERROR = {"float64": 1e-9, "float32": 1e-5}  # The most that rounding may add to a reported objective.


class Problem:
    estimates = False  # Whether `objective` is an estimate,
    within_reach = True  # and whether `exact_objective` can be afforded.
    random_start: "Callable[[int], State]"  # From a number above 0. `Starts` supplies it, for solvers that restart.

    def __init__(
        self,
        data: Data,
        kernels: Kernels,
        loss: Loss,
        *,
        rank: int = 1,
        nonnegative: bool = False,
        fixed_modes: Sequence[int] = (),
        may_converge: bool = True,
    ) -> None:
        self.kernels, self.xp, self.dtype = kernels, kernels.xp, kernels.dtype
        self.loss, self.nonnegative, self.shape = loss, nonnegative, data.shape
        self.free_modes = [mode for mode in range(len(data.shape)) if mode not in fixed_modes]
        self.may_converge = may_converge  # False when the user wants every iteration and inner step done.
        self.rank, self.nnz = rank, data.nnz
        self.data, self._tensor = data, outline_of(data)
        self._values = self._tensor.values
        self._occupied: dict[int, NDArray[np.bool_]] = {}
        self._at_ranks: dict[int, Problem] = {}
        self._residuals: dict[Loss, Callable[[Factors], Scalar]] = {}
        self._eps = float(np.finfo(self.dtype).eps)
        if isinstance(data, Outlined):
            self.total, self.magnitude, self.squared_norm = data.total, data.magnitude, data.squared_norm
            self._occupied.update(enumerate(data.occupied))

    def at_rank(self, rank: int) -> "Problem":
        """The same, for models of another rank. It needs a loss with a closed form over the zeros."""
        if rank != self.rank and rank not in self._at_ranks:
            other = self._at_ranks[rank] = copy.copy(self)
            other.rank, other.kernels, other._at_ranks = rank, self.kernels.at_rank(rank), {}
        return self._at_ranks.get(rank, self)

    def under(self, loss: Loss) -> "Problem":
        """The same, with the exact objective of another loss."""
        other = Problem(self.data, self.kernels, loss, rank=self.rank, nonnegative=self.nonnegative)
        other.free_modes, other._residuals = self.free_modes, self._residuals
        return other

    @cached_property
    def cells(self) -> Any:
        return self.kernels.cells(self._tensor, self.loss) if visits_cells(self.data, self.loss) else None

    @cached_property
    def sampler(self) -> Sampler:
        return self.kernels.sampler(self.data if isinstance(self.data, DenseTensor) else self._tensor)

    def occupied(self, mode: int) -> NDArray[np.bool_]:
        """On the host: for each index of `mode`, whether its slice holds a nonzero."""
        if mode not in self._occupied:
            self._occupied[mode] = occupied_rows(self._tensor, mode)
        return self._occupied[mode]

    @cached_property
    def occupied_on_device(self) -> dict[int, Array]:
        """For each free mode, as a column."""
        return {mode: self.kernels.upload(self.occupied(mode)[:, None]) for mode in self.free_modes}

    @cached_property
    def magnitude(self) -> float:
        """Σ |x|."""
        return float(np.abs(self._values).sum())

    @cached_property
    def total(self) -> float:
        """Σ x."""
        return float(self._values.sum())

    @cached_property
    def squared_norm(self) -> float:
        """‖X‖²."""
        return float(self._values @ self._values)

    @cached_property
    def unit(self) -> float:
        """What counts as one event: 1 for counts, and the mean value where the data are scaled below that."""
        return min(1.0, self.total / self.nnz)

    @cached_property
    def zero_objective(self) -> float:
        """Of the model of all zeros. NaN where that is no resting place, as the loss is infinite or unknown there."""
        loss = self.loss
        if loss == Gaussian() and not self.estimates:
            return self.squared_norm / 2
        if isinstance(loss, Custom) or (loss.nonnegative and not (loss.name == "beta" and loss.parameter > 1)):
            return math.nan
        zeros = [self.xp.zeros((size, self.rank), self.dtype) for size in self.shape]
        return self.objective(self.xp.ones(self.rank, self.dtype), zeros)

    @cached_property
    def noise(self) -> float:
        """The rounding error of a closed form, which is a difference of sums as large as the data. Else 0."""
        size = self.total if self.loss.counts else self.squared_norm if self.loss.name == "gaussian" else 0
        return 4 * self._eps * size

    def noise_at(self, objective: float) -> float:
        """The rounding error of such an objective. Summed cell by cell, it is that of the model's values, squared."""
        return 2 * self._eps * self.noise if self._lacks_digits(objective, self.noise) else self.noise

    def resolution(self, objective: float) -> float:
        """The least change in the objective that means something."""
        return max(self.noise_at(objective) / 4, self._eps * abs(objective))

    @traced("phase", "objective")
    def objective(self, weights: Array, factors: Factors) -> float:
        """As precisely as a solver needs it."""
        return self._unsampled(weights, factors)

    def exact_objective(self, weights: Array, factors: Factors) -> float:
        """As precisely as it is reported. The arrays may be in float64, whatever the fit's type."""
        if self.dtype == np.float64:
            objective = self._unsampled(weights, factors)
            if not self.is_in_doubt(objective, weights, factors):
                return objective
        return _summed(self._new_residuals(self.loss, repeated=False), weights, factors)

    def is_in_doubt(self, objective: float, weights: Array, factors: Factors) -> bool:
        """Whether rounding may have spoilt the digits of `objective` that are reported."""
        if not math.isfinite(objective):
            return False
        excess = 1.0
        if not self.nonnegative and not self.loss.nonnegative:
            overlaps = product([*map(self.gram, factors), (wide := weights.astype(np.float64))[:, None], wide])
            excess = max(1.0, float(overlaps.diagonal().sum()) / self.squared_norm)
        # Other losses are summed cell by cell, but their model values are rounded.
        error = self.noise * excess or self._eps * math.sqrt(excess) * (self.magnitude + abs(objective))
        return error > _REPORTED_ERROR[self.dtype.name] * abs(objective)

    def _unsampled(self, weights: Array, factors: Factors) -> float:
        folded = [factors[0] * weights, *factors[1:]]
        if self.loss.counts:
            return self.divergence(self.column_sums(folded), self.kernels.log_ratio(folded), folded)
        return self.least_squares(folded) if self.loss.name == "gaussian" else self.summed_loss(folded)[0]

    def least_squares(self, factors: Factors) -> float:
        """½‖X − M‖², whatever the loss."""
        (mttkrp,) = self.kernels.mttkrp_sweep(factors, [0])
        return self.half_squared_error(self.dot(mttkrp, factors[0]), product(list(map(self.gram, factors))), factors)

    def summed_loss(self, factors: Factors) -> tuple[float, Array]:
        """The objective and its stacked gradient, for a loss that has no closed form over the zeros."""
        parts = [self.cells.loss_and_gradient(factors)] if self.cells else []
        if not isinstance(self.loss, Custom):
            parts.append(self.kernels.loss_and_gradient(factors, self.loss))
        total, gradient = float(sum(own for own, _ in parts)), sum(own for _, own in parts)
        return total if math.isfinite(total) else math.inf, narrowed(gradient, self.dtype)

    def divergence(self, column_sums: Sequence[Array], log_ratio: Scalar, factors: Factors) -> float:
        """Σ m − Σ x + Σ x log(x / m). No term is negative, so rounding takes it below zero only at an exact fit."""
        objective = float(product(column_sums).sum() - self.total + log_ratio)
        return (
            self._by_cells(self.loss, None, factors)
            if self._lacks_digits(objective, self.noise)
            else max(objective, 0.0)
        )

    def half_squared_error(
        self, inner_product: Scalar, overlaps: Array, factors: Factors, weights: Array = None
    ) -> float:
        """From ⟨X, M⟩ and the inner products of the components, unless large ones cancel and leave only rounding."""
        closed = (self.squared_norm + overlaps.sum()) / 2 - inner_product
        error = self._eps**0.6 * (overlaps.trace() - _MILD * self.squared_norm)
        objective = float(closed * (error <= closed))  # Both in one fetch from the device.
        if not abs(objective) > 0 or self._lacks_digits(objective, 4 * self._eps * self.squared_norm):
            return self._by_cells(Gaussian(), weights, factors)
        return max(objective, 0.0)

    def _lacks_digits(self, objective: float, noise: float) -> bool:
        return objective < _FEW_DIGITS * noise and self.dtype == np.float32

    @traced("phase", "objective by cells")
    def _by_cells(self, loss: Loss, weights: Array, factors: Factors) -> float:
        if loss not in self._residuals:
            self._residuals[loss] = self._new_residuals(loss, repeated=True)
        return _summed(self._residuals[loss], weights, factors)

    def _new_residuals(self, loss: Loss, *, repeated: bool) -> Callable[[Factors], Scalar]:
        if isinstance(self.kernels, DistributedKernels):
            return self.kernels.residuals(loss, repeated)
        return Residuals(self.kernels, self._tensor, loss, repeated).objective

    def column_sums(self, factors: Factors) -> list[Array]:
        return list(map(self.kernels.column_sums, factors))

    def gram(self, factor: Array) -> Array:
        return self.kernels.by_rows(gram_of, factor)

    def dot(self, a: Array, b: Array) -> Scalar:
        return self.kernels.by_rows(_dot, a, b)


def _summed(residuals: Callable[[Factors], Scalar], weights: Array, factors: Factors) -> float:
    first, *others = (factor.astype(np.float64, copy=False) for factor in factors)
    total = float(residuals([first if weights is None else first * weights, *others]))
    return math.inf if math.isnan(total) else total


def gram_of(block: Array) -> Array:
    wide = block.astype(np.float64, copy=False)
    return wide.T @ wide


def _dot(a: Array, b: Array) -> Scalar:
    return a.astype(np.float64, copy=False).ravel() @ b.astype(np.float64, copy=False).ravel()
