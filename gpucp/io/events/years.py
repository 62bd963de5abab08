"""Dates that leave their year in doubt: with three numbers of two digits, or with no year at all."""

import calendar
import re

import polars as pl

from gpucp.errors import InputError
from gpucp.io.events.batches import Column, Unreadable
from gpucp.io.events.options import option

LEAP_YEAR = 2000  # Stands in where the year doesn't matter.

# Where the year goes: as syslog writes a time, and as Snort and Android do.
_YEARLESS = {
    r"^([A-Za-z]{3}) +(\d\d?)( \d\d?:\d\d[\d:.,]*)$": "${{1}} ${{2}} {year:04}${{3}}",
    r"^(\d\d([-/])\d\d)([ -]\d\d:\d\d[\d:.,]*)$": "${{1}}${{2}}{year:04}${{3}}",
}
_SAMPLED = 2000
_ENDS_OF_MONTHS = {1, 28, 29, 30, 31}


def ambiguous_year(cited: str) -> InputError:
    return InputError(
        f"{cited} is ambiguous: it may have the year, the month or the day first. Pass {option('date_order', 'ymd')}, "
        "or 'mdy' or 'dmy'."
    )


class ShortYears:
    """Whether 24/03/01 is in 2024 or in 2001. No row need rule out either, but days vary more than years do."""

    def __init__(self) -> None:
        self._firsts, self._lasts = set[int](), set[int]()
        self._example: str | None = None
        self._dotted = self._proved = False

    @property
    def by_spread(self) -> bool:
        """Whether only that puts the year last."""
        return self._example is not None and not self._proved

    def look_at(self, column: Column, texts: pl.Series) -> None:
        """`texts` can all be read with the year last."""
        if self._proved or len(self._firsts) >= 28:
            return
        step = len(texts) // _SAMPLED + 1
        for start in texts.gather_every(step).str.head(8).unique().drop_nulls():
            if found := re.match(r"(\d\d?)(\D)(\d\d?)\2(\d\d)", start):
                first, month, last = int(found[1]), int(found[3]), int(found[4])
                possible = 1 <= month <= 12 and 1 <= last <= calendar.monthrange(LEAP_YEAR + first, month)[1]
                self._proved |= len(found[1]) == 1 or not possible
                self._firsts.add(first)
                self._lasts.add(last)
                self._dotted = found[2] == "."
                self._example = self._example or column.cite(texts.is_not_null())

    def conclude(self) -> None:
        firsts, lasts = len(self._firsts), len(self._lasts)
        if self._dotted:  # The day is then first unless it looks otherwise.
            year_last = firsts >= lasts
        else:  # In monthly figures it is the day that stays the same.
            year_last = firsts >= 28 or (firsts >= max(3, 2 * lasts) and not self._lasts <= _ENDS_OF_MONTHS)
        if self._example is not None and not (self._proved or year_last):
            raise ambiguous_year(self._example)


def with_year(texts: pl.Series, year: int) -> pl.Series | None:
    """None unless the first text lacks a year. Those that aren't like it become null."""
    for pattern, filled in _YEARLESS.items():
        if re.match(pattern, texts[0]):
            alike = texts.set(~texts.str.contains(pattern).fill_null(False), None)
            return alike.str.replace(pattern, filled.format(year=year))
    return None


class GivenYear:
    """The year for times that have none."""

    def __init__(self, year: int | None) -> None:
        self.year, self._months = year, set[int]()
        self._name = ""

    def look_at(self, column: Column, micros: pl.Series) -> None:
        """At times that needed it."""
        if self.year is None:
            raise Unreadable(
                f"{column.cite(0)} has no year. Pass one, as in year=2024 (--year 2024), or use a bin such as "
                "hourofday."
            )
        self._name = column.name
        self._months.update(micros.cast(pl.Datetime("us")).dt.month().drop_nulls().unique())

    def conclude(self) -> None:
        if self._months >= {1, 12} and not self._months & {6, 7}:
            raise InputError(
                f"The times in {self._name!r} have no year, and run from December into January, so they can't all be "
                f"in {self.year}. Give the table a column for the year and join it, as in '{self._name},year:hour' "
                f"with {option('time_format', '%b %d %H:%M:%S %Y')}."
            )
