"""The singular values of a model's unfoldings, from its factors alone."""

from functools import cached_property

import numpy as np

from gpucp.backends.dense.residuals import khatri_rao_triangle
from gpucp.backends.protocols import Array, Factors
from gpucp.base import traced
from gpucp.solvers.problem import Problem


class RankWatch:
    """σ_R of the unfolding A Kᵀ along one mode, as A changes and the Khatri-Rao product K of the others stays.

    With K = Q T, those are the singular values of A Tᵀ. Gram matrices would square the condition number, and so
    couldn't show a fall by a million.
    """

    def __init__(self, problem: Problem, factors: Factors, mode: int) -> None:
        self._xp, self._others = problem.xp, [factor for n, factor in enumerate(factors) if n != mode]
        self._noise, self._last = float(np.finfo(problem.dtype).eps), 0.0

    @traced("phase", "singular values")
    def fall(self, factor: Array) -> float:
        """The last σ_R over this one, or 0 the first time. An unfolding too small to have rank R never falls."""
        rank = factor.shape[1]
        if len(factor) < rank or len(self._triangle) < rank:
            return 0.0
        values = self.singular_values(factor)
        last, largest = map(float, (values[-1], values[0]))
        before, self._last = self._last, last if last > self._noise * largest else 0.0
        # Below rounding error, a change means nothing. Sinking to there, however slowly, is the deepest fall.
        return before / self._last if self._last else bool(before) / self._noise

    def singular_values(self, factor: Array) -> Array:
        return self._xp.linalg.svd(factor @ self._triangle.T, compute_uv=False)

    @cached_property
    def _triangle(self) -> Array:
        return khatri_rao_triangle(self._xp, self._others)
