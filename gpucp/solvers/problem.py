"""One tensor, one loss and one back end: all that a solver may use."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.cells import visits_cells
from gpucp.backends.precision import narrowed
from gpucp.backends.protocol import Array, Factors, Kernels, Scalar, product
from gpucp.backends.sampler import Sampler
from gpucp.dense import DenseTensor
from gpucp.losses import Custom, Loss
from gpucp.outline import Data, Outlined, outline_of
from gpucp.tensor import occupied_rows
from gpucp.tracing import traced

if TYPE_CHECKING:
    from gpucp.solvers.base import State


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
        if isinstance(data, Outlined):
            self.total, self.magnitude, self.squared_norm = data.total, data.magnitude, data.squared_norm
            self._occupied.update(enumerate(data.occupied))

    def at_rank(self, rank: int) -> "Problem":
        """The same, for models of another rank. It needs a loss with a closed form over the zeros."""
        if rank != self.rank and rank not in self._at_ranks:
            other = self._at_ranks[rank] = copy.copy(self)
            other.rank, other.kernels, other._at_ranks = rank, self.kernels.at_rank(rank), {}
        return self._at_ranks.get(rank, self)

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
    def noise(self) -> float:
        """The rounding error of an objective that is a difference of sums as large as the data, or else 0."""
        size = self.total if self.loss.counts else self.squared_norm if self.loss.name == "gaussian" else 0
        return 4 * float(np.finfo(self.dtype).eps) * size

    def resolution(self, objective: float) -> float:
        """The least change in the objective that means something."""
        return max(self.noise / 4, float(np.finfo(self.dtype).eps) * abs(objective))

    def objective(self, weights: Array, factors: Factors) -> float:
        return self.exact_objective(weights, factors)

    @traced("phase", "objective")
    def exact_objective(self, weights: Array, factors: Factors) -> float:
        factors = [factors[0] * weights, *factors[1:]]
        if self.loss.counts:
            return self.divergence(self.column_sums(factors), self.kernels.log_ratio(factors))
        return self.least_squares(factors) if self.loss.name == "gaussian" else self.summed_loss(factors)[0]

    def least_squares(self, factors: Factors) -> float:
        """½‖X − M‖², whatever the loss."""
        (mttkrp,) = self.kernels.mttkrp_sweep(factors, [0])
        return self.half_squared_error(self.dot(mttkrp, factors[0]), product(list(map(self.gram, factors))).sum())

    def summed_loss(self, factors: Factors) -> tuple[float, Array]:
        """The objective and its stacked gradient, for a loss that has no closed form over the zeros."""
        parts = [self.cells.loss_and_gradient(factors)] if self.cells else []
        if not isinstance(self.loss, Custom):
            parts.append(self.kernels.loss_and_gradient(factors, self.loss))
        total, gradient = float(sum(own for own, _ in parts)), sum(own for _, own in parts)
        return total if math.isfinite(total) else math.inf, narrowed(gradient, self.dtype)

    def divergence(self, column_sums: Sequence[Array], log_ratio: Scalar) -> float:
        """Σ m − Σ x + Σ x log(x / m). Rounding can take it below zero at an exact fit."""
        return max(float(product(column_sums).sum() - self.total + log_ratio), 0.0)

    def half_squared_error(self, inner_product: Scalar, model_squared_norm: Scalar) -> float:
        """From ⟨X, M⟩ and ‖M‖². Rounding can take it below zero at an exact fit."""
        return max(float((self.squared_norm + model_squared_norm) / 2 - inner_product), 0.0)

    def column_sums(self, factors: Factors) -> list[Array]:
        return list(map(self.kernels.column_sums, factors))

    def gram(self, factor: Array) -> Array:
        return self.kernels.by_rows(gram_of, factor)

    def dot(self, a: Array, b: Array) -> Scalar:
        return self.kernels.by_rows(_dot, a, b)


def gram_of(block: Array) -> Array:
    wide = block.astype(np.float64, copy=False)
    return wide.T @ wide


def _dot(a: Array, b: Array) -> Scalar:
    return a.astype(np.float64, copy=False).ravel() @ b.astype(np.float64, copy=False).ravel()
