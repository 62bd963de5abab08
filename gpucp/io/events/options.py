"""The options that say how a table is written."""

import codecs
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from gpucp.base import InputError, whole_number

DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMALS = (".", ",")
TIME_UNITS = ("s", "ms", "us", "ns", "excel")
REDUCTIONS = ("sum", "mean", "min", "max", "first", "last", "count", "distinct", "any")
MISSING = ("drop", "label")
QUOTINGS = ("csv", "none")
_SEPARATOR = re.compile(r'(?!.*["\r\n])([\x01-\x7f]|(?![ \t]+$)[^\w\0]{2,8})', re.ASCII | re.DOTALL)


@dataclass(frozen=True)
class Dialect:
    """None leaves a matter to the table's own evidence."""

    date_order: str | None = None
    decimal: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    encoding: str | None = None
    separator: str | None = None
    columns: Sequence[str] | None = None
    time_format: str | None = None
    year: int | None = None
    quoting: str | None = None
    sheet: str | None = None
    skip_bad_lines: bool | None = None

    def __post_init__(self) -> None:
        chosen = {"date_order": DATE_ORDERS, "decimal": DECIMALS, "time_unit": TIME_UNITS, "quoting": QUOTINGS}
        for name, choices in chosen.items():
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        if not isinstance(self.timezone, str | None):
            raise InputError(f"timezone must be a name such as 'Europe/Berlin', not {self.timezone!r}.")
        if self.encoding is not None:
            _check_encoding(self.encoding)
        if (mark := self.separator) is not None and not (isinstance(mark, str) and _SEPARATOR.fullmatch(mark)):
            raise InputError(f"separator must be one ASCII character, or a few signs such as '::', not {mark!r}.")
        if self.time_format is not None:
            _check_time_format(self.time_format)
        if self.year is not None and not 100 <= whole_number("year", self.year, 100) <= 9999:
            raise InputError(f"year must be one such as 2024, not {self.year!r}.")
        if not isinstance(self.sheet, str | None):
            raise InputError(f"sheet must be the name of a workbook's sheet, not {self.sheet!r}.")
        if not isinstance(self.skip_bad_lines, bool | None):
            raise InputError(f"skip_bad_lines must be True or False, not {self.skip_bad_lines!r}.")
        names = [""] if self.columns is None else self.columns
        if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
            raise InputError(f"columns must be a list of names, not {self.columns!r}.")


# What a recipe keeps of those, beside what the rows showed, so that the same files can be read again without them.
REMEMBERED = ("separator", "columns", "time_format", "year", "quoting", "sheet", "skip_bad_lines")
SKIPPING_HINT = "To leave out such lines, pass skip_bad_lines=True (--skip-bad-lines)."


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def option(name: str, value: str) -> str:
    """An option as both a program and a shell would pass it."""
    return f"{name}={value!r} (--{name.replace('_', '-')} {value})"


def _check_time_format(given: object) -> None:
    codes = re.findall("%[-#]?(.?)", given) if isinstance(given, str) else []
    if not codes or not all(code and code in "aAbBdDeFfhHIjmMpRsSTyYzZ%" for code in codes):
        raise InputError(f"time_format must be one for strptime, such as '%d.%m.%Y %H:%M:%S', not {given!r}.")


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)  # Unlike the look-up, this refuses codecs that aren't for text.
        codecs.getincrementaldecoder(encoding)
    except (LookupError, TypeError, ValueError):
        raise InputError(f"encoding must be a name such as 'utf-8' or 'cp1250', not {encoding!r}.") from None
