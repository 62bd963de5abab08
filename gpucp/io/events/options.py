"""The options that say how a table is written."""

import codecs
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from gpucp.errors import InputError

DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMALS = (".", ",")
TIME_UNITS = ("s", "ms", "us", "ns", "excel")
REDUCTIONS = ("sum", "mean", "min", "max", "first", "last", "count", "distinct", "any")
MISSING = ("drop", "label")
_SEPARATORS = [chr(code) for code in range(1, 128) if chr(code) not in '"\r\n']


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

    def __post_init__(self) -> None:
        for name, choices in ("date_order", DATE_ORDERS), ("decimal", DECIMALS), ("time_unit", TIME_UNITS):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        if not isinstance(self.timezone, str | None):
            raise InputError(f"timezone must be a name such as 'Europe/Berlin', not {self.timezone!r}.")
        if self.encoding is not None:
            _check_encoding(self.encoding)
        if self.separator is not None and self.separator not in _SEPARATORS:
            raise InputError(f"separator must be one ASCII character, not {self.separator!r}.")
        names = [""] if self.columns is None else self.columns
        if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
            raise InputError(f"columns must be a list of names, not {self.columns!r}.")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def option(name: str, value: str) -> str:
    """An option as both a program and a shell would pass it."""
    return f"{name}={value!r} (--{name.replace('_', '-')} {value})"


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)  # Unlike the look-up, this refuses codecs that aren't for text.
        codecs.getincrementaldecoder(encoding)
    except (LookupError, TypeError, ValueError):
        raise InputError(f"encoding must be a name such as 'utf-8' or 'cp1250', not {encoding!r}.") from None
