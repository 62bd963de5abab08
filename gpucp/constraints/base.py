"""The protocol of a constraint, and the constraints of all modes together."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, ClassVar

Matrix = Any  # A factor or several stacked, as an array of the module `xp`.


class Constraint(ABC):
    """A set that a factor must lie in, or a penalty r(A) that is added to the objective."""

    nonnegative: ClassVar[bool] = False  # Whether it keeps entries from falling below zero.
    scale_free: ClassVar[bool] = False  # Whether a column's scale can move to the weights and leave r as it is.

    @abstractmethod
    def prox(self, xp: Any, target: Matrix, step: float) -> Matrix:
        """The A that minimises r(A) + ‖A − target‖² / (2 step). At step 0, the nearest A that is allowed."""

    def penalty(self, xp: Any, factor: Matrix) -> Any:
        """r(A), as a scalar on the device, for an A that is allowed."""
        return 0.0

    @property
    def ridge(self) -> float:
        """The multiple of ½‖A‖² that r is, which normal equations and gradients can take in exactly."""
        return 0.0


@dataclass(frozen=True)
class Constraints:
    by_mode: tuple[tuple[Constraint, ...], ...]

    @staticmethod
    def on_all(order: int, *constraints: Constraint) -> "Constraints":
        return Constraints((constraints,) * order)

    @cached_property
    def common(self) -> tuple[Constraint, ...]:
        """Those of every mode, which can be applied to the stacked factors at once."""
        return tuple(own for own in self.by_mode[0] if all(own in others for others in self.by_mode))

    @cached_property
    def nonnegative(self) -> bool:
        """In every mode."""
        return all(map(self.nonnegative_in, range(len(self.by_mode))))

    @cached_property
    def ridge(self) -> float:
        return float(sum(own.ridge for own in self.common))

    def nonnegative_in(self, mode: int) -> bool:
        return any(own.nonnegative for own in self.by_mode[mode])

    def project(self, xp: Any, stacked: Matrix) -> Matrix:
        return reduce(lambda x, own: own.prox(xp, x, 0), self.common, stacked)

    def penalty(self, xp: Any, stacked: Matrix) -> float:
        return float(sum(own.penalty(xp, stacked) for own in self.common))

    def adding(self, constraint: Constraint) -> "Constraints":
        return Constraints(tuple((*own, constraint) for own in self.by_mode))

    def scale_free(self) -> "Constraints":
        """Only those."""
        return Constraints(tuple(tuple(own for own in each if own.scale_free) for each in self.by_mode))
