"""Times in a format that is known: one that we have worked out for Polars, or the user's, for Python's `strptime`."""

import datetime as dt
import re
from contextlib import suppress

import polars as pl

EPOCH = dt.datetime(1970, 1, 1)
# A format's %Y also takes the 21 of 3/4/21, so an earlier year is a misreading.
EARLIEST, LATEST = ((end - EPOCH) // dt.timedelta(microseconds=1) for end in (dt.datetime(100, 1, 1), dt.datetime.max))

_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y", "%e": "%d", "%h": "%b"}


def parsed(texts: pl.Series, template: str) -> pl.Series:
    """Microseconds, and null for what doesn't fit."""
    repetitive = texts.head(1000).n_unique() < 700  # Otherwise the cache costs more than it saves.
    micros = texts.str.to_datetime(template, time_unit="us", strict=False, cache=repetitive).to_physical()
    early = (micros < EARLIEST).fill_null(False)
    return micros.set(early, None) if early.any() else micros


class GivenFormat:
    def __init__(self, written: str) -> None:
        self.written = written
        self._template = re.sub(
            "%[-#]?(.)", lambda code: _SHORTHANDS.get(f"%{code[1]}", f"%{code[1]}"), written.strip()
        )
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
