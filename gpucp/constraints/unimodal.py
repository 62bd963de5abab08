"""Columns with one peak."""

from dataclasses import dataclass, replace

from gpucp.constraints.base import Constraint, Terms


@dataclass(frozen=True)
class Unimodal(Constraint):
    """Each column never falls before its peak, and never rises after it. Its entries may have either sign."""

    name = "unimodal"

    def added_to(self, terms: Terms) -> Terms:
        return replace(terms, unimodal=True)
