"""What the fitting loop and a solver know of each other."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from gpucp.backends.protocols import Array
from gpucp.base import InputError
from gpucp.losses import Loss
from gpucp.solvers.problem import Problem


@dataclass(frozen=True, kw_only=True)
class State:
    """A model on the device, and whatever else a solver needs in order to go on from it.

    A step makes a new state and changes no array of the old one. So the loop keeps the best model without
    copying it, and an interrupt can't leave a model half updated.
    """

    weights: Array
    factors: list[Array]
    objective: float
    penalty: float = 0.0  # The solver minimises the sum of the two.
    converged: str | None = None  # The solver's own reason to stop.
    settled: bool = True  # False while a small change in the objective says nothing about convergence.
    ended: str | None = None  # Why the solver can't go on, whatever the tolerance.
    key: int = 0  # Of the start's random numbers.
    restarts: int = 0

    @property
    def merit(self) -> float:
        return self.objective + self.penalty


class Solver(ABC):
    name: ClassVar[str]
    losses: ClassVar[tuple[Loss, ...]] = ()  # Those that it can minimise, if not any.
    needs_curvature: ClassVar[bool] = False
    only_nonnegative: ClassVar[bool] = False
    only_samples: ClassVar[bool] = False  # It needs no pass over the whole tensor.
    scale_free: ClassVar[bool] = False  # It recovers from a start of any size.

    @property
    def parts(self) -> list["Solver"]:
        """The solvers that do its work."""
        return [self]

    @property
    def samples_dense(self) -> bool:
        """Whether it reads a dense array in place."""
        return self.only_samples

    def takes(self, loss: Loss) -> bool:
        return loss in self.losses if self.losses else loss.has_curvature or not self.needs_curvature

    def check(self, order: int) -> None:  # noqa: B027
        """Refuse options that don't suit a tensor of this order."""

    def start(self, problem: Problem, state: State) -> State:
        """Extend a start, whose columns are normalised as the loss asks, with the solver's own fields."""
        return state

    def penalty(self, problem: Problem, weights: Array) -> float:
        """Of a model whose columns are normalised."""
        return 0.0

    @abstractmethod
    def step(self, problem: Problem, state: Any) -> State:
        """One iteration."""


SOLVERS: dict[str, type[Solver]] = {}  # By name. The package fills it.


def named_solver(method: object, other_names: tuple[str, ...] = ()) -> Solver:
    if isinstance(method, Solver):
        return method
    if not isinstance(method, str) or method not in SOLVERS:
        raise InputError(f"Unknown method {method!r}. The methods are: {', '.join([*other_names, *SOLVERS])}.")
    return SOLVERS[method]()
