"""The `strptime` format of a written time, from its shape."""

import re
from dataclasses import dataclass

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
