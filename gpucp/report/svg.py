"""The geometry of the page's SVG pictures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpucp.model import Record
from gpucp.report.panels import Panel, Vector
from gpucp.report.ticks import Ticks, number_ticks

_LEVELS = 1000
_MOST_POINTS = 300
_MOST_DECADES = 12


@dataclass(frozen=True)
class Outline:
    """A unit across is a column, and a unit up is worth `unit`. The page's script reads values back from the paths."""

    view_box: str
    above: str
    below: str
    weekends: str
    unit: float
    top: str
    bottom: str


def outline(panel: Panel) -> Outline:
    assert panel.series and panel.axis.columns
    highs, lows, columns = panel.series.highs, panel.series.lows, panel.axis.columns
    top, bottom = float(highs.max()), float(lows.min())
    unit = (top - bottom) / _LEVELS or 1.0
    above, below = (_steps(values / unit, columns.spaced) for values in (highs, lows))
    texts = (panel.text(value) if abs(value) > 50 * unit else "" for value in (top, bottom))
    ceiling = -round(top / unit)
    weekends = "".join(f"M{at:.1f} {ceiling}h{width:.1f}v{_LEVELS}h-{width:.1f}z" for at, width in columns.weekends)
    return Outline(f"0 {ceiling} {columns.count} {_LEVELS}", above, below, weekends, unit, *texts)


def _steps(heights: Vector, spaced: bool) -> str:
    """
    >>> _steps(np.array([5.0, 5.0, 0.0, 7.0]), spaced=False)
    'M0 0V-5H2V0H3V-7H4V0'
    """
    levels = -np.rint(heights).astype(int)
    if not levels.any():
        return ""
    if spaced:
        steps = [f"V0H{place}.1V{level}H{place}.9" for place, level in enumerate(levels.tolist())]
    else:
        ends = [*(np.flatnonzero(np.diff(levels)) + 1).tolist(), len(levels)]
        steps = [f"V{levels[end - 1]}H{end}" for end in ends]
    return f"M0 0{''.join(steps)}V0"


@dataclass(frozen=True)
class Curve:
    points: str  # In a box of 100 by 100.
    top: str
    bottom: str
    ticks: Ticks


def convergence(history: Sequence[Record]) -> Curve | None:
    """The objective's height above its lowest, in logarithms. The objective itself would look flat after a step."""
    records = [record for record in history if abs(record.objective) < 1e300]
    gaps = np.array([record.objective for record in records], np.float64)
    if len(records) < 2 or not np.ptp(gaps) or records[-1].iteration <= records[0].iteration:
        return None
    gaps -= gaps.min()
    top = math.floor(math.log10(gaps.max())) + 1
    bottom = max(math.floor(math.log10(gaps[gaps > 0].min())), top - _MOST_DECADES)
    depths = (top - np.log10(np.maximum(gaps, max(10.0**bottom, 1e-320)))) / (top - bottom)
    first, last = records[0].iteration, records[-1].iteration
    chosen = np.unique(np.linspace(0, len(records) - 1, _MOST_POINTS).round().astype(int))
    points = (f"{100 * (records[at].iteration - first) / (last - first):.1f},{100 * depths[at]:.1f}" for at in chosen)
    ticks = [((at - first) / (last - first), text) for at, text in number_ticks(first, last, 1)]
    return Curve(" ".join(points), _power(top), _power(bottom), ticks)


def _power(exponent: int) -> str:
    return f"{10**exponent:,}" if 0 <= exponent <= 9 else f"1e{exponent}"
