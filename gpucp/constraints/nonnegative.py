"""No entry below zero."""

from dataclasses import dataclass
from typing import Any

from gpucp.constraints.base import Constraint, Matrix


@dataclass(frozen=True)
class Nonnegative(Constraint):
    nonnegative = scale_free = True

    def prox(self, xp: Any, target: Matrix, step: float) -> Matrix:
        return xp.maximum(target, 0)
