"""A range for the entries."""

import math
from dataclasses import dataclass, replace
from numbers import Real

from gpucp.base import InputError
from gpucp.constraints.base import Constraint, Terms


@dataclass(frozen=True)
class Bounds(Constraint):
    """Every entry of the returned factor lies between `low` and `high`. None is no bound on that side.

    The columns have unit length or sum to one, so shrinking them is no way to meet a bound. They are scaled into a
    finite range on one side of zero, which limits the ratio of their entries at any scale, and with a warning into one
    that is too narrow for unit length.
    """

    low: float | None = -math.inf
    high: float | None = math.inf

    name = "bounds"

    def __post_init__(self) -> None:
        for side, unset in ("low", -math.inf), ("high", math.inf):
            value = unset if getattr(self, side) is None else getattr(self, side)
            if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
                raise InputError(f"The {side} bound must be a number, not {value!r}.")
            object.__setattr__(self, side, float(value))
        if not (terms := self.added_to(Terms())).low < terms.high:
            raise InputError(
                f"The low bound must be below the high one, but they are {terms.low:g} and {terms.high:g}."
            )

    def added_to(self, terms: Terms) -> Terms:
        assert self.low is not None and self.high is not None
        return replace(terms, low=max(terms.low, self.low), high=min(terms.high, self.high))
