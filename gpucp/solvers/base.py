"""The protocol of a solver. Everything else that a fit needs to know of a method is asked of it here."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from gpucp.base import InputError
from gpucp.losses import Loss
from gpucp.solvers.footprint import Footprint, Sizes
from gpucp.solvers.problem import Problem, State

__all__ = ["SOLVERS", "Footprint", "Problem", "Sizes", "Solver", "State", "named_solver"]


class Solver(ABC):
    name: ClassVar[str]
    losses: ClassVar[tuple[Loss, ...]] = ()  # Those that it can minimise, if not any.
    needs: ClassVar[tuple[type, ...]] = ()  # Capabilities of the back end, besides those of the objective.
    stores: ClassVar[tuple[type, ...]] = ()  # The classes in its state. Their names are part of the checkpoint format.
    needs_curvature: ClassVar[bool] = False
    only_nonnegative: ClassVar[bool] = False
    takes_missing: ClassVar[bool] = True  # False if its formulas assume that every cell is observed.
    has_prior: ClassVar[bool] = False  # That bounds its components, so they can't be degenerate.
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

    def honours(self, loss: Loss) -> tuple[str, ...]:
        """Which of `Constraints.demands` it can meet."""
        return ()

    @property
    def simplex_modes(self) -> tuple[int, ...]:
        """Those whose columns its own options ask to sum to one."""
        return ()

    def check(self, order: int) -> None:  # noqa: B027
        """Refuse options that don't suit a tensor of this order."""

    def start(self, problem: Problem, state: State) -> State:
        """Extend a start, whose columns are normalised as the loss asks, with the solver's own fields."""
        return state

    def posed(self, problem: Problem) -> Problem:
        """With the constraints that its own options add."""
        return problem

    def footprint(self, fit: Sizes) -> Footprint:
        """Its memory and its cost. Those of `mu` stand for a method that doesn't say."""
        on_gpu = fit.on_gpu(own=0.85, wide=0.2, own_mode=5.2, earlier=1.6)
        return Footprint(fit.on_cpu(4, 2.1, 0.68), on_gpu, squares=fit.data.ndim + 2, sweeps=24, operations=270)

    @abstractmethod
    def step(self, problem: Problem, state: Any) -> State:
        """One iteration."""


SOLVERS: dict[str, type[Solver]] = {}  # By name. `__init__.py` fills it.


def named_solver(method: object, other_names: tuple[str, ...] = ()) -> Solver:
    if isinstance(method, Solver):
        return method
    if not isinstance(method, str) or method not in SOLVERS:
        raise InputError(f"Unknown method {method!r}. The methods are: {', '.join([*other_names, *SOLVERS])}.")
    return SOLVERS[method]()
