"""How much of a model's value at a cell comes from one component."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.model import CPModel

_CHUNK_ENTRIES = 2**16


def component_shares(model: CPModel, component: int, cells: NDArray[Any]) -> NDArray[np.float64]:
    """|its term| / Σ |term| at each cell, and 0 where all vanish. Terms that cancel can't push it past 1."""
    shares = np.zeros(len(cells))
    size = max(1, _CHUNK_ENTRIES // model.rank)
    for first in range(0, len(cells), size):
        terms = model.weights
        for factor, rows in zip(model.factors, cells[first : first + size].T, strict=True):
            terms = terms * factor.take(rows, axis=0)
        total = np.abs(terms, out=terms).sum(axis=1)
        np.divide(terms[:, component], total, out=shares[first : first + size], where=total > 0)
    return shares
