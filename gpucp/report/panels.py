"""One column of a factor, reduced to what can be drawn."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpucp.io.messages import counted
from gpucp.model.description import top_rows
from gpucp.report.axes import Axis, Columns
from gpucp.report.text import percent

Vector = NDArray[np.float64]

BARS = 8
_PEAKS, _PEAKS_OF_INDICES = 3, 6  # A mode without labels may well be one of categories.
_MOST_KEPT = 1000  # For the search.
_LEADING = 0.2  # The share from which a label stands out.
_NARROW = 2 / 7  # The part of an axis in which half of a component stands out. A weekend does.


@dataclass(frozen=True)
class Entry:
    label: str
    value: float
    text: str
    length: float  # Of its bar, from 0 to 1.


@dataclass(frozen=True)
class Series:
    """The extremes of each column, so that a spike survives however long the axis is."""

    highs: Vector
    lows: Vector
    parts: Vector  # Each column's share of the sum of the entries' sizes.


@dataclass(frozen=True)
class Panel:
    axis: Axis
    shares: bool  # The entries sum to one. Otherwise their squares do.
    rows: NDArray[np.intp]  # Those of the largest entries, in order of size.
    values: Vector
    peak_share: float  # Of the sum of the entries' sizes.
    focus: float  # 1 − entropy / log(length): 0 if all entries are of one size, 1 if only one isn't zero.
    series: Series | None

    @property
    def entries(self) -> list[Entry]:
        """The bars, or the peaks of a series."""
        count = BARS if not self.series else _PEAKS_OF_INDICES if self.axis.kind == "indices" else _PEAKS
        return [
            Entry(self.axis.text(row), value, self.text(value), abs(value / float(self.values[0])))
            for row, value in zip(self.rows[:count].tolist(), self.values[:count].tolist(), strict=True)
        ]

    @property
    def rest(self) -> str:
        """What the picture leaves out."""
        if self.series:
            share = 1 - float(self.series.parts.sum())
            return f"{percent(share)} off the axis" if share >= 0.0005 else ""
        others = len(self.axis.labels) - len(self.rows[:BARS])
        if not self.shares:
            return counted(others, "other") if others else ""
        share = 1 - float(self.values[:BARS].sum())
        return f"{counted(others, 'other')}: {percent(share)}" if others and share >= 0.0005 else ""

    @property
    def leading(self) -> list[str]:
        """The labels that stand out, or else a narrow stretch of the axis that holds half of the component."""
        length = len(self.axis.labels)
        least = max(_LEADING, min(0.75, 2.5 / length))
        labels = [entry.label for entry in self.entries[:2] if entry.length * self.peak_share >= least]
        if labels or not self.series or not self.axis.columns or self.axis.kind == "indices":
            return labels if length > 1 else []
        return _narrow_half(self.series.parts, self.axis.columns)

    def text(self, value: float) -> str:
        return percent(value) if self.shares else f"{value:.2g}".replace("-", "−")


def make_panel(axis: Axis, column: Vector, shares: bool) -> Panel:
    """`column` is normalised, and not all zero."""
    sizes = np.abs(column)
    rows = top_rows(column, _MOST_KEPT)
    parts = sizes / sizes.sum()
    entropy = -float(parts @ np.log(np.maximum(parts, 1e-300)))
    focus = min(1.0, max(0.0, 1 - entropy / math.log(axis.length))) if axis.length > 1 else 0.0
    series = _series(axis.columns, column, parts) if axis.columns else None
    return Panel(axis, shares, rows, column[rows], float(parts[rows[0]]), focus, series)


def _series(columns: Columns, column: Vector, parts: Vector) -> Series:
    highs, lows = np.zeros((2, columns.count + 1))
    np.maximum.at(highs, columns.of_row, column)
    np.minimum.at(lows, columns.of_row, column)
    sums = np.asarray(np.bincount(columns.of_row, parts, columns.count + 1), np.float64)
    return Series(highs[:-1], lows[:-1], sums[:-1])


def _narrow_half(parts: Vector, columns: Columns) -> list[str]:
    """The shortest run of columns that holds half. In a cycle it may run past the end, as a night does."""
    sums = np.cumsum([0, *parts, *(parts if columns.cyclic else [])])
    starts = np.flatnonzero(parts)
    ends = np.searchsorted(sums, sums[starts] + 0.5)
    runs = [
        (end - start, sums[start] - sums[end], start)
        for start, end in zip(starts.tolist(), ends.tolist(), strict=True)
        if end < len(sums) and end - start <= _NARROW * columns.count + 1e-9
    ]
    if not runs:
        return []
    length, _, start = min(runs)
    return [columns.name(start, (start + length - 1) % columns.count)]
