"""Every nonzero of a tensor held against a Poisson model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpucp.analysis.alignment import UNSEEN, AlignedMode
from gpucp.analysis.anomalies.tails import Floats
from gpucp.model import CPModel
from gpucp.tensor import SparseTensor


@dataclass(frozen=True)
class Scores:
    tensor: SparseTensor
    modes: Sequence[AlignedMode]
    model: CPModel  # On the labels of `modes`.
    folded: int | None  # The mode whose unseen labels were fitted.
    floor: bool
    level: float
    expected: Floats
    log_p: Floats

    @property
    def tests(self) -> int:
        """Any of the zeros might have been the cell that came out high by chance, so they count."""
        return math.prod(self.model.shape)

    def threshold(self, tests: int) -> float:
        """Bonferroni's: of so many tests of a true model, any passes it with at most the probability `level`."""
        return math.log(self.level) - math.log(tests)

    @property
    def flagged(self) -> NDArray[np.bool_]:
        return self.log_p <= self.threshold(self.tests)

    def unseen(self, mode: int) -> NDArray[np.bool_]:
        """For each label. A time that was folded in is new, but no surprise."""
        return np.asarray((self.modes[mode].rows == UNSEEN) & (mode != self.folded))

    def observed_totals(self, mode: int) -> Floats:
        return np.bincount(self.tensor.indices[:, mode], self.tensor.values, self.model.shape[mode]).astype(np.float64)

    def expected_totals(self, mode: int) -> Floats:
        """Over the zeros too."""
        others = [factor.sum(axis=0) for n, factor in enumerate(self.model.factors) if n != mode]
        return np.asarray(self.model.factors[mode] @ (self.model.weights * np.prod(others, axis=0)))
