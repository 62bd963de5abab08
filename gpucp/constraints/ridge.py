"""A penalty on the size of a factor."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucp.constraints.base import Constraint, Matrix


@dataclass(frozen=True)
class Ridge(Constraint):
    """½ strength ‖A‖², with the weights shared evenly among the free factors."""

    strength: float

    @property
    def ridge(self) -> float:
        return self.strength

    def prox(self, xp: Any, target: Matrix, step: float) -> Matrix:
        return target / (1 + step * self.strength) if step else target

    def penalty(self, xp: Any, factor: Matrix) -> Any:
        wide = factor.astype(np.float64, copy=False).ravel()
        return (self.strength * wide) @ wide / 2
