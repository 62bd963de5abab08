"""The protocol of an objective, and the care for rounding that all of them share."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self, cast

import numpy as np

from gpucp.backends.protocols import CAPABILITIES, Array, Factors, Kernels, Scalar, dot_of, gram_of, product
from gpucp.backends.sampling.sampler import Gradient, Sampler
from gpucp.backends.sampling.strata import AS_ZERO, LEAVE_OUT, LOOK_UP, make_strata
from gpucp.base import traced
from gpucp.losses import Custom, Loss
from gpucp.objectives.squares_matrix import SquaresMatrix
from gpucp.tensor import TensorData

_FEW_DIGITS = 256  # A float32 objective below this many times its rounding error is summed cell by cell instead.
_REPORTED_ERROR = {"float64": 1e-9, "float32": 1e-5}  # The most that rounding may add to a reported objective.
_OVERLAPS = {"uniform": LOOK_UP, "stratified": LEAVE_OUT, "semi-stratified": AS_ZERO}
SAMPLINGS = tuple(_OVERLAPS)


class Curvature(Protocol):
    """A term of the Gauss-Newton matrix Σ max(f″, 0) j jᵀ, over the stacked factors."""

    def product(self, direction: Array) -> Array: ...

    def diagonal(self) -> Array: ...


class Objective(ABC):
    """Σ f(x, m). Where a method takes factors alone, the weights are folded into them."""

    needs: ClassVar[tuple[type, ...]]  # The capabilities that its kernels must have.
    estimates = False  # Whether `value` is an estimate,
    within_reach = True  # and whether `exact_value` can be afforded.

    def __init__(self, data: TensorData, kernels: Kernels, loss: Loss) -> None:
        self.data, self.loss, self.shape, self.xp, self.dtype = data, loss, data.shape, kernels.xp, kernels.dtype
        self.kernels: Any = kernels
        self.has_pole = loss.nonnegative  # Whether it may be infinite where the model is zero.
        self.rests_at_zero = loss.nonnegative or loss.models_mean  # Whether zeros suit the row of an empty slice.
        self.beta = math.nan if loss.beta is None else float(loss.beta)  # If it is a β-divergence.
        self._eps = float(np.finfo(self.dtype).eps)
        self._at_ranks: dict[int, Self] = {}
        self._shared: dict[object, Any] = {}  # What it keeps on the device, for all ranks.

    def at_rank(self, rank: int) -> Self:
        """For models of another rank than the kernels'. It needs a loss with a closed form over the zeros."""
        if rank not in self._at_ranks:
            other = self._at_ranks[rank] = copy.copy(self)
            other.kernels, other._at_ranks = self.kernels.at_rank(rank), {}
        return self._at_ranks[rank]

    def missing(self, needs: Iterable[type] = ()) -> list[str]:
        """In words, the capabilities that the kernels lack, of these and its own."""
        return [CAPABILITIES[own] for own in dict.fromkeys([*self.needs, *needs]) if not isinstance(self.kernels, own)]

    @traced("phase", "objective")
    def value(self, weights: Array, factors: Factors) -> float:
        """As precisely as a solver needs it."""
        return self._value([factors[0] * weights, *factors[1:]])

    @abstractmethod
    def _value(self, factors: Factors) -> float: ...

    @abstractmethod
    def value_and_gradient(self, factors: Factors, modes: Sequence[int]) -> tuple[float, Array]:
        """The gradient is stacked, and need be right only in `modes`. It is finite even where the value isn't."""

    def curvature(self, factors: Factors) -> list[Curvature]:
        """Empty where `squares_matrix` is that matrix, or has to stand in for it."""
        return []

    def squares_matrix(self, x: Array) -> SquaresMatrix:
        return SquaresMatrix(self.kernels, self.shape, x)

    def exact_value(self, weights: Array, factors: Factors, signed: bool = True) -> float:
        """As precisely as it is reported. The arrays may be in float64, whatever the fit's type."""
        if self.dtype == np.float64 and not self.missing():
            value = self._value([factors[0] * weights, *factors[1:]])
            if not self.is_in_doubt(value, weights, factors, signed):
                return value
        return _summed(self.kernels.residuals(self.loss, False), weights, factors)

    def at_zero(self, rank: int) -> float:
        """At the model of all zeros. NaN where that is no resting place, as the loss is infinite or unknown there."""
        if isinstance(self.loss, Custom) or (self.has_pole and not self.beta > 1):
            return math.nan
        zeros = [self.xp.zeros((size, rank), self.dtype) for size in self.shape]
        return self.value(self.xp.ones(rank, self.dtype), zeros)

    def column_norms(self, factor: Array) -> tuple[Array, float]:
        """Those that the standard form of its models takes out, and the norm of a column of ones."""
        wide, sums = factor.astype(np.float64, copy=False), self.kernels.column_sums
        return (sums(wide), len(wide)) if self.loss.counts else (self.xp.sqrt(sums(wide * wide)), len(wide) ** 0.5)

    def best_scaled(self, weights: Array) -> Array:
        """The best multiple of a model in standard form, where that has a closed form."""
        return weights * (self.data.total / weights.sum()) if self.loss.counts and not self.data.missing else weights

    def occupied(self, mode: int) -> Array:
        """That of the data, as a column on the device."""
        return self._kept(mode, lambda: self.kernels.upload(self.data.occupied(mode)[:, None]))

    @cached_property
    def sampler(self) -> Sampler:
        return cast(Sampler, self.kernels.sampler())

    def sampled_gradient(self, nonzeros: int, zeros: int | None, sampling: str | None) -> Gradient:
        """How to estimate the gradient from so many draws. What is None is left to it."""
        loss, nnz, cells = self.loss, self.data.nnz, self.data.cells
        if self.data.unlisted == "missing":
            return Gradient(
                loss, make_strata(nonzeros + (zeros or 0), cells - self.data.missing, 0, cells, LEAVE_OUT), False
            )
        if sampling == "uniform" or self.data.is_dense:
            return Gradient(loss, make_strata(0, 0, nonzeros + (zeros or nonzeros), cells, LOOK_UP), False)
        if loss.counts and zeros is None and sampling != "stratified":
            return Gradient(loss, make_strata(nonzeros, nnz, 0, cells, AS_ZERO), True)
        if loss.ignores_zeros or nnz == cells:
            return Gradient(loss, make_strata(nonzeros, nnz, 0, cells, LEAVE_OUT), False)
        return Gradient(
            loss, make_strata(nonzeros, nnz, zeros or nonzeros, cells, _OVERLAPS[sampling or "stratified"]), False
        )

    @cached_property
    def noise(self) -> float:
        """The rounding error of a closed form, which is a difference of sums as large as the data. Else 0."""
        return 0.0

    def noise_at(self, value: float) -> float:
        """The rounding error of such a value. Summed cell by cell, it is that of the model's values, squared."""
        return 2 * self._eps * self.noise if self._lacks_digits(value) else self.noise

    def resolution(self, value: float) -> float:
        """The least change in the value that means something."""
        return max(self.noise_at(value) / 4, self._eps * abs(value))

    def is_in_doubt(self, value: float, weights: Array, factors: Factors, signed: bool) -> bool:
        """Whether rounding may have spoilt the digits that are reported. Components that are `signed` can cancel."""
        if not math.isfinite(value):
            return False
        excess = 1.0
        if signed and not self.loss.nonnegative:
            overlaps = product([*map(self.gram, factors), (wide := weights.astype(np.float64))[:, None], wide])
            excess = max(1.0, float(overlaps.diagonal().sum()) / self.data.squared_norm)
        # Other losses are summed cell by cell, but their model values are rounded.
        error = self.noise * excess or self._eps * math.sqrt(excess) * (self.data.magnitude + abs(value))
        return error > _REPORTED_ERROR[self.dtype.name] * abs(value)

    def gram(self, factor: Array) -> Array:
        return self.kernels.by_rows(gram_of, factor)

    def dot(self, a: Array, b: Array) -> Scalar:
        return self.kernels.by_rows(dot_of, a, b)

    def _lacks_digits(self, value: float) -> bool:
        return value < _FEW_DIGITS * self.noise and self.dtype == np.float32

    @traced("phase", "objective by cells")
    def _by_cells(self, weights: Array, factors: Factors) -> float:
        return _summed(self._kept("residuals", lambda: self.kernels.residuals(self.loss, True)), weights, factors)

    def _kept(self, name: object, make: Callable[[], Any]) -> Any:
        return self._shared[name] if name in self._shared else self._shared.setdefault(name, make())


def _summed(residuals: Callable[[Factors], Scalar], weights: Array, factors: Factors) -> float:
    first, *others = (factor.astype(np.float64, copy=False) for factor in factors)
    total = float(residuals([first if weights is None else first * weights, *others]))
    return math.inf if math.isnan(total) else total
