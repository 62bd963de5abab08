"""How much of a model's value at a cell comes from one component."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.model import CPModel


def component_shares(model: CPModel, component: int, cells: NDArray[Any]) -> NDArray[np.float64]:
    """|its term| / Σ |term| at each cell, and 0 where all vanish. Terms that cancel can't push it past 1."""
    shares = np.zeros(len(cells))
    for part, terms in model._terms(cells):
        total = np.abs(terms, out=terms).sum(axis=1)
        np.divide(terms[:, component], total, out=shares[part], where=total > 0)
    return shares
