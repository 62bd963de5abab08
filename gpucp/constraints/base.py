"""The protocol of a constraint, what those of one mode come to, and the constraints of all modes together.

A CP model can move scale between its factors and weights, so no constraint is defined on a bare factor. Each is defined
on a component's weight and its columns of standard length, which such a move leaves as they are.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from typing import Any, ClassVar, NamedTuple

from gpucp.base import real_number

Matrix = Any  # A factor or several stacked, as an array of the module `xp`.

MIXED_SIGNS = "nonnegative in only some modes"


@dataclass(frozen=True)
class Terms:
    """The set that one mode's columns must lie in, and the strengths of its penalties."""

    low: float = -math.inf
    high: float = math.inf
    simplex: bool = False
    unimodal: bool = False
    l1: float = 0.0
    smooth: float = 0.0
    ridge: float = 0.0

    @property
    def nonnegative(self) -> bool:
        return self.low >= 0

    @property
    def bounded(self) -> bool:
        """Whether the bounds ask more than nonnegativity. No entry of a standard column lies beyond ±1."""
        return self.high < 1 or not (self.low == 0 or self.low <= -1)

    @property
    def symmetric(self) -> bool:
        """Whether a column may change its sign."""
        return not self.unimodal and max(self.low, -1) == -min(self.high, 1)

    def convex(self, length: int) -> bool:
        """Whether the multiples of the columns that are allowed form a convex set."""
        return not self.unimodal and (not self.bounded or self.simplex or self.sets_scale(length))

    def sets_scale(self, length: int) -> bool:
        """Whether the columns are scaled to meet the bounds, where others have standard length."""
        one_sided = 0 < self.low < self.high < math.inf or -math.inf < self.low < self.high < 0
        return not self.simplex and (one_sided or length * max(self.high, -self.low) ** 2 < 1)


class Scale(NamedTuple):
    """What a strength of None is scaled to."""

    weight: float  # Of a component, if all shared the data equally.
    stake: float  # The part of the loss that such a component decides.
    observed: float  # The share of the cells.
    length: int  # Of the mode.
    free_modes: int
    counts: bool  # Whether the loss is for counts.


class Constraint(ABC):
    name: ClassVar[str]
    scale_free: ClassVar[bool] = True  # Whether a component's weight can change and leave it as it is.

    @abstractmethod
    def added_to(self, terms: Terms) -> Terms: ...

    def scaled(self, scale: Scale) -> "Constraint":
        """With what it leaves to the data filled in."""
        return self

    @property
    def label(self) -> str:
        """Its name with its parameters, as it may be typed."""
        values = (getattr(self, field.name) for field in fields(self))  # type: ignore[arg-type]
        return ":".join([self.name, *(repr(float(own)).removesuffix(".0") for own in values if own is not None)])


@dataclass(frozen=True)
class Penalty(Constraint):
    """A term that is added to the loss. Its name is that of its field in `Terms`."""

    strength: float | None = None

    scale_free = False

    def __post_init__(self) -> None:
        if self.strength is not None:
            object.__setattr__(self, "strength", real_number(f"The strength of {self.name}", self.strength))

    @abstractmethod
    def usual_strength(self, scale: Scale) -> float: ...

    def added_to(self, terms: Terms) -> Terms:
        """Until it is scaled, a strength of None counts as 1."""
        total: Any = getattr(terms, self.name) + (1.0 if self.strength is None else self.strength)
        return replace(terms, **{self.name: total})

    def scaled(self, scale: Scale) -> Constraint:
        return replace(self, strength=self.usual_strength(scale)) if self.strength is None else self


@dataclass(frozen=True)
class Constraints:
    by_mode: tuple[tuple[Constraint, ...], ...]
    fixed_modes: tuple[int, ...] = ()  # Their penalties are constants, and are left out.

    @staticmethod
    def on_all(order: int, *constraints: Constraint) -> "Constraints":
        return Constraints((constraints,) * order)

    @cached_property
    def terms(self) -> list[Terms]:
        """Of each mode."""
        merged = [reduce(lambda terms, own: own.added_to(terms), each, Terms()) for each in self.by_mode]
        return [replace(own, l1=0, smooth=0, ridge=0) if n in self.fixed_modes else own for n, own in enumerate(merged)]

    @cached_property
    def nonnegative(self) -> bool:
        """In every mode."""
        return all(own.nonnegative for own in self.terms)

    @cached_property
    def ridge(self) -> float:
        """The multiple of ½‖A‖² for every free factor. They share the weights evenly, so their strengths average."""
        free = [own.ridge for mode, own in enumerate(self.terms) if mode not in self.fixed_modes]
        return free[0] if len(set(free)) == 1 else sum(free) / len(free)

    @cached_property
    def demands(self) -> list[str]:
        """What a method has to know of. Any keeps all factors nonnegative, and a simplex is that and a scaling."""
        asked = {MIXED_SIGNS: not self.nonnegative and any(own.nonnegative for own in self.terms)}
        asked["bounds"] = any(own.bounded for own in self.terms)
        asked |= {name: any(getattr(own, name) for own in self.terms) for name in ("unimodal", "l1", "smooth", "ridge")}
        return [name for name in asked if asked[name]]

    @property
    def shrinks(self) -> bool:
        """Whether a penalty grows with the weights, whatever the columns."""
        return "l1" in self.demands or "ridge" in self.demands

    def nonnegative_in(self, mode: int) -> bool:
        return self.terms[mode].nonnegative

    def adding(self, constraint: Constraint, modes: Sequence[int] | None = None) -> "Constraints":
        added = ((*own, constraint) if modes is None or n in modes else own for n, own in enumerate(self.by_mode))
        return replace(self, by_mode=tuple(added))

    def scale_free(self) -> "Constraints":
        """Without the penalties."""
        return replace(self, by_mode=tuple(tuple(own for own in each if own.scale_free) for each in self.by_mode))

    def scaled(self, scales: Sequence[Scale]) -> "Constraints":
        pairs = zip(self.by_mode, scales, strict=True)
        return replace(self, by_mode=tuple(tuple(own.scaled(scale) for own in each) for each, scale in pairs))
