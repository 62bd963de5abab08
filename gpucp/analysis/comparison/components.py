"""What is shown of a component. It is small, so that a comparison doesn't keep its models alive."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucp.model import CPModel
from gpucp.model.description import top_rows
from gpucp.model.scaling import Matrix

Entries = list[tuple[Any, float]]


@dataclass(frozen=True)
class Summary:
    """A model's components as `describe` gives them: for counts, in events and shares of them."""

    counts: bool
    mode_names: Sequence[str]
    weights: list[float]
    top: list[list[Entries]]  # For each component and mode.
    outside: list[bool]


def summarise(model: CPModel, outside: Matrix, top: int) -> Summary:
    counts = model._known_loss().counts
    scales: list[Any] = [factor.sum(axis=0) if counts else factor.any(axis=0) for factor in model.factors]
    weights = model.weights * np.prod(scales, axis=0)
    modes = list(zip(model.factors, scales, model.labels, strict=True))

    def entries(r: int) -> list[Entries]:
        columns = ((factor[:, r] / scale[r], labels) for factor, scale, labels in modes)
        return [[(labels[row], float(column[row])) for row in top_rows(column, top)] for column, labels in columns]

    tops = [entries(r) if weight else [] for r, weight in enumerate(weights)]
    return Summary(counts, model.mode_names, weights.tolist(), tops, outside.tolist())
