"""Holding out events, and scoring a model on them.

If each event of a Poisson count is held out by its own toss of a coin, the two parts are independent Poisson counts
with the same pattern. No cell has to be masked, so any method can fit the one part, and the other can judge it.
"""

import numpy as np

from gpucp.analysis.cells import entries, with_values
from gpucp.analysis.independence import independence_model
from gpucp.analysis.model_sums import model_totals
from gpucp.base import InputError
from gpucp.model import CPModel
from gpucp.model.scaling import Matrix
from gpucp.tensor import SparseTensor, TensorData
from gpucp.tensor.statistics import holds_counts

HELD_OUT = 0.2
_WELL_FILLED = 5  # A cell with this mean is hardly ever zero, so the nonzeros alone show its spread.
_FEWEST_CELLS = 200


def can_be_thinned(data: TensorData) -> bool:
    return holds_counts(data.extremes) and bool(
        data.extremes.values.max() <= 2**53
    )  # Beyond that every float is whole.


def thin(data: TensorData, generator: np.random.Generator) -> tuple[TensorData, SparseTensor]:
    """The events to fit, with the same cells missing, and those held out."""
    tensor = entries(data)
    held = generator.binomial(tensor.values.astype(np.int64), HELD_OUT)
    kept = with_values(data, tensor.indices, tensor.values - held, data.shape)
    return kept, SparseTensor(tensor.indices, held, data.shape)


def dispersion(tensor: SparseTensor, model: CPModel) -> float | None:
    """Pearson's χ² for each degree of freedom, which is 1 for Poisson counts. None if too few cells can show it."""
    means = model.predict(tensor.indices)
    x, m = tensor.values[means >= _WELL_FILLED], means[means >= _WELL_FILLED]
    freedom = len(x) - model.rank * sum(tensor.shape)
    return float(((x - m) ** 2 / m).sum() / freedom) if freedom >= max(_FEWEST_CELLS, len(x) / 2) else None


class HeldOut:
    """The held-out events that can tell models apart.

    A model is zero in a slice that had no event to fit, whatever its rank, so events there are left out for all.
    Elsewhere a single event in a cell where the model is zero would make its likelihood zero. So each model is mixed
    with the rank-one model, which is positive there, in the share that suits the held-out events best.

    No event could have fallen in a missing cell, so probabilities are shares of a model's sum over the others.
    """

    def __init__(self, training: TensorData, held: SparseTensor) -> None:
        self._training = training
        plain = independence_model(training).predict(held.indices) / (training.total or 1)
        seen = plain > 0
        self._cells, self._counts, self._plain = held.indices[seen], held.values[seen], plain[seen]
        self.events, self.unseen = int(self._counts.sum()), int(held.values[~seen].sum())
        if not self.events:
            raise InputError(
                f"The tensor has too few events ({training.total + self.unseen:,.0f}) to choose a rank: none "
                "that was held out has labels that all occur among the rest. Use more data or coarser bins."
            )

    def gains(self, model: CPModel) -> Matrix:
        """For each cell, the log of an event's probability under `model` over that under the rank-one model."""
        total = model_totals(self._training, model, 0).sum()
        ratios = model.predict(self._cells) / total / self._plain
        share = self._best_share(ratios)
        gains: Matrix = np.log((1 - share) * ratios + share)
        return gains

    def mean(self, gains: Matrix) -> float:
        return float(self._counts @ gains / self.events)

    def standard_error(self, gains: Matrix) -> float:
        """Of `mean`, over the events."""
        return float(np.sqrt(self._counts @ (gains - self.mean(gains)) ** 2) / self.events)

    def _best_share(self, ratios: Matrix) -> float:
        """By bisection of its logarithm: the likelihood is concave in the share."""
        low, high = 1e-3 / self.events, 1.0
        for _ in range(20):
            share = (low * high) ** 0.5
            rising = self._counts @ ((1 - ratios) / ((1 - share) * ratios + share)) > 0
            low, high = (share, high) if rising else (low, share)
        return high
