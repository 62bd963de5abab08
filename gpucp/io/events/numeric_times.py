"""Times that are written as one number: counted from an epoch, or the digits of a date."""

import polars as pl

from gpucp.base import InputError
from gpucp.io.events.batches import Column, nulls
from gpucp.io.events.options import option
from gpucp.io.events.time_formats import LATEST, parsed
from gpucp.io.events.zones import Clock

DAY = 86_400 * 10**6

_MICROSECONDS = {"s": 10**6, "ms": 10**3, "us": 1, "excel": DAY}
_EXCEL_EPOCH = 25_569 * DAY
# Sizes that only one unit makes sense of: to the year 2286, from 1973 for seconds and from 1979 for the others.
_SIZES = {"s": (1e8, 1e10), "ms": (3e11, 1e13), "us": (3e14, 1e16), "ns": (3e17, 9.2e18)}
# The digits of a date may be as large as Unix times from 2030 on: the least such number, and what they then tell.
_LOOKALIKES = {"s": (19 * 10**8, "an hour"), "us": (19 * 10**14, "a time"), "ns": (19 * 10**17, "a time")}
_COMPACT = r"^(19|20)(\d{6}|\d{8}|\d{10}|\d{12,})$"


class NumericTimes:
    """Reads one column."""

    def __init__(self, unit: str | None, clock: Clock) -> None:
        self._unit, self._clock = unit, clock
        self._spelled: dict[str, bool] = {}  # Whether numbers of a unit's size are as in 2024030110. The first decide.

    def explanation(self) -> str | None:
        if any(self._spelled.values()):
            return "the digits of the date and the time run together (time_unit= would make them Unix times)"
        return None

    def read(self, column: Column, numbers: pl.Series) -> pl.Series:
        numbers = numbers.cast(pl.Int64 if numbers.dtype.is_signed_integer() else pl.Float64, strict=False)
        if unit := self._unit or column.origin.time_unit:
            return self._counted(column, numbers, unit)
        micros = nulls(len(numbers))
        for unit, (low, high) in _SIZES.items():
            if not (fitting := numbers.is_between(low, high).fill_null(False)).any():
                continue
            own = numbers if fitting.all() else numbers.set(~fitting, None)
            read = self._as_digits(column, own, unit) if unit in _LOOKALIKES else None
            read = self._counted(column, own, unit) if read is None else read
            if own is numbers:
                return read
            micros = micros.fill_null(read)
        between = _compact_dates(numbers.set(micros.is_not_null(), None))  # Their sizes lie between those of the units.
        micros = micros.fill_null(self._clock.wall_time(between, column, instant=False))
        column.refuse(
            micros.is_null() & numbers.is_not_null(),
            f"is a time in a unit that its size doesn't tell. Pass {option('time_unit', 's')} for seconds since 1970, "
            "or 'ms', 'us', 'ns', or 'excel' for a spreadsheet's days. If its digits spell a date, name their form "
            "with time_format= (--time-format).",
        )
        return micros

    def _as_digits(self, column: Column, numbers: pl.Series, unit: str) -> pl.Series | None:
        """None if they are Unix times. Of those from 2030 on, at most one in a hundred spells a date."""
        least, rest = _LOOKALIKES[unit]
        if not self._spelled.get(unit, True) or (unit not in self._spelled and not (numbers >= least).any()):
            self._spelled[unit] = False
            return None
        micros, half = _compact_dates(numbers), numbers.count() / 2
        if self._spelled.setdefault(unit, micros.count() > half):
            column.refuse(micros.is_null() & numbers.is_not_null(), f"is not a date and {rest}, as the others are.")
            return self._clock.wall_time(micros, column, instant=False)
        short = parsed("20" + _digits(numbers), "%Y%m%d%H%M")
        if unit == "s" and short.count() > half and (numbers >= least).all():
            raise InputError(
                f"{column.cite(short.is_not_null())} is ambiguous: it may be the digits of a date and a time, or count "
                f"seconds. Pass {option('time_format', '%y%m%d%H%M')} or {option('time_unit', 's')}."
            )
        return None

    def _counted(self, column: Column, numbers: pl.Series, unit: str) -> pl.Series:
        rough = numbers.cast(pl.Float64) * _MICROSECONDS.get(unit, 1e-3)
        column.refuse(rough.abs() > 2 * LATEST, f"is outside the years 100 to 9999 when counted in {unit!r}.")
        if unit == "excel":  # Its fractions of a day are good to the millisecond.
            micros = (rough / 1000).round().cast(pl.Int64) * 1000 - _EXCEL_EPOCH
        elif numbers.dtype.is_float():
            micros = rough.round().cast(pl.Int64)
        else:
            micros = numbers // 1000 if unit == "ns" else numbers * _MICROSECONDS[unit]
        return self._clock.wall_time(micros, column, instant=unit != "excel")


def as_numbers(texts: pl.Series) -> pl.Series:
    whole = texts.cast(pl.Int64, strict=False) if texts[0].isdigit() else None
    if whole is not None and not whole.has_nulls():
        return whole
    numbers = texts.cast(pl.Float64, strict=False)
    if numbers.has_nulls():
        numbers = texts.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    return numbers.fill_nan(None)


def _digits(numbers: pl.Series) -> pl.Series:
    """Of the whole ones."""
    whole = numbers.set((numbers != numbers.floor()).fill_null(False), None)
    return whole.cast(pl.Int64, strict=False).cast(pl.String)


def _compact_dates(numbers: pl.Series) -> pl.Series:
    """Such as 20210304, perhaps with the hour, the minute, the second and its fraction."""
    texts = _digits(numbers)
    texts = texts.set(~texts.str.contains(_COMPACT).fill_null(False), None).str.pad_end(20, "0")
    return parsed(texts.str.head(14) + "." + texts.str.slice(14, 6), "%Y%m%d%H%M%S%.6f")
