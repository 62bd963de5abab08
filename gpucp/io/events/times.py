"""Columns as times: microseconds since 1970 on one wall clock."""

import datetime as dt
import re

import polars as pl

from gpucp.errors import InputError
from gpucp.io.events.batches import Column, Unreadable
from gpucp.io.events.conventions import Convention
from gpucp.io.events.numbers import tidied
from gpucp.io.events.options import Dialect, option
from gpucp.io.events.time_formats import TimeFormat, time_format

EPOCH = dt.datetime(1970, 1, 1)
DAY = 86_400 * 10**6
# A format's %Y also takes the 21 of 3/4/21, so an earlier year is a misreading.
_EARLIEST, _LATEST = (
    (end - EPOCH) // dt.timedelta(microseconds=1) for end in (dt.datetime(100, 1, 1), dt.datetime.max)
)
_NUMBER = r"^[+-]?\d+([.,]\d*)?([eE][+-]?\d+)?$"
_MICROSECONDS = {"s": 10**6, "ms": 10**3, "us": 1, "excel": DAY}
_EXCEL_EPOCH = 25_569 * DAY
# Sizes that only one unit makes sense of: to the year 2286, from 1973 for seconds and from 1979 for the others.
_SIZES = {"s": (1e8, 1e10), "ms": (3e11, 1e13), "us": (3e14, 1e16), "ns": (3e17, 9.2e18)}
_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_RESPELLINGS = {
    r"(?i)([ap])\. ?m\.?$": "${1}m",
    r"(?i) (\d\d?) ?([ap]m)$": " ${1}:00 ${2}",
    r"^(\D+ \d\d?) (\d\d:\S+(?: UTC| GMT| [+-]\d{4})?) (\d{4})$": "${1} ${3} ${2}",  # As `date` prints it.
}
_ORDERS = {"mdy": "the month first", "dmy": "the day first"}


class Clock:
    """The one time zone in which all of a tensor's times are told."""

    def __init__(self, given: str | None) -> None:
        self.zone, self._given = given, given is not None
        self._first_seen: dict[tuple[str, bool], str] = {}
        try:
            pl.Series([0], dtype=pl.Datetime("us", "UTC")).dt.convert_time_zone(given or "UTC")
        except pl.exceptions.PolarsError:
            raise InputError(f"timezone must be a name such as 'Europe/Berlin' or 'UTC', not {given!r}.") from None

    @property
    def converted(self) -> bool:
        return any(instant for _, instant in self._first_seen)

    def adopt_zone(self, column: Column) -> bool:
        """Whether the column has a time zone of its own. It becomes the clock's, if that has none yet."""
        zone = getattr(column.values.dtype, "time_zone", None)
        if zone is not None:
            self.zone = self.zone or zone
        return zone is not None

    def wall_time(self, micros: pl.Series, column: Column, *, instant: bool) -> pl.Series:
        """An instant counts from 1970 in UTC. Any other time is on the wall clock already."""
        if micros.null_count() == len(micros):
            return micros
        if (column.name, instant) not in self._first_seen:
            self._first_seen[column.name, instant] = column.cite(micros.is_not_null())
        if not self._given and (column.name, not instant) in self._first_seen:
            raise InputError(
                f"{self._first_seen[column.name, False]} doesn't say its time zone, but "
                f"{self._first_seen[column.name, True]} does. Name the zone of the former, as in "
                f"{option('timezone', 'UTC')}."
            )
        if instant:
            self.zone = self.zone or "UTC"
        if not instant or self.zone in (None, "UTC"):
            return micros
        local = micros.cast(pl.Datetime("us", "UTC")).dt.convert_time_zone(str(self.zone))
        return local.dt.replace_time_zone(None).to_physical()


class TimeReader:
    """Reads one column, whose rows may each be written in another form."""

    def __init__(self, dialect: Dialect, inherited_order: str | None, clock: Clock) -> None:
        given = dialect.date_order or (inherited_order if inherited_order == "ymd" else None)
        self.order = Convention("date_order", _ORDERS, given, inherited_order)
        self._unit, self._clock = dialect.time_unit, clock

    def read(self, column: Column, *, dateless: bool = False) -> pl.Series:
        """Null is a missing value. With `dateless`, a time of day alone will do."""
        values, dtype = column.values, column.values.dtype
        if dtype == pl.String:
            micros = self._from_text(column, dateless)
        elif dtype.is_numeric():
            micros = self._from_numbers(column, values)
        elif dtype == pl.Time and dateless:
            micros = values.to_physical() // 1000
        elif dtype in (pl.Date, pl.Datetime):
            micros = self._clock.wall_time(values.dt.epoch("us"), column, instant=self._clock.adopt_zone(column))
        else:
            raise column.wrong_type("dates or times")
        column.refuse(~micros.is_between(_EARLIEST, _LATEST), "is outside the years 100 to 9999.")
        return micros

    def _from_text(self, column: Column, dateless: bool) -> pl.Series:
        """Read all that look like the first, then all that look like the first of the rest, and so on."""
        micros = pl.repeat(None, len(column.values), dtype=pl.Int64, eager=True)
        rows, rest, tidy = pl.int_range(len(micros), eager=True), column, False
        while (unread := rest.values.is_not_null()).any():
            if not unread.all():
                rows, rest = rows.filter(unread), rest.filter(unread)
            read = self._like_the_first(rest, dateless)
            if len(read) == len(micros) and not read.has_nulls():
                return read
            if read[0] is None and tidy:
                raise self._not_a_time(rest)
            micros = micros.scatter(rows, read)
            rest = rest.holding(rest.values.set(read.is_not_null(), None))
            if not tidy:
                rest, tidy = rest.holding(_respelled(rest.values)), True
        return micros

    def _like_the_first(self, column: Column, dateless: bool) -> pl.Series:
        texts, first = column.values, column.values[0]
        if re.match(_NUMBER, first, re.ASCII):
            return self._from_numbers(column, _as_numbers(texts))
        if dateless and re.match(r"\d\d?:", first):
            texts, first = "1970-01-01 " + texts, "1970-01-01 " + first
        form = time_format(first)
        if form is None:
            return pl.repeat(None, len(texts), dtype=pl.Int64, eager=True)
        return self._clock.wall_time(self._in_format(column, texts, form), column, instant=form.instant)

    def _in_format(self, column: Column, texts: pl.Series, form: TimeFormat) -> pl.Series:
        if not form.has_order:
            return _parsed(texts, form.template)
        if form.may_start_with_year and self.order.given is None and self.order.outcome is None:
            raise InputError(
                f"{column.cite(0)} is ambiguous: it may have the year, the month or the day first. Pass "
                f"{option('date_order', 'ymd')}, or 'mdy' or 'dmy'."
            )
        return self.order.read(column, lambda order: _parsed(texts, form.in_order(order)), form.usual_order)

    def _from_numbers(self, column: Column, numbers: pl.Series) -> pl.Series:
        numbers = numbers.cast(pl.Int64 if numbers.dtype.is_signed_integer() else pl.Float64, strict=False)
        if unit := self._unit or column.origin.time_unit:
            return self._counted(column, numbers, unit)
        micros = pl.repeat(None, len(numbers), dtype=pl.Int64, eager=True)
        for unit, (low, high) in _SIZES.items():
            if (fitting := numbers.is_between(low, high).fill_null(False)).all():
                return self._counted(column, numbers, unit)
            if fitting.any():
                micros = micros.fill_null(self._counted(column, numbers.set(~fitting, None), unit))
        micros = micros.fill_null(self._clock.wall_time(_compact_dates(numbers), column, instant=False))
        column.refuse(
            micros.is_null() & numbers.is_not_null(),
            f"is a time in a unit that its size doesn't tell. Pass {option('time_unit', 's')} for seconds since 1970, "
            "or 'ms', 'us', 'ns', or 'excel' for a spreadsheet's days.",
        )
        return micros

    def _counted(self, column: Column, numbers: pl.Series, unit: str) -> pl.Series:
        rough = numbers.cast(pl.Float64) * _MICROSECONDS.get(unit, 1e-3)
        column.refuse(rough.abs() > 2 * _LATEST, f"is outside the years 100 to 9999 when counted in {unit!r}.")
        if unit == "excel":  # Its fractions of a day are good to the millisecond.
            micros = (rough / 1000).round().cast(pl.Int64) * 1000 - _EXCEL_EPOCH
        elif numbers.dtype.is_float():
            micros = rough.round().cast(pl.Int64)
        else:
            micros = numbers // 1000 if unit == "ns" else numbers * _MICROSECONDS[unit]
        return self._clock.wall_time(micros, column, instant=unit != "excel")

    def _not_a_time(self, column: Column) -> Unreadable:
        form = time_format(column.values[0])
        ordered = form is not None and form.has_order and self.order.given
        detail = f" with date_order={self.order.given!r}" if ordered else ""
        if re.search(r":\d\d (?!GMT|UTC)[A-Z]{2,4}T\b", column.values[0]):
            detail = " that can be placed: a zone's initials may stand for several. Write its offset, such as -05:00"
        return Unreadable(f"{column.cite(0)} is not a date or time{detail}.")


def _respelled(texts: pl.Series) -> pl.Series:
    """In a form that `time_format` knows."""
    texts = tidied(texts).str.strip_chars("[]").str.replace_all(r"\s+", " ")
    for pattern, usual in _RESPELLINGS.items():
        texts = texts.str.replace(pattern, usual)
    return texts


def _as_numbers(texts: pl.Series) -> pl.Series:
    whole = texts.cast(pl.Int64, strict=False) if texts[0].isdigit() else None
    if whole is not None and not whole.has_nulls():
        return whole
    numbers = texts.cast(pl.Float64, strict=False)
    if numbers.has_nulls():
        numbers = texts.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    return numbers.fill_nan(None)


def _compact_dates(numbers: pl.Series) -> pl.Series:
    """Such as 20210304. Their sizes lie between those of the units."""
    texts = (
        numbers.set((numbers != numbers.floor()).fill_null(False), None).cast(pl.Int64, strict=False).cast(pl.String)
    )
    micros = pl.repeat(None, len(numbers), dtype=pl.Int64, eager=True)
    for digits, template in _COMPACT.items():
        fitting = texts.str.contains(rf"^(19|20)\d{{{digits - 2}}}$").fill_null(False)
        micros = micros.fill_null(_parsed(texts.set(~fitting, None), template))
    return micros


def _parsed(texts: pl.Series, template: str) -> pl.Series:
    repetitive = texts.head(1000).n_unique() < 700  # Otherwise the cache costs more than it saves.
    micros = texts.str.to_datetime(template, time_unit="us", strict=False, cache=repetitive).to_physical()
    early = (micros < _EARLIEST).fill_null(False)
    return micros.set(early, None) if early.any() else micros
