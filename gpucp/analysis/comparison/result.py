"""What `compare` gives back."""

from dataclasses import dataclass
from typing import NamedTuple, cast

from gpucp.analysis.comparison.components import Summary
from gpucp.base import hooks


class Match(NamedTuple):
    """A component of each model, and the cosine between the two."""

    a: int
    b: int
    score: float


@dataclass(frozen=True, kw_only=True, repr=False)
class Comparison:
    """Components are numbered from 0, as `describe` numbers them. One of weight zero is in none of the lists."""

    score: float  # The factor match score of the aligned models.
    matches: tuple[Match, ...]
    cosines_a: tuple[float, ...]  # Between each component of A and the whole of B.
    cosines_b: tuple[float, ...]
    notes: tuple[str, ...]
    _threshold: float
    _summaries: tuple[Summary, Summary]

    @property
    def unmatched_a(self) -> tuple[int, ...]:
        """A's components without a partner."""
        return self._unmatched(0)

    @property
    def unmatched_b(self) -> tuple[int, ...]:
        """B's components without a partner."""
        return self._unmatched(1)

    @property
    def only_a(self) -> tuple[int, ...]:
        """Those of `unmatched_a` of which B has no trace."""
        return tuple(r for r in self.unmatched_a if abs(self.cosines_a[r]) <= self._threshold)

    @property
    def only_b(self) -> tuple[int, ...]:
        """Those of `unmatched_b` of which A has no trace."""
        return tuple(r for r in self.unmatched_b if abs(self.cosines_b[r]) <= self._threshold)

    def _unmatched(self, side: int) -> tuple[int, ...]:
        taken = {match[side] for match in self.matches}
        return tuple(r for r, weight in enumerate(self._summaries[side].weights) if weight and r not in taken)

    def __repr__(self) -> str:
        return cast(str, hooks.comparison_text(self))

    def _repr_html_(self) -> str:
        return cast(str, hooks.comparison_html(self))
