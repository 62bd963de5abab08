"""Formats of written times: inferring one from a value's shape, and reading by that one or by the user's."""

import datetime as dt
import re
from contextlib import suppress
from dataclasses import dataclass

import polars as pl

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*(,? )", re.IGNORECASE)
# In a format, <1> and <2> stand for the day and the month in an order that the value doesn't tell.
_DATES = {
    r"\d{4}([-/.])\d\d?\1\d\d?": r"%Y\1%m\1%d",
    r"\d{4}([-/])\d\d$": r"%Y\1%m",
    r"\d{8}(?=[T ])": "%Y%m%d",
    r"\d\d?([-/.])\d\d?\1\d{4}": r"<1>\1<2>\1%Y",
    r"\d\d?([-/.])\d\d?\1\d\d?": r"<1>\1<2>\1%y",
    rf"\d\d?(\.? |[-/]|){_MONTH}(,? |[-/]|)\d{{4}}": r"%d\1%B\2%Y",
    rf"\d\d?([-/ ]){_MONTH}\1\d\d": r"%d\1%B\1%y",
    rf"{_MONTH}(\.? |[-/])\d\d?(,? |[-/])\d{{4}}": r"%B\1%d\2%Y",
}
_CLOCK = re.compile(
    r"(?P<gap>T|,? |[:_-])(?:\d\d?:\d\d(?P<seconds>:\d\d)?|(?P<compact>\d{6}))(?P<fraction>[.,]\d+)?"
    r"(?:(?P<space> ?)(?P<half>[AP]M))?(?:(?P<utc> ?(?:Z|UTC|GMT))?(?P<offset> ?[+-]\d\d(?::?\d\d)?)?)",
    re.IGNORECASE,
)
# What a column's labels must all start like to be taken for dates unasked. Versions such as 1.2.10 don't.
DATE_START = (
    rf"(?i)^(\d{{4}}[-/.]\d\d?[-/.]\d|\d\d?[-/.]\d\d?[-/.]\d{{4}}|\d\d?/\d\d?/\d\d|(\w+,? )?(\d\d?\W*)?{_MONTH}\W*\d)"
)
EPOCH = dt.datetime(1970, 1, 1)
# A format's %Y also takes the 21 of 3/4/21, so an earlier year is a misreading.
EARLIEST, LATEST = ((end - EPOCH) // dt.timedelta(microseconds=1) for end in (dt.datetime(100, 1, 1), dt.datetime.max))

_SHORTHANDS = {"F": "%Y-%m-%d", "T": "%H:%M:%S", "R": "%H:%M", "D": "%m/%d/%y", "e": "%d", "h": "%b"}


@dataclass(frozen=True)
class TimeFormat:
    template: str
    instant: bool  # It says its offset from UTC.

    @property
    def has_order(self) -> bool:
        """Whether it leaves open which number is the day."""
        return "<1>" in self.template

    @property
    def may_start_with_year(self) -> bool:
        """As 21-03-04 may. With slashes or dots that is rarer, and the other rows are looked at first."""
        return "<2>-%y" in self.template

    @property
    def has_short_year(self) -> bool:
        return self.has_order and "%y" in self.template

    @property
    def usual_order(self) -> str | None:
        return "dmy" if "<1>." in self.template else None

    def in_order(self, order: str) -> str:
        if order == "ymd":
            return re.sub("<1>(.)<2>(.)%y", r"%y\1%m\2%d", self.template).replace("<1>", "%Y").replace("<2>", "%m")
        return self.template.replace("<1>", f"%{order[0]}").replace("<2>", f"%{order[1]}")


def time_format(text: str) -> TimeFormat | None:
    weekday = _WEEKDAY.match(text)
    start, text = (f"%A{weekday[1]}", text[weekday.end() :]) if weekday else ("", text)
    for pattern, template in _DATES.items():
        if (date := re.match(pattern, text, re.IGNORECASE)) is None:
            continue
        if date.end() == len(text):
            return TimeFormat(start + date.expand(template), instant=False)
        if clock := _CLOCK.fullmatch(text, date.end()):
            instant = bool(clock["utc"] or clock["offset"])
            return TimeFormat(start + date.expand(template) + _clock_format(clock), instant)
    return None


def _clock_format(clock: re.Match[str]) -> str:
    hour, half = ("%I", f"{clock['space']}%p") if clock["half"] else ("%H", "")
    digits = f"{hour}%M%S" if clock["compact"] else f"{hour}:%M{':%S' if clock['seconds'] else ''}"
    offset = "" if clock["offset"] is None else " %#z" if clock["offset"].startswith(" ") else "%#z"
    return f"{clock['gap']}{digits}{_fraction_format(clock['fraction'])}{half}{clock['utc'] or ''}{offset}"


def _fraction_format(fraction: str | None) -> str:
    """Polars reads a fixed number of digits several times as fast as any number."""
    if fraction is None:
        return ""
    digits = len(fraction) - 1
    if digits not in (3, 6, 9):
        return "%.f"
    return f"%.{digits}f" if fraction[0] == "." else f",%{digits}f"


def parsed(texts: pl.Series, template: str) -> pl.Series:
    """Microseconds, and null for what doesn't fit."""
    repetitive = texts.head(1000).n_unique() < 700  # Otherwise the cache costs more than it saves.
    micros = texts.str.to_datetime(template, time_unit="us", strict=False, cache=repetitive).to_physical()
    early = (micros < EARLIEST).fill_null(False)
    return micros.set(early, None) if early.any() else micros


class GivenFormat:
    def __init__(self, written: str) -> None:
        self.written = written
        self._template = re.sub("%[-#]?(.)", lambda code: _SHORTHANDS.get(code[1], f"%{code[1]}"), written.strip())
        codes = set(re.findall("%(.)", self._template))
        self.instant, self.has_year = bool(codes & set("zZs")), bool(codes & set("Yys"))
        self.has_date = bool(codes & set("YysmbBdj"))
        # Polars is far quicker, but in other formats it fills in what is missing in its own way.
        whole = codes >= set("dM") and bool(codes & set("mbB")) and ("H" in codes or codes >= set("Ip"))
        plain = "Z" not in codes and "%f" not in self._template.replace(".%f", "")
        self._quick = codes == {"s"} or (plain and (whole or codes in (set("Ymd"), set("ymd"))))

    def read(self, texts: pl.Series, year: int) -> pl.Series:
        """`year` is for a format without one."""
        texts, template = texts.str.strip_chars(), self._template
        if not self.has_year:
            texts, template = f"{year:04} " + texts, f"%Y {template}"
        micros = pl.repeat(None, len(texts), dtype=pl.Int64, eager=True)
        with suppress(pl.exceptions.PolarsError):
            if self._quick:
                micros = parsed(texts, template.replace(".%f", "%.f").replace("%z", "%#z"))
        if len(left := texts.filter(micros.is_null()).drop_nulls().unique()):
            found = pl.Series([_by_python(text, template) for text in left], dtype=pl.Int64)
            micros = micros.fill_null(texts.replace_strict(left, found, default=None, return_dtype=pl.Int64))
        return micros


def _by_python(text: str, template: str) -> int | None:
    if "%Z" in template:  # It would also take the name of this machine's zone, and then ignore it.
        text, template = re.sub(r"UTC|GMT", "+0000", text), template.replace("%Z", "%z")
    if "%f" in template:
        text = re.sub(r"(?<=[.,:]\d{6})\d{1,3}\b", "", text)
    try:
        time = dt.datetime.strptime(text, template)
    except (ValueError, re.error):
        return None
    return (time.replace(tzinfo=None) - EPOCH - (time.utcoffset() or dt.timedelta())) // dt.timedelta(microseconds=1)
