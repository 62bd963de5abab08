"""The Poisson loss over every cell, whose zeros add up to Σ m."""

from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar, cast

from gpucp.backends.protocols import (
    Array,
    Factors,
    GaussNewton,
    PoissonKernels,
    RowProblems,
    Scalar,
    Updates,
    product,
    unstack,
)
from gpucp.objectives.base import Curvature, Objective


class PoissonObjective(Objective):
    needs: ClassVar[tuple[type, ...]] = (PoissonKernels,)

    @cached_property
    def noise(self) -> float:
        return 4 * self._eps * self.data.total

    @cached_property
    def unit(self) -> float:
        """What counts as one event: 1 for counts, and the mean value where the data are scaled below that."""
        return min(1.0, self.data.total / self.data.nnz)

    def _value(self, factors: Factors) -> float:
        return self._divergence(list(map(self.kernels.column_sums, factors)), self.kernels.log_ratio(factors), factors)

    def value_and_gradient(self, factors: Factors, modes: Sequence[int]) -> tuple[float, Array]:
        log_ratio, gradient = self.kernels.log_ratio_and_phi(factors)
        sums = list(map(self.kernels.column_sums, factors))
        for mode, block in enumerate(unstack(gradient, self.shape)):
            block[...] = product(sums, without=mode) - block
        return self._divergence(sums, log_ratio, factors), gradient

    def curvature(self, factors: Factors) -> list[Curvature]:
        return [self.gauss_newton(factors)]

    def gauss_newton(self, factors: Factors) -> GaussNewton:
        """The zeros have no curvature, so this one term is the whole."""
        return cast(GaussNewton, self.kernels.gauss_newton(factors))

    def updates(self, factors: Factors, mode: int) -> Updates:
        """The subproblem of one mode, where the other factors' columns sum to one, for multiplicative updates."""
        return cast(Updates, self.kernels.updates(factors, mode))

    def exposures(self, factors: Factors, mode: int) -> Array:
        """There, Σ π over each row's observed cells: what the Φ of `updates` has been divided by."""
        return 1.0

    def row_losses(self, factors: Factors, mode: int) -> "RowLosses":
        """The same, row by row."""
        return RowLosses(self.kernels.row_problems(factors, mode))

    def _divergence(self, column_sums: Sequence[Array], log_ratio: Scalar, factors: Factors) -> float:
        """Σ m − Σ x + Σ x log(x / m). No term is negative, so rounding takes it below zero only at an exact fit."""
        value = float(product(column_sums).sum() - self.data.total + log_ratio)
        return self._by_cells(None, factors) if self._lacks_digits(value) else max(value, 0.0)


class RowLosses:
    """Σ b + Σ x log(x / m), for each row b of one factor."""

    def __init__(self, problems: RowProblems) -> None:
        self._problems, self.hessians = problems, problems.hessians

    def evaluate(self, rows: Array, points: Array) -> tuple[Array, Array]:
        """The losses and their gradients."""
        log_ratios, phi = self._problems.evaluate(rows, points)
        return points.sum(axis=1) + log_ratios, 1 - phi
