"""Columns that are distributions."""

from dataclasses import dataclass, replace

from gpucp.constraints.base import Constraint, Terms


@dataclass(frozen=True)
class Simplex(Constraint):
    """Each column is nonnegative and sums to one. The weights take up the scale."""

    name = "simplex"

    def added_to(self, terms: Terms) -> Terms:
        return replace(terms, low=max(terms.low, 0.0), simplex=True)
