"""Least squares over every cell, from the MTTKRP and R × R Gram matrices."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.protocols import Array, Factors, Mttkrp, Scalar, product, unstack
from gpucp.objectives.base import Objective

_MILD = 100  # Up to this Σ ‖component‖² / ‖X‖², cancellation among the components does an iteration no harm.


class GaussianObjective(Objective):
    needs: ClassVar[tuple[type, ...]] = (Mttkrp,)
    shares_grams = True  # Whether all rows of a factor have the same G in their normal equations.

    @cached_property
    def noise(self) -> float:
        return 4 * self._eps * self.data.squared_norm

    def at_zero(self, rank: int) -> float:
        return self.data.squared_norm / 2

    def _value(self, factors: Factors) -> float:
        (mttkrp,) = self.kernels.mttkrp_sweep(factors, [0])
        return self.from_products(self.dot(mttkrp, factors[0]), product(list(map(self.gram, factors))), factors)

    @np.errstate(over="ignore", invalid="ignore")  # A trial point may be far out, and is then rejected.
    def value_and_gradient(self, factors: Factors, modes: Sequence[int]) -> tuple[float, Array]:
        grams = list(map(self.gram, factors))
        blocks = unstack(gradient := self.xp.zeros((sum(self.shape), len(grams[0])), self.dtype), self.shape)
        for mode, gram, mttkrp in self.normal_equations(factors, grams, modes):
            blocks[mode][...] = factors[mode] @ gram - mttkrp
        return self.from_products(self.dot(mttkrp, factors[mode]), product(grams), factors), gradient

    def normal_equations(
        self, factors: Factors, grams: Factors, modes: Sequence[int]
    ) -> Iterator[tuple[int, Array, Array]]:
        """For each mode in turn, the G and B with which its best factor solves A G = B.

        Before it asks for the next, the caller may replace that mode's entry of `factors` and of their `grams`.
        """
        for mode, mttkrp in zip(modes, self.kernels.mttkrp_sweep(factors, modes), strict=False):
            yield mode, product(grams, without=mode), mttkrp

    def from_products(self, inner_product: Scalar, overlaps: Array, factors: Factors, weights: Array = None) -> float:
        """From ⟨X, M⟩ and the inner products of the components, unless large ones cancel and leave only rounding."""
        closed = (self.data.squared_norm + overlaps.sum()) / 2 - inner_product
        error = self._eps**0.6 * (overlaps.trace() - _MILD * self.data.squared_norm)
        value = float(closed * (error <= closed))  # Both in one fetch from the device.
        return self._by_cells(weights, factors) if not abs(value) > 0 or self._lacks_digits(value) else max(value, 0.0)

    @np.errstate(over="ignore", invalid="ignore")  # No step is taken along a direction that is out of range.
    def line_polynomial(self, x: Array, direction: Array) -> NDArray[np.float64]:
        """The value at x + τ direction, as coefficients of τ⁰ to τ^(2 × order) on the host.

        The algorithms are those of Ranadive and Baskaran (2020).
        """
        factors, xp = unstack(x, self.shape), self.xp
        inner = self.kernels.line_polynomial(factors, direction)  # Algorithm 1
        # Algorithm 2, with the matrix polynomials multiplied mode by mode and not term by term.
        terms = xp.ones((1, x.shape[1], x.shape[1]))
        for factor, block in zip(factors, unstack(direction.astype(np.float64, copy=False), self.shape), strict=True):
            cross, lower = block.T @ factor, terms
            terms = xp.zeros((len(lower) + 2, *cross.shape))
            for degree, gram in enumerate([self.gram(factor), cross + cross.T, self.gram(block)]):
                terms[degree : degree + len(lower)] += lower * gram
        total = terms.reshape(len(terms), -1).sum(axis=1) / 2
        total[: len(inner)] -= inner
        coefficients = np.array([float(coefficient) for coefficient in total])
        coefficients[0] += self.data.squared_norm / 2
        return coefficients
