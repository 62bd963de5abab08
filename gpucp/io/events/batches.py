"""Rows on their way from a source, each knowing where it came from."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from threading import Lock
from typing import Any, Self

import polars as pl
from numpy.typing import NDArray

from gpucp.base import InputError
from gpucp.io.events.names import shown
from gpucp.io.events.options import SKIPPING_HINT, Dialect

_MOST_WARNINGS = 20

Lines = Sequence[int] | pl.Series | NDArray[Any]
WholeRows = list[tuple[str, pl.Series]]  # Every column of a source, with its name there. Names may repeat.


class Unreadable(InputError):
    """A value isn't of the kind that was asked for."""

    lines: pl.Series | None = None  # Of all the rows in the batch that are known to have that fault.


@dataclass(frozen=True)
class Origin:
    name: str
    text: bool = True  # Its columns have no types of their own.
    unit: str = "line"  # What it is counted in.
    semicolons: bool = False  # Where these part the fields, a point may well group thousands.
    time_unit: str | None = None  # If the format fixes it.

    def place(self, line: int) -> str:
        return f"{self.name}, {self.unit} {line}"


@dataclass(frozen=True)
class Column:
    name: str
    values: pl.Series
    lines: pl.Series | None  # None once rows have been gathered into labels.
    origin: Origin

    def filter(self, mask: pl.Series) -> Self:
        lines = None if self.lines is None else self.lines.filter(mask)
        return replace(self, values=self.values.filter(mask), lines=lines)

    def holding(self, values: pl.Series) -> Self:
        return replace(self, values=values)

    def cite(self, which: pl.Series | int) -> str:
        """The place and the value of a row, or of the first that a mask marks."""
        at = which if isinstance(which, int) else which.arg_true()[0]
        place = self.origin.name if self.lines is None else self.origin.place(self.lines[at])
        return f"{place}: {shown(self.values.slice(at, 1).cast(pl.String)[0])} in column {self.name!r}"

    def refuse(self, bad: pl.Series, reason: str) -> None:
        if bad.any():
            raise self.fault(bad, reason)

    def fault(self, bad: pl.Series, reason: str) -> Unreadable:
        fault = Unreadable(f"{self.cite(bad)} {reason}")
        fault.lines = None if self.lines is None else self.lines.filter(bad)
        return fault

    def wrong_type(self, wanted: str) -> InputError:
        return InputError(f"{self.origin.name}: column {self.name!r} holds {self.values.dtype}, not {wanted}.")


@dataclass(frozen=True)
class Batch:
    # The wanted columns, by the names that the user gave. Polars would take a series named "*" for a pattern.
    rows: Mapping[str, pl.Series]
    lines: pl.Series
    origin: Origin
    # Reads the rows at some of those lines again, with the columns that weren't wanted too.
    whole: Callable[[pl.Series], WholeRows]

    def filter(self, mask: pl.Series) -> Self:
        if mask.all():
            return self
        rows = {name: values.filter(mask) for name, values in self.rows.items()}
        return replace(self, rows=rows, lines=self.lines.filter(mask))

    def column(self, name: str) -> Column:
        return Column(name, self.rows[name], self.lines, self.origin)


@dataclass
class Diagnostics:
    """What readers met on the way, for the summary."""

    counts: Counter[str] = field(default_factory=Counter)
    first_places: dict[str, str] = field(default_factory=dict)
    notes: dict[str, None] = field(default_factory=dict)
    warnings: dict[str, None] = field(default_factory=dict)
    first_fault: str | None = None  # Of the bad lines that were skipped.
    _lock: Lock = field(default_factory=Lock)  # Reading and keying have a thread each.

    def count(self, what: str, lines: Lines, origin: Origin) -> None:
        if len(lines):
            with self._lock:
                self.counts[what] += len(lines)
                self.first_places.setdefault(what, origin.place(lines[0]))

    def note(self, text: str) -> None:
        self.notes[text] = None

    def warn(self, text: str) -> None:
        self.warnings[text] = None

    def facts(self) -> dict[str, Any]:
        """For the summary."""
        irregular = {kind: {"rows": rows, "first": self.first_places[kind]} for kind, rows in self.counts.items()}
        if "bad_lines" in irregular:
            irregular["bad_lines"]["fault"] = self.first_fault
        return {"irregular": irregular, "warnings": list(self.warnings)[:_MOST_WARNINGS]}

    def skip(self, lines: Lines, origin: Origin, fault: str) -> None:
        self.count("bad_lines", lines, origin)
        self.first_fault = self.first_fault or fault


@dataclass(frozen=True)
class Request:
    """What one pass over the sources asks of each reader."""

    wanted: Sequence[str]
    dialect: Dialect
    earlier: Dialect  # The options that the recipe remembers.
    diagnostics: Diagnostics

    def choice(self, name: str) -> Any:
        return getattr(self.earlier if getattr(self.dialect, name) is None else self.dialect, name)

    @property
    def skips(self) -> bool:
        return bool(self.choice("skip_bad_lines"))

    def skip(self, lines: Lines, origin: Origin, reason: str) -> None:
        """Count some bad lines, or refuse the first. `reason` is what is wrong with that one."""
        if not len(lines):
            return
        if not self.skips:
            raise InputError(f"{origin.place(lines[0])}: {reason} {SKIPPING_HINT}")
        self.diagnostics.skip(lines, origin, f"{origin.place(lines[0])}: {reason}")


def numbered(first: int, count: int) -> pl.Series:
    return pl.int_range(first, first + count, dtype=pl.Int64, eager=True)


def nulls(count: int, dtype: type[pl.DataType] = pl.Int64) -> pl.Series:
    return pl.repeat(None, count, dtype=dtype, eager=True)


def first_line(error: BaseException) -> str:
    """Polars goes on to advise on options that our users don't have."""
    return str(error).strip().partition("\n")[0].rstrip(".")
