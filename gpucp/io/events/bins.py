"""Bins: how a time or a number becomes an integer key, and a key a label. Keys sort as their labels do."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gpucp.base import InputError
from gpucp.base.periods import Periods
from gpucp.io.events.modes import QUOTING_HINT, Mode
from gpucp.io.events.names import suggestion
from gpucp.io.events.numeric_times import DAY

Keys = NDArray[Any]

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_SHORT_UNITS = {
    "s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day", "date": "day", "w": "week",
    "mo": "month", "y": "year",
}  # fmt: skip
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MONTH_NAMES = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
FEWEST_PERIODS = 100_000  # A shorter axis is a real tuple, and can be saved in the first version of the format.
_FIRST_MONDAY = 4 * DAY
_POWERS_BELOW_ONE = 1100  # Added to an exponent, this keeps it above zero for any float.


@dataclass(frozen=True)
class Plain:
    """No bin: the values are the labels."""

    as_text: bool = False


@dataclass(frozen=True)
class Subnet:
    bits4: int
    bits6: int


@dataclass(frozen=True)
class Period:
    """A stretch of the calendar, labelled by its start: so many microseconds, or else so many months."""

    micros: int = 0
    months: int = 0

    def keys(self, micros: pl.Series) -> Keys:
        if self.months:
            times = micros.cast(pl.Datetime("us")).dt
            return ((times.year() * 12 + times.month() - 1) // self.months).to_numpy()
        return ((micros - self._start) // self.micros).to_numpy()

    def labels(self, keys: Keys) -> list[Any]:
        if self.months:
            starts = np.maximum(keys * self.months, 12) - 1970 * 12
            return list(starts.astype("datetime64[M]").astype("datetime64[D]").tolist())
        times = (keys * self.micros + self._start).astype("datetime64[us]")
        return list((times if self.micros % DAY else times.astype("datetime64[D]")).tolist())

    def span(self, first: int, last: int) -> Sequence[Any]:
        """The labels of all keys between those two."""
        if self.months or last - first < FEWEST_PERIODS:  # The calendar has few months.
            return self.labels(np.arange(first, last + 1, dtype=np.int64))
        return Periods(self.labels(np.array([first]))[0], dt.timedelta(microseconds=self.micros), last - first + 1)

    @property
    def _start(self) -> int:
        return 0 if self.micros % (7 * DAY) else _FIRST_MONDAY


@dataclass(frozen=True)
class Cycle:
    """A place in a period that repeats. Its axis holds the whole cycle."""

    position: Callable[[pl.Series], pl.Series]  # Of microseconds, counting from 0.
    names: Sequence[Any]
    dateless: bool = False  # A time of day alone tells it.

    def keys(self, micros: pl.Series) -> Keys:
        return self.position(micros).to_numpy()

    def labels(self, keys: Keys) -> list[Any]:
        return [self.names[key] for key in keys]


@dataclass(frozen=True)
class Logarithm:
    """Labelled by the power at which a bin starts, on the side of zero. Zero has its own."""

    base: int

    def keys(self, numbers: Keys) -> Keys:
        sizes = np.abs(numbers.astype(np.float64))
        if self.base == 2:
            exponents = np.frexp(sizes)[1] - 1
        else:  # The logarithm of a number near a power of ten may round to either side; the table doesn't.
            exponents = np.rint(np.log10(np.where(sizes == 0, 1, sizes))).astype(np.int64)
            exponents -= sizes < _DECADES[exponents + 324]
        return np.asarray(np.sign(numbers) * (exponents + _POWERS_BELOW_ONE), np.int64)

    def labels(self, keys: Keys) -> list[Any]:
        return [(key > 0 or -(key < 0)) * self._power(abs(key) - _POWERS_BELOW_ONE) or 0 for key in keys.tolist()]

    def _power(self, exponent: int) -> Any:
        return self.base**exponent if exponent >= 0 else 1 / self.base**-exponent


_DECADES = np.array([float(f"1e{exponent}") for exponent in range(-324, 310)])


@dataclass(frozen=True)
class Step:
    """Multiples of a width: the nearest, or else the one below."""

    width: Decimal
    nearest: bool

    def keys(self, numbers: Keys) -> Keys:
        top, bottom = self.width.as_integer_ratio()
        if numbers.dtype.kind == "i" and bottom == 1 and not self.nearest and top < 2**63:
            return numbers // top
        with np.errstate(over="ignore", invalid="ignore"):  # The caller names the value that is too large.
            steps = numbers * float(bottom) / float(top)
            rounded = np.rint(steps)
            # 4.35 * 100 is a hair under 435, and yet 4.35 starts the bin of width 0.01.
            on_edge = np.abs(steps - rounded) <= np.abs(steps) * 2.0**-51
        return rounded if self.nearest else np.where(on_edge, rounded, np.floor(steps))

    def labels(self, keys: Keys) -> list[Any]:
        top, bottom = self.width.as_integer_ratio()
        return [key * top if bottom == 1 else key * top / bottom for key in keys.tolist()]


@dataclass(frozen=True)
class Remainder:
    """The whole part of a number, modulo a length."""

    length: int

    def keys(self, numbers: Keys) -> Keys:
        return np.asarray(numbers // 1 % self.length)

    def labels(self, keys: Keys) -> list[Any]:
        return list(keys.tolist())


TimeBin = Period | Cycle
NumberBin = Logarithm | Step | Remainder
Bin = Plain | Subnet | TimeBin | NumberBin


def _repeating(unit: str, names: Sequence[Any]) -> Cycle:
    width = _SECONDS[unit] * 10**6
    return Cycle(lambda micros: (micros - _FIRST_MONDAY) // width % len(names), names, width * len(names) <= DAY)


def _calendar(field: str, names: Sequence[Any]) -> Cycle:
    return Cycle(lambda micros: getattr(micros.cast(pl.Datetime("us")).dt, field)() - 1, names)


_NAMED: dict[str, Bin] = {
    "secondofminute": _repeating("second", range(60)),
    "minuteofhour": _repeating("minute", range(60)),
    "minuteofday": _repeating("minute", [f"{hour:02}:{minute:02}" for hour in range(24) for minute in range(60)]),
    "hourofday": _repeating("hour", range(24)),
    "hourofweek": _repeating("hour", [f"{day} {hour:02}:00" for day in _WEEKDAYS for hour in range(24)]),
    "weekday": _repeating("day", _WEEKDAYS),
    "dayofmonth": _calendar("day", range(1, 32)),
    "dayofyear": _calendar("ordinal_day", range(1, 367)),
    "weekofyear": _calendar("week", range(1, 54)),
    "monthofyear": _calendar("month", _MONTH_NAMES),
    "quarterofyear": _calendar("quarter", range(1, 5)),
    "log10": Logarithm(10),
    "log2": Logarithm(2),
    "text": Plain(as_text=True),
}
_NAMED["dayofweek"] = _NAMED["weekday"]
_WITH_SETTING = {
    "round": "a number of decimals from -15 to 15, as in round=3",
    "bin": "a width above 0, as in bin=500",
    "mod": "a whole number above 1, as in mod=60",
    "subnet": "a prefix length, as in subnet=24, or one for IPv4 and one for IPv6, as in subnet=24/64",
}


def parsed_bin(part: Mode) -> Bin:
    if part.bin is None:
        return Plain()
    name, _, setting = re.sub(r"[\s_]", "", part.bin.lower()).partition("=")
    if name in _WITH_SETTING:
        if found := _with_setting(name, setting):
            return found
        raise InputError(f"In the mode {str(part)!r}, {name} takes {_WITH_SETTING[name]}.")
    if not setting and (found := _NAMED.get(name) or _period(name)):
        return found
    known = [*_SECONDS, *_MONTHS, "10min", *_NAMED, "round=3", "bin=500", "mod=60", "subnet=24"]
    raise InputError(
        f"In the mode {str(part)!r}, {part.bin!r} is not a bin.{suggestion(name, known)} The bins are "
        f"{', '.join(known)}. {QUOTING_HINT}"
    )


def _period(name: str) -> Period | None:
    if (found := re.fullmatch(r"([1-9][0-9]{0,5})?([a-z]+)", name)) is None or found[2] == "ms":
        return None
    count, unit = int(found[1] or 1), found[2].removesuffix("s") or "s"
    unit = _SHORT_UNITS.get(unit, unit)
    if unit in _MONTHS:
        return Period(months=count * _MONTHS[unit])
    return Period(micros=count * _SECONDS[unit] * 10**6) if unit in _SECONDS and count * _SECONDS[unit] < 3e9 else None


def _with_setting(name: str, setting: str) -> Bin | None:
    if name == "round" and re.fullmatch(r"-?([0-9]|1[0-5])", setting):
        return Step(Decimal(10) ** -int(setting), nearest=True)
    if name == "bin" and re.fullmatch(r"[0-9]{0,18}\.?[0-9]{1,18}(e-?[0-9]{1,2})?", setting) and Decimal(setting):
        return Step(Decimal(setting), nearest=False)
    if name == "mod" and re.fullmatch(r"[0-9]{1,15}", setting) and int(setting) > 1:
        return Remainder(int(setting))
    if name == "subnet" and (found := re.fullmatch(r"/?([0-9]{1,3})(?:/([0-9]{1,3}))?", setting)):
        bits4, bits6 = int(found[1]), int(found[2] or found[1])
        return Subnet(min(bits4, 32), bits6) if bits6 <= 128 and (bits4 <= 32 or not found[2]) else None
    return None
