"""What a search needs to know of a loss."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.protocols import Array
from gpucp.solvers.base import Problem, Sizes, Solver, State


class Model(NamedTuple):
    """Weights, and factors whose columns are normalised as the loss asks."""

    weights: Array
    factors: list[Array]


class Fit(NamedTuple):
    solver: Solver
    iterations: int


class Moves(ABC):
    """Choices are made on the host, from matrices of order R, so they are the same on every device."""

    first: ClassVar[Fit]  # Of the start.
    grown: ClassVar[Fit]
    shrinking: ClassVar[Fit]
    shrunk: ClassVar[Fit]
    polish: ClassVar[Solver]

    def __init__(self, problem: Problem, key: int) -> None:
        self.problem, self._key = problem, key

    @cached_property
    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self._key)

    @staticmethod
    @abstractmethod
    def footprint(fit: Sizes, widest: Sizes) -> tuple[float, float, int]:
        """The `on_gpu`, `squares` and `pools` of a search."""

    @abstractmethod
    def grow(self, model: Model, rank: int) -> Model:
        """With more components."""

    @abstractmethod
    def shrink(self, model: Model, rank: int) -> Model:
        """With fewer, and as little worse as can be foreseen."""

    @abstractmethod
    def forget(self, model: Model, count: int) -> Model:
        """Without what `count` components, chosen at random, have learnt."""

    def leaves_nothing_to_find(self, state: State) -> bool:
        """Whether the model is so good that no move can lead to a better optimum than its own."""
        return False

    def uniform(self, low: float, high: float, shape: tuple[int, int]) -> Array:
        """In float64, drawn on the device."""
        drawn = self.problem.device.uniform(self.generator, shape)
        drawn *= high - low
        drawn += low
        return drawn

    def upload(self, array: NDArray[Any]) -> Array:
        return self.problem.device.upload(array.astype(self.problem.dtype, copy=False))

    def download(self, array: Array) -> NDArray[np.float64]:
        return self.problem.device.download(array).astype(np.float64, copy=False)
