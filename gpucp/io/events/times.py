"""Columns as times: microseconds since 1970 on one wall clock."""

import re
from contextlib import suppress

import polars as pl

from gpucp.io.events.batches import Column, nulls
from gpucp.io.events.conventions import Convention
from gpucp.io.events.numbers import tidied
from gpucp.io.events.numeric_times import NumericTimes, as_numbers
from gpucp.io.events.options import Dialect, option
from gpucp.io.events.time_formats import EARLIEST, LATEST, GivenFormat, TimeFormat, parsed, time_format
from gpucp.io.events.years import LEAP_YEAR, GivenYear, ShortYears, ambiguous_year, with_year
from gpucp.io.events.zones import Clock

_NUMBER = r"^[+-]?\d+([.,]\d*)?([eE][+-]?\d+)?$"
_RESPELLINGS = {
    r"(?i)([ap])\. ?m\.?$": "${1}m",
    r"(?i) (\d\d?) ?([ap]m)$": " ${1}:00 ${2}",
    r"^(\D+ \d\d?) (\d\d:\S+(?: UTC| GMT| [+-]\d\d(?:\d\d)?)?) (\d{4})$": "${1} ${3} ${2}",  # As `date` prints it.
    r"(\d)(?:st|nd|rd|th)\b": "${1}",
    r" (?:@|at) ": " ",
}
_ORDERS = {"mdy": "the month first", "dmy": "the day first"}


class TimeReader:
    """Reads one column, whose rows may each be written in another form."""

    def __init__(self, dialect: Dialect, earlier: Dialect, inherited_order: str | None, clock: Clock) -> None:
        given = dialect.date_order or (inherited_order if inherited_order == "ymd" else None)
        self.order = Convention("date_order", _ORDERS, given, inherited_order)
        self._clock, self._numeric = clock, NumericTimes(dialect.time_unit, clock)
        self._short_years = None if given or inherited_order else ShortYears()
        self._year = GivenYear(dialect.year or earlier.year)
        written = dialect.time_format or earlier.time_format
        self._format = None if written is None else GivenFormat(written)
        self._insists = dialect.time_format is not None
        self.format_used = False
        self._skips = earlier.skip_bad_lines if dialect.skip_bad_lines is None else dialect.skip_bad_lines
        self._any_order = ["mdy", "dmy", "ymd"]  # The one that served last comes first.

    def read(self, column: Column, *, dateless: bool = False) -> pl.Series:
        """Null is a missing value. With `dateless`, only the time of day is needed, and only that is sure."""
        values, dtype = column.values, column.values.dtype
        if dtype == pl.String:
            micros = self._from_text(column, dateless)
        elif dtype.is_numeric() and self._format is not None:
            micros = self._from_text(column.holding(values.cast(pl.String).str.strip_suffix(".0")), dateless)
        elif dtype.is_numeric():
            micros = self._numeric.read(column, values)
        elif dtype == pl.Time and dateless:
            micros = values.to_physical() // 1000
        elif dtype in (pl.Date, pl.Datetime):
            micros = self._clock.wall_time(values.dt.epoch("us"), column, instant=self._clock.adopt_zone(column))
            self.format_used = True  # It is for the sources that hold text.
        else:
            raise column.wrong_type("dates or times")
        column.refuse(~micros.is_between(EARLIEST, LATEST), "is outside the years 100 to 9999.")
        return micros

    def conclude(self) -> None:
        if self._short_years is not None:
            self._short_years.conclude()
        self.order.conclude()
        self._year.conclude()

    def explanation(self) -> str | None:
        """How the dates are written and why, unless that is the user's word or didn't matter."""
        if reason := self._numeric.explanation() or self._year.explanation():
            return reason
        if self._short_years is not None and self._short_years.by_spread and self.order.outcome == "dmy":
            return "the day first and the year last, as the spread of the dates suggests"
        return self.order.explanation()

    def _from_text(self, column: Column, dateless: bool) -> pl.Series:
        """Read all that look like the first, then all that look like the first of the rest, and so on."""
        micros = self._in_given_format(column, dateless)
        rows, rest, tidy = pl.int_range(len(micros), eager=True), column, False
        if self.format_used:
            rest = rest.holding(rest.values.set(micros.is_not_null(), None))
        fault, bad = None, pl.repeat(False, len(micros), eager=True)
        while (unread := rest.values.is_not_null()).any():
            if not unread.all():
                rows, rest = rows.filter(unread), rest.filter(unread)
            read = self._like_the_first(rest, dateless)
            if len(read) == len(micros) and not read.has_nulls():
                return read
            done = read.is_not_null()
            if read[0] is None and tidy:
                fault = fault or self._not_a_time(rest.values[0])
                alike = _shaped_like_the_first(rest.values) & ~done
                bad, done = bad.scatter(rows, alike), done | alike
                if not self._skips:
                    break
            micros = micros.scatter(rows, read)
            rest = rest.holding(rest.values.set(done, None))
            if not tidy:
                rest, tidy = rest.holding(self._respelled(rest.values)), True
        if fault is not None:
            raise column.fault(bad, fault)
        return micros

    def _in_given_format(self, column: Column, dateless: bool) -> pl.Series:
        nothing, form = nulls(len(column.values)), self._format
        if form is None or not (form.has_date or dateless):
            return nothing
        micros = form.read(column.values, LEAP_YEAR)
        if not micros.count():
            return nothing
        if not (form.has_year or dateless):
            micros = self._year.dated(column, micros)
        self.format_used = True
        return self._clock.wall_time(micros, column, instant=form.instant)

    def _like_the_first(self, column: Column, dateless: bool) -> pl.Series:
        texts, nothing = column.values, nulls(len(column.values))
        # Where the user's format has served, a row that doesn't fit is read only if it can't be mistaken.
        wary = self._insists and self.format_used and self._format is not None
        if re.match(_NUMBER, texts[0], re.ASCII):
            return nothing if wary else self._numeric.read(column, as_numbers(texts))
        if dateless and re.match(r"\d\d?:", texts[0]):
            texts = "1970-01-01 " + texts
        filled = with_year(texts)
        form = time_format((texts if filled is None else filled)[0])
        day_before_month = self._format and "%Y%d" in re.sub(r"[-/.]", "", self._format.written)
        if form is None or (wary and (form.has_order or day_before_month)):
            return nothing
        micros = self._in_format(column, texts if filled is None else filled, form, dateless)
        if filled is not None and not dateless:
            micros = self._year.dated(column, micros)
        return self._clock.wall_time(micros, column, instant=form.instant)

    def _in_format(self, column: Column, texts: pl.Series, form: TimeFormat, dateless: bool) -> pl.Series:
        if not form.has_order:
            return parsed(texts, form.template)
        # The date tells whether it is summer time.
        if dateless and self.order.given is None and not (form.instant and self._clock.zone not in (None, "UTC")):
            return self._in_any_order(texts, form)
        if form.may_start_with_year and self.order.given is None and self.order.outcome is None:
            raise ambiguous_year(column.cite(0))
        micros = self.order.read(column, lambda order: parsed(texts, form.in_order(order)), form.usual_order)
        if form.has_short_year and self._short_years is not None:
            unread = micros[0] is None and not self.order.settled
            if unread and parsed(texts.head(1), form.in_order("ymd"))[0] is not None:
                raise ambiguous_year(column.cite(0))
            self._short_years.look_at(column, texts.set(micros.is_null(), None) if micros.has_nulls() else texts)
        return micros

    def _in_any_order(self, texts: pl.Series, form: TimeFormat) -> pl.Series:
        """One that reads the first row. The others' turn comes with the rows that it leaves."""
        for order in self._any_order:
            with suppress(pl.exceptions.PolarsError):
                if parsed(texts.head(1), form.in_order(order))[0] is not None:
                    self._any_order.sort(key=order.__ne__)
                    return parsed(texts, form.in_order(order))
        return parsed(texts, form.in_order("mdy"))

    def _respelled(self, texts: pl.Series) -> pl.Series:
        """In a form that `time_format` knows."""
        texts = tidied(texts).str.strip_chars("[],").str.replace_all(r"\s+", " ")
        texts = self._clock.without_names(texts)
        for pattern, usual in _RESPELLINGS.items():
            texts = texts.str.replace(pattern, usual)
        return texts

    def _not_a_time(self, text: str) -> str:
        form = time_format(text)
        if self._format is not None and self._insists:
            return f"is not a date or time with time_format={self._format.written!r}."
        if re.search(r":\d\d\S* (?!GMT|UTC)([A-Z]{2,4}T\b|.* Time$)", text):
            return (
                "is not a date or time that can be placed: a zone's name may stand for several. Write its offset, such "
                f"as -05:00, or name the zone, as in {option('timezone', 'America/Chicago')}."
            )
        if re.fullmatch(r"(?i)\d\d?:\d\d[\d:.,]* ?([ap]m)?", text):
            return "is not a date or time, but a time of day. Join it to its date's column, as in 'Date,Time:hour'."
        if form is not None and form.has_order and self.order.given:
            return f"is not a date or time with date_order={self.order.given!r}."
        if form is not None:
            return "is not a date or time."
        return "is not a date or time in a form that is known. Name the form with time_format= (--time-format)."


def _shaped_like_the_first(texts: pl.Series) -> pl.Series:
    """But for their digits. Whatever has no digit is no time either."""
    shapes = texts.str.replace_all("[0-9]", "0")
    return shapes.is_in([shapes[0]]) | ~shapes.str.contains("0", literal=True)
