"""Dates that leave their year in doubt: with three numbers of two digits, or with no year at all."""

import calendar
import datetime as dt
import re
from itertools import pairwise

import polars as pl

from gpucp.base import InputError
from gpucp.io.events.batches import Column, Unreadable
from gpucp.io.events.conventions import Reread
from gpucp.io.events.options import option

LEAP_YEAR = 2000  # Stands in where a time has none.

# Where the year goes: as syslog writes a time, and as Snort and Android do.
_YEARLESS = {
    r"^([A-Za-z]{3}) +(\d\d?)( \d\d?:\d\d[\d:.,]*)$": "${{1}} ${{2}} {year:04}${{3}}",
    r"^(\d\d([-/])\d\d)([ -]\d\d:\d\d[\d:.,]*)$": "${{1}}${{2}}{year:04}${{3}}",
}
_SAMPLED = 2000
_MOST_DAYS = 28  # Of a month. Few tables have so many years.
_CLOSER = 20  # How many times closer together the dates must lie if that is to put the year last.

Date = tuple[int, int, int]  # The year's two digits, the month and the day.


def ambiguous_year(cited: str) -> InputError:
    return InputError(
        f"{cited} is ambiguous: it may have the year, the month or the day first. Pass {option('date_order', 'ymd')}, "
        "or 'mdy' or 'dmy'."
    )


class ShortYears:
    """Whether 24/03/01 is in 2024 or in 2001. No row need rule out either, but days vary more than years do."""

    def __init__(self) -> None:
        self._dates = set[Date]()  # With the year last.
        self._example: str | None = None
        self._dotted = self._proved = False

    @property
    def by_spread(self) -> bool:
        """Whether only that puts the year last."""
        return self._example is not None and not self._proved

    @property
    def _days(self) -> int:
        return len({day for _, _, day in self._dates})

    def look_at(self, column: Column, texts: pl.Series) -> None:
        """`texts` can all be read with the year last."""
        if self._proved or self._days >= _MOST_DAYS:
            return
        step = len(texts) // _SAMPLED + 1
        for start in texts.gather_every(step).str.head(8).unique().drop_nulls():
            if found := re.match(r"(\d\d?)(\D)(\d\d?)\2(\d\d)", start):
                first, month, last = int(found[1]), int(found[3]), int(found[4])
                possible = 1 <= month <= 12 and 1 <= last <= _days_in(first, month)
                self._proved |= len(found[1]) == 1 or not possible
                self._dates.add((last, month, first))
                self._dotted = found[2] == "."
                self._example = self._example or column.cite(texts.is_not_null())

    def conclude(self) -> None:
        if self._example is not None and not (self._proved or self._is_year_last()):
            raise ambiguous_year(self._example)

    def _is_year_last(self) -> bool:
        days, years = self._days, len({year for year, _, _ in self._dates})
        swapped = {(day, month, year) for year, month, day in self._dates}
        if days >= _MOST_DAYS or (years < _MOST_DAYS and _are_monthly(self._dates)):
            return True
        if _are_monthly(swapped):
            return False
        if self._dotted and days >= years:  # The day is then first unless it looks otherwise.
            return True
        if all(day in (1, _days_in(year, month)) for year, month, day in swapped):  # As in yearly figures.
            return False
        return days >= max(3, 2 * years) or 0 < _CLOSER * _span(self._dates) <= _span(swapped)


def _days_in(year: int, month: int) -> int:
    return calendar.monthrange(LEAP_YEAR + year, month)[1]


def _span(dates: set[Date]) -> int:
    """In days, roughly."""
    days = [(12 * year + month) * 31 + day for year, month, day in dates]
    return max(days) - min(days)


def _are_monthly(dates: set[Date]) -> bool:
    """On the same day of every month, for more than a year."""
    return len({day for _, _, day in dates}) == 1 and 12 < len(dates) == _span(dates) // 31 + 1


def with_year(texts: pl.Series) -> pl.Series | None:
    """None unless the first text lacks a year. Those that aren't like it become null."""
    for pattern, filled in _YEARLESS.items():
        if re.match(pattern, texts[0]):
            alike = texts.set(~texts.str.contains(pattern).fill_null(False), None)
            return alike.str.replace(pattern, filled.format(year=LEAP_YEAR))
    return None


class GivenYear:
    """The year for times that have none. In a log that runs over New Year, it is the year in which the log begins."""

    def __init__(self, year: int | None) -> None:
        self._year, self._days = year, set[dt.date]()
        self._name = ""
        self._first_month = 1  # Those before it are in the next year.

    def dated(self, column: Column, micros: pl.Series) -> pl.Series:
        """Times that were read in `LEAP_YEAR`, in their own."""
        if self._year is None:
            raise Unreadable(
                f"{column.cite(micros.is_not_null() if micros.count() else 0)} has no year. Pass one, as in year=2024 "
                "(--year 2024), or use a bin such as hourofday."
            )
        times, self._name = micros.cast(pl.Datetime("us")), column.name
        self._days.update(times.dt.date().drop_nulls().unique())
        dated = times.dt.offset_by(f"{self._year - LEAP_YEAR}y")
        if self._first_month > 1:
            later = times.dt.offset_by(f"{self._year + 1 - LEAP_YEAR}y")
            dated = later.zip_with(times.dt.month() < self._first_month, dated)
        return dated.to_physical()

    def conclude(self) -> None:
        if self._year is None:
            return
        months = sorted({day.month for day in self._days})
        if self._first_month == 1 and 1 < len(months) < 12 and (months[0], months[-1]) == (1, 12):
            self._settle_new_year(months)
        year = self._year + (self._first_month > 2)
        if dt.date(LEAP_YEAR, 2, 29) in self._days and not calendar.isleap(year):
            raise InputError(f"The times in {self._name!r} include 29 February, but {year} isn't a leap year.")

    def explanation(self) -> str | None:
        if self._year is None or self._first_month == 1:
            return None
        return f"no year, and were taken to run from {self._year} into {self._year + 1}"

    def _settle_new_year(self, months: list[int]) -> None:
        """The log begins after its longest gap, if it has rows in the weeks on both sides of New Year."""
        if min(self._days).day <= 7 and max(self._days).day >= 25:
            self._first_month = max(pairwise(months), key=lambda pair: pair[1] - pair[0])[1]
            raise Reread
        if not {6, 7}.intersection(months):
            raise InputError(
                f"The times in {self._name!r} have no year, and may run from December into January, or all be in "
                f"{self._year}. Give the table a column for the year and join it, as in '{self._name},year:hour' "
                f"with {option('time_format', '%b %d %H:%M:%S %Y')}."
            )
