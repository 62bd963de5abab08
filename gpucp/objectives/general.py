"""Any loss, as a pass over the nonzeros and, where it has no closed form over the zeros, one over those."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from gpucp.backends.dense.cells import visits_cells
from gpucp.backends.precision import narrowed
from gpucp.backends.protocols import Array, Factors, LossKernels
from gpucp.losses import Custom
from gpucp.objectives.base import Curvature, Objective


class GeneralObjective(Objective):
    needs = (LossKernels,)

    def _value(self, factors: Factors) -> float:
        return self.value_and_gradient(factors, ())[0]

    def value_and_gradient(self, factors: Factors, modes: Sequence[int]) -> tuple[float, Array]:
        parts = [self._cells.loss_and_gradient(factors)] if self._cells else []
        if not isinstance(self.loss, Custom):
            parts.append(self.kernels.loss_and_gradient(factors, self.loss))
        total, gradient = float(sum(own for own, _ in parts)), sum(own for _, own in parts)
        return total if math.isfinite(total) else math.inf, narrowed(gradient, self.dtype)

    def curvature(self, factors: Factors) -> list[Curvature]:
        if not self.loss.has_curvature:
            return []
        parts = [self._cells.gauss_newton(factors)] if self._cells else []
        return parts if isinstance(self.loss, Custom) else [*parts, self.kernels.gauss_newton(factors, self.loss)]

    @cached_property
    def _cells(self) -> Any:
        return self.kernels.cells(self.loss) if visits_cells(self.data, self.loss) else None
