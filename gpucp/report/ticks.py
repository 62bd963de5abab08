"""Round dates and numbers to mark an axis with. They are few enough for a phone."""

import datetime as dt
import math
from collections.abc import Sequence

from gpucp.report.mode_kinds import DAY, moment_at, seconds_of

Ticks = list[tuple[float, str]]

_MOST_DATES = 6
_CHARACTERS = 32  # What fits under the narrowest panel.
_SECONDS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200)
_DAYS = (1, 2, 4, 7, 14)
_MONTHS = (1, 2, 3, 6, *(12 * years * 10**power for power in range(4) for years in (1, 2, 5)))


def date_ticks(first: float, last: float, step: float) -> Ticks:
    """Between two times, in seconds since the year 1. They are never finer than the labels' `step`."""
    for width in (*_SECONDS, *(days * DAY for days in _DAYS)):
        multiples = range(math.ceil(first / width), math.floor(last / width) + 1)
        if width >= step and len(multiples) <= _MOST_DATES:
            return [(count * width, _date_text(moment_at(count * width), width)) for count in multiples]
    start, end = moment_at(first), moment_at(last)
    since, until = month_of(start) + (start > dt.datetime(start.year, start.month, 1)), month_of(end)
    spans = ((width, range(math.ceil(since / width) * width, until + 1, width)) for width in _MONTHS)
    _, months = next(span for span in spans if len(span[1]) <= _MOST_DATES and span[0] * 31 * DAY >= step)
    days = [dt.date(month // 12, month % 12 + 1, 1) for month in months]
    return [(seconds_of(day), str(day.year) if day.month == 1 else f"{day:%b}") for day in days]


def month_of(moment: dt.date) -> int:
    return moment.year * 12 + moment.month - 1


def _date_text(moment: dt.datetime, width: int) -> str:
    if moment.time() == dt.time():
        return f"{moment.day} {moment:%b}"
    return f"{moment:%H:%M:%S}" if width < 60 else f"{moment:%H:%M}"


def number_ticks(first: float, last: float, step: float) -> Ticks:
    """
    >>> [text for _, text in number_ticks(40.58, 40.91, 0.001)]
    ['40.6', '40.7', '40.8', '40.9']
    """
    power = math.floor(math.log10(last - first))
    finer: Ticks = []
    for width in (size * 10.0**exponent for exponent in (power - 1, power) for size in (1, 2, 5)):
        values = [count * width for count in range(math.ceil(first / width), math.floor(last / width + 1e-9) + 1)]
        ticks = [(value, f"{value:.12g}") for value in values]
        if width >= step * 0.999:
            if _fit([text for _, text in ticks]):
                return ticks if len(ticks) > 1 else finer[::2]  # Long numbers may jump from too many to one.
            finer = ticks
    return []


def label_stride(texts: Sequence[str]) -> int:
    """Every how many columns to name one. A divisor of their number falls on round hours and on whole days."""
    strides = [stride for stride in range(1, len(texts) + 1) if _fit(texts[::stride], 6 + (stride == 1))]
    even = [stride for stride in strides if len(texts) % stride == 0 and stride <= 2 * strides[0]]
    return min(even or strides, default=len(texts))


def spread(named: Ticks, count: int) -> Ticks:
    """As many of some unevenly placed names as have room, in an axis of `count` columns."""
    room = 1.3 * count * (max(len(text) for _, text in named) + 1.5) / _CHARACTERS
    kept = named[:1]
    for tick in named:
        if tick[0] - kept[-1][0] >= room:
            kept.append(tick)
    return kept


def _fit(texts: Sequence[str], most: int = 6) -> bool:
    return len(texts) <= most and len(texts) * (max(map(len, texts), default=0) + 1.5) <= _CHARACTERS
