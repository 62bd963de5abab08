"""What a mode is, told from its labels and its name, and where each label lies along it."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

# A clock is time without a date: hours, weekdays or numbered days. Ranks are in order, but have no distances.
Kind = Literal["dates", "clock", "scale", "ranks", "indices", "categories"]
Positions = NDArray[np.float64]

DAY = 86_400
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_MONTHS = "january february march april may june july august september october november december"
_TIME_NAME = re.compile(
    r"(?<![a-z])((second|minute|hour|day|week|month|quarter)of[a-z]+|second|minute|hour|(week)?day|week|month|quarter"
    r"|year|time|date)$"
)
_TIME_OF_DAY = re.compile(r"(?:([A-Za-z]+) )?([01]?\d|2[0-4]):([0-5]\d)(?::([0-5]\d))?")
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T].+)?)?")


def kind_and_positions(name: str, labels: Sequence[Any]) -> tuple[Kind, Positions | None]:
    """Dates lie at their seconds since the year 1. A missing label lies at NaN, and categories lie nowhere.

    >>> kind_and_positions("day", ["Fri", "Mon", None])
    ('clock', array([ 4.,  0., nan]))
    """
    name = name.lower()
    if name.endswith(":text"):
        return "categories", None
    readers: list[tuple[Kind, Callable[[Any], float]]] = [
        ("dates", _date_seconds),
        ("clock", _clock_seconds),
        ("clock", _WEEKDAY_PLACES.__getitem__),
        ("clock", _places(_MONTHS).__getitem__),
    ]
    if kind := _kind_of_numbers(name, labels):
        readers.append((kind, _number))
    for kind, read in readers:
        with suppress(LookupError, OverflowError, TypeError, ValueError):
            positions = np.array([np.nan if label is None else read(label) for label in labels], np.float64)
            if len(np.unique(known := positions[np.isfinite(positions)])) > 1:
                if kind == "ranks":
                    positions[np.isfinite(positions)] = np.unique(known, return_inverse=True)[1]
                return kind, positions
    return "categories", None


def seconds_of(moment: dt.date) -> float:
    time = _clock_seconds(moment.time()) if isinstance(moment, dt.datetime) else 0
    return (moment.toordinal() - 1) * DAY + time


def moment_at(seconds: float) -> dt.datetime:
    return dt.datetime.min + dt.timedelta(seconds=min(seconds, seconds_of(dt.date.max) + DAY - 1))


def _kind_of_numbers(name: str, labels: Sequence[Any]) -> Kind | None:
    """Whole numbers are mostly names, such as ports and districts, unless the mode's name says otherwise."""
    if re.search(r":\s*log_?(10|2)$", name):
        return "ranks"
    if re.search(r":\s*(round|bin|mod)\s*=[^+]*$", name):
        return "scale"
    if _TIME_NAME.search(name):
        return "clock"
    if isinstance(labels, range):
        return "indices"
    return "scale" if any(isinstance(label, float) and label % 1 > 0 for label in labels) else None


def _places(names: str) -> dict[str, int]:
    return {
        spell(name[:length]): place
        for place, name in enumerate(names.split())
        for length in (3, 4, None)
        for spell in (str.lower, str.title, str.upper)
    }


_WEEKDAY_PLACES = _places(_WEEKDAYS)


def _date_seconds(label: Any) -> float:
    if isinstance(label, str) and _ISO_DATE.fullmatch(label):
        label = dt.datetime.fromisoformat(f"{label}-01" if len(label) == len("2021-03") else label)
    if not isinstance(label, dt.date):
        raise TypeError
    return seconds_of(label)


def _clock_seconds(label: Any) -> float:
    if isinstance(label, dt.time):
        return label.hour * 3600 + label.minute * 60 + label.second + label.microsecond / 1e6
    if not (found := _TIME_OF_DAY.fullmatch(label)):
        raise ValueError
    return _WEEKDAY_PLACES[found[1] or "Mon"] * DAY + int(found[2]) * 3600 + int(found[3]) * 60 + int(found[4] or 0)


def _number(label: Any) -> float:
    if isinstance(label, bool) or not isinstance(label, int | float) or abs(label) > 1e300:
        raise TypeError
    return label
