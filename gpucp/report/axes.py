"""How a mode is laid out. All components share it, so that their panels can be compared."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.analysis.printing import clipped
from gpucp.io.messages import counted
from gpucp.report.mode_kinds import DAY, Kind, Positions, kind_and_positions, moment_at
from gpucp.report.text import plain
from gpucp.report.ticks import Ticks, date_ticks, label_stride, month_of, number_ticks, spread

MOST_COLUMNS = 750  # A month of hours fits, and a panel has no more pixels.
_MOST_SPACED = 62
_CYCLES = (7, 12, 24, 60, 168, 1440)
_TAIL, _OUTLIERS = 0.005, 0.01
_NOTHING = 1e-9  # A share of the model that is only what a fit leaves in an empty slice.
_FEWEST_KEPT = 7  # Fewer dates would be a burst, and no axis.
_MOST_WEEKENDS = 14


@dataclass(frozen=True)
class Columns:
    """Columns of equal width along an ordered mode. One may hold several labels, or none."""

    of_row: NDArray[np.intp]  # `count` for a row that is off the axis.
    ends: list[tuple[str, str] | None]  # The first and the last label of each.
    ticks: Ticks  # At fractions of the width.
    merged: bool
    cropped: bool
    cyclic: bool
    weekends: list[tuple[float, float]]  # The start and the width of each, in columns.

    @property
    def count(self) -> int:
        return len(self.ends)

    @property
    def names(self) -> list[str]:
        return [self.name(place, place) if ends else "" for place, ends in enumerate(self.ends)]

    def name(self, first: int, last: int) -> str:
        """Of a run of columns whose two ends hold labels."""
        start, end = self.ends[first], self.ends[last]
        assert start and end
        return start[0] if start[0] == end[1] else f"{start[0]} to {end[1]}"

    @property
    def spaced(self) -> bool:
        """Whether there are so few that each is drawn as a bar of its own."""
        return self.count <= _MOST_SPACED


@dataclass(frozen=True)
class Axis:
    name: str
    labels: Sequence[Any]
    kind: Kind
    columns: Columns | None  # None for categories.

    @property
    def extent(self) -> str:
        return self.columns.name(0, -1) if self.columns else counted(len(self.labels), "label")

    @property
    def wide(self) -> bool:
        """Whether it needs the room of two panels, as the hours of a week do."""
        return self.kind == "dates" or (self.kind == "clock" and not (self.columns and self.columns.spaced))

    @cached_property
    def length(self) -> int:
        """Without the labels that were cut off."""
        if self.columns and self.columns.cropped:
            return int((self.columns.of_row < self.columns.count).sum())
        return len(self.labels)

    def text(self, row: int) -> str:
        return plain(self.labels[row])


def make_axis(name: str, labels: Sequence[Any], factor: NDArray[np.float64], fractions: NDArray[np.float64]) -> Axis:
    """`fractions` are the components' shares of the model."""
    kind, positions = kind_and_positions(name, labels)
    if positions is None:
        return Axis(plain(name), labels, kind, None)
    known = np.flatnonzero(np.isfinite(positions))
    rows = known[np.argsort(positions[known], kind="stable")]
    shown = _without_outliers(rows, positions, factor) if kind == "scale" else rows
    if kind == "dates":
        shown = _without_outlying_dates(rows, positions, _pooled(factor, fractions))
    return Axis(plain(name), labels, kind, _columns(kind, labels, shown, positions[shown], len(shown) < len(rows)))


def _without_outliers(rows: NDArray[np.intp], positions: Positions, factor: NDArray[np.float64]) -> NDArray[np.intp]:
    """A few outliers, such as wrong coordinates, would squeeze every component into one column."""
    first, last = len(rows), 0
    for column in factor.T:
        sizes = np.abs(column[rows])
        if sizes.any():
            sums = np.cumsum(sizes / sizes.max())
            low, high = np.searchsorted(sums, [_TAIL * sums[-1], (1 - _TAIL) * sums[-1]])
            first, last = min(first, int(low)), max(last, int(high))
    if len(rows) <= _MOST_SPACED or first >= last:
        return rows
    kept = rows[first : last + 1]
    return kept if 0 < np.ptp(positions[kept]) < np.ptp(positions[rows]) / 2 else rows


def _pooled(factor: NDArray[np.float64], fractions: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each row's share of the model."""
    pooled = np.zeros(len(factor))
    for column, fraction in zip(factor.T, fractions, strict=True):
        if fraction:
            sizes = np.abs(column)
            sizes /= sizes.max()
            pooled += sizes * (fraction / sizes.sum())
    return pooled


def _without_outlying_dates(
    rows: NDArray[np.intp], positions: Positions, shares: NDArray[np.float64]
) -> NDArray[np.intp]:
    """An unset clock dates a few events decades from the rest. Only a gap tells them from a quiet time."""
    while len(used := np.flatnonzero(shares[rows] > _NOTHING)) > 3:
        gaps = np.diff(positions[rows[used]])
        at = int(gaps.argmax())
        kept = max(rows[: used[at] + 1], rows[used[at + 1] :], key=lambda side: shares[side].sum())
        wide = gaps[at] > np.ptp(positions[rows]) / 2
        if not wide or shares[kept].sum() < 1 - _OUTLIERS or len(np.unique(positions[kept])) < _FEWEST_KEPT:
            break
        rows = kept
    return rows


def _columns(kind: Kind, labels: Sequence[Any], rows: NDArray[np.intp], at: Positions, cropped: bool) -> Columns:
    """`rows` are in the order of their positions `at`."""
    months = _months(at) if kind == "dates" else None
    offsets = _offsets(at if months is None else months)
    places = np.rint(offsets).astype(np.intp)
    count = int(places[-1]) + 1
    of_row = np.full(len(labels), count, np.intp)
    of_row[rows] = places
    ends = [
        (plain(labels[rows[start]]), plain(labels[rows[end - 1]])) if end > start else None
        for start, end in pairwise(np.searchsorted(places, np.arange(count + 1)))
    ]
    cyclic = kind == "clock" and len(rows) in _CYCLES
    rounded = [] if cyclic or kind == "ranks" else _round_ticks(kind, labels[rows[0]], at)
    at_offsets = [(float(np.interp(where, at, offsets)), text) for where, text in rounded]
    if len(at_offsets) < 2:
        at_offsets = _named_columns([clipped(own[0], 26) if own else "" for own in ends])
    ticks = [((offset + 0.5) / count, text) for offset, text in at_offsets]
    weekends = _weekends(at, count) if kind == "dates" else []
    return Columns(of_row, ends, ticks, bool((np.diff(places) == 0).any()), cropped, cyclic, weekends)


def _weekends(seconds: Positions, count: int) -> list[tuple[float, float]]:
    """None where they would be too many to tell apart, or no wider than a column. The year 1 began on a Monday."""
    first, span = float(seconds[0]), float(seconds[-1] - seconds[0])
    if not 3 * DAY <= span <= _MOST_WEEKENDS * 7 * DAY or _step(seconds) > DAY:
        return []
    mondays = first // (7 * DAY) * 7 * DAY + np.arange(_MOST_WEEKENDS + 1) * 7 * DAY
    starts, ends = (np.clip((mondays + day * DAY - first) / span * (count - 1), 0, count) for day in (5, 7))
    return [(start, end - start) for start, end in zip(starts.tolist(), ends.tolist(), strict=True) if end > start]


def _months(seconds: Positions) -> Positions | None:
    """Months differ in length, and yet should be columns of one width."""
    if (seconds % DAY).any() or len(seconds) > MOST_COLUMNS:
        return None
    days = list(map(moment_at, seconds.tolist()))
    return np.array(list(map(month_of, days)), np.float64) if all(day.day == 1 for day in days) else None


def _offsets(at: Positions) -> Positions:
    """In columns from the first: one for each step if the labels keep a step, and otherwise true to scale."""
    span = at[-1] - at[0]
    if (step := _step(at)) * MOST_COLUMNS > span:
        offsets: Positions = (at - at[0]) / step
        if np.abs(offsets - np.rint(offsets)).max() < 0.01:
            return offsets
    return np.asarray((at - at[0]) / span * (MOST_COLUMNS - 1))


def _step(at: Positions) -> float:
    gaps = np.diff(at)
    return float(gaps[gaps > 0].min())


def _round_ticks(kind: Kind, example: Any, at: Positions) -> Ticks:
    """Round positions. There are none where the labels themselves mark the axis better."""
    first, last = float(at[0]), float(at[-1])
    if kind == "dates":
        return date_ticks(first, last, _step(at))
    if not isinstance(example, int | float) or last - first < 1e-300:
        return []
    return number_ticks(first, last, _step(at))


def _named_columns(names: list[str]) -> Ticks:
    named: Ticks = [(place, name) for place, name in enumerate(names) if name]
    # The hours of a week are named by their days.
    if len(days := [(place, name[:3]) for place, name in named if name[3:] == " 00:00"]) > 2:
        return days
    if len(named) == len(names):
        return named[:: label_stride(names)]
    return spread(named, len(names))
