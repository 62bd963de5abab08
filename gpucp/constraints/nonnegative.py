"""No entry below zero."""

from dataclasses import dataclass, replace

from gpucp.constraints.base import Constraint, Terms


@dataclass(frozen=True)
class Nonnegative(Constraint):
    """No entry of the factor is below zero."""

    name = "nonnegative"

    def added_to(self, terms: Terms) -> Terms:
        return replace(terms, low=max(terms.low, 0.0))
