"""Reading columns as numbers, times or text, and what has been learned so far about how they are written."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from gpucp.base import InputError
from gpucp.io.events.batches import Column
from gpucp.io.events.conventions import Convention
from gpucp.io.events.numbers import read_numbers
from gpucp.io.events.options import REMEMBERED, Dialect
from gpucp.io.events.times import TimeReader
from gpucp.io.events.zones import Clock

_DECIMALS = {".": "a decimal point", ",": "a decimal comma"}


class Reading:
    """Outlives a pass over the sources. `inherited` is what `outcome` was for the tensor in `like=`."""

    def __init__(self, dialect: Dialect, inherited: Mapping[str, Any]) -> None:
        self.dialect, self._inherited = dialect, inherited
        self.earlier = Dialect(**{name: inherited.get(name) for name in REMEMBERED})
        self.decimal = Convention("decimal", _DECIMALS, dialect.decimal, inherited.get("decimal"))
        self.clock = Clock(dialect.timezone or inherited.get("timezone"))
        self._time_readers: dict[str, TimeReader] = {}

    def numbers(self, column: Column, *, finite: bool = True) -> pl.Series:
        return read_numbers(column, self.decimal, finite=finite)

    def times(self, column: Column, *, dateless: bool = False) -> pl.Series:
        if column.name not in self._time_readers:
            order = self._inherited.get("date_order")
            self._time_readers[column.name] = TimeReader(self.dialect, self.earlier, order, self.clock)
        return self._time_readers[column.name].read(column, dateless=dateless)

    def conclude(self) -> None:
        """Refuse what all the rows together have left ambiguous."""
        self.decimal.conclude()
        for reader in (readers := self._time_readers.values()):
            reader.conclude()
        if self.dialect.time_format and readers and not any(reader.format_used for reader in readers):
            raise InputError(
                f"No value in {' or '.join(map(repr, self._time_readers))} is written as time_format="
                f"{self.dialect.time_format!r} says. Correct it, or leave it out."
            )

    def outcome(self) -> dict[str, Any]:
        orders = {reader.order.outcome for reader in self._time_readers.values()} - {None}
        given = {name: value for name in REMEMBERED if (value := getattr(self.dialect, name)) is not None}
        if "columns" in given:
            given["columns"] = list(given["columns"])
        if "year" in given:
            given["year"] = int(given["year"])
        return given | {
            "date_order": orders.pop() if len(orders) == 1 else None,
            "decimal": self.decimal.outcome,
            "time_unit": self.dialect.time_unit,
            "timezone": self.clock.zone,
        }

    def notes(self) -> list[str]:
        whys = {name: reader.explanation() for name, reader in self._time_readers.items()}
        notes = [f"The dates in {name!r} have {why}." for name, why in whys.items() if why]
        if self.decimal.choice == "," and (why := self.decimal.explanation()):
            notes.append(f"Numbers have {why}.")
        if zone := self.clock.kept_as_written:
            notes.append(f"Times are as written, in {zone}.")
        return [*notes, f"Times are in {self.clock.zone}."] if self.clock.converted else notes


def as_text(column: Column) -> pl.Series:
    """A typed value as a text file would hold it."""
    if column.values.dtype.is_nested():
        raise column.wrong_type("single values")
    return column.values.dt.to_string() if column.values.dtype == pl.Duration else column.values.cast(pl.String)


def trimmed(texts: pl.Series) -> pl.Series:
    """Without stray spaces, and with null for what is then empty. An é is one character, however it was stored."""
    texts = texts.str.strip_chars()
    if texts.str.contains(r"[^\x00-\x7f]").any():
        texts = texts.str.normalize("NFC")
    return texts.set((texts == "").fill_null(False), None)
