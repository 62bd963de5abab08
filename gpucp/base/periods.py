"""Evenly spaced times as labels, at no cost for each."""

import datetime as dt
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import total_ordering
from itertools import accumulate, chain, repeat
from typing import Any


@total_ordering
@dataclass(frozen=True, eq=False)
class Periods(Sequence[Any]):
    """What `range` is to numbers. It stands in for the tuple of its labels, and equals that.

    >>> days = Periods(dt.date(2021, 3, 4), dt.timedelta(days=1), 3, missing=True)
    >>> len(days), days[-2:], days.index(dt.date(2021, 3, 5))
    (4, (datetime.date(2021, 3, 6), None), 1)
    """

    first: dt.date  # Or a datetime.
    step: dt.timedelta
    times: int  # How many.
    missing: bool = False  # The label None follows them.

    def __post_init__(self) -> None:
        unit = dt.timedelta(seconds=1) if isinstance(self.first, dt.datetime) else dt.timedelta(days=1)
        if operator.index(self.times) < 1 or self.step < unit or self.step % unit:
            raise ValueError(f"there are no {self.times} periods of {self.step}")
        self[self.times - 1]

    def __len__(self) -> int:
        return self.times + self.missing

    def __getitem__(self, index: Any) -> Any:
        at = range(len(self))[index]
        if isinstance(at, range):
            return tuple(map(self.__getitem__, at))
        return None if at == self.times else self.first + at * self.step

    def __iter__(self) -> Iterator[Any]:
        return chain(
            accumulate(repeat(self.step, self.times - 1), operator.add, initial=self.first), [None] * self.missing
        )

    def find(self, label: Any) -> int | None:
        if label is None:
            return self.times if self.missing else None
        try:
            at, rest = divmod(label - self.first, self.step)
        except TypeError:  # It is no time, or another kind of time.
            return None
        return int(at) if not rest and 0 <= at < self.times else None

    def __contains__(self, label: object) -> bool:
        return self.find(label) is not None

    def index(self, value: Any, start: int = 0, stop: int | None = None) -> int:
        if (at := self.find(value)) is None or at not in range(len(self))[start:stop]:
            raise ValueError(f"{value!r} is not among the labels")
        return at

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Periods):
            return (len(self), self[:2], self[-2:]) == (len(other), other[:2], other[-2:])
        return isinstance(other, tuple) and len(self) == len(other) and all(map(operator.eq, self, other))

    def __lt__(self, other: Any) -> bool:
        return tuple(self) < (tuple(other) if isinstance(other, Periods) else other)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __add__(self, other: Any) -> Any:
        return tuple(self) + other

    def __radd__(self, other: Any) -> Any:
        return other + tuple(self)

    def __mul__(self, times: int) -> tuple[Any, ...]:
        return tuple(self) * times

    __rmul__ = __mul__
