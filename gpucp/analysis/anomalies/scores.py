"""A tensor held against a model: what all scores share, and those of counts."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpucp.analysis.alignment import UNSEEN, AlignedMode
from gpucp.analysis.cells import Floats
from gpucp.analysis.model_sums import model_totals
from gpucp.model import CPModel
from gpucp.tensor import SparseTensor, TensorData


@dataclass(frozen=True)
class Scores(ABC):
    data: TensorData
    modes: Sequence[AlignedMode]
    model: CPModel  # On the labels of `modes`.
    folded: int | None  # The mode whose unseen labels were fitted.
    level: float

    @property
    def tests(self) -> int:
        """The observed cells. Any of the zeros might have been the one that stood out by chance, so they count."""
        return math.prod(self.model.shape) - self.data.missing

    @abstractmethod
    def unseen_totals(self, mode: int) -> Floats:
        """How much each label holds, by which those that the model has never seen are ranked."""

    def threshold(self, tests: int) -> float:
        """Bonferroni's: of so many tests of a true model, any passes it with at most the probability `level`."""
        return math.log(self.level) - math.log(tests)

    def unseen(self, mode: int) -> NDArray[np.bool_]:
        """For each label. A time that was folded in is new, but no surprise."""
        return np.asarray((self.modes[mode].rows == UNSEEN) & (mode != self.folded))


@dataclass(frozen=True)
class PoissonScores(Scores):
    """Of each nonzero of the tensor."""

    tensor: SparseTensor
    floor: bool
    expected: Floats
    log_p: Floats

    @property
    def flagged(self) -> NDArray[np.bool_]:
        return self.log_p <= self.threshold(self.tests)

    def unseen_totals(self, mode: int) -> Floats:
        return self.observed_totals(mode)

    def observed_totals(self, mode: int) -> Floats:
        return np.bincount(self.tensor.indices[:, mode], self.tensor.values, self.model.shape[mode]).astype(np.float64)

    def expected_totals(self, mode: int) -> Floats:
        """Over the zeros too, but not over missing cells."""
        return model_totals(self.data, self.model, mode)
