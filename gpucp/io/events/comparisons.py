"""The single tests of which a condition is made."""

import datetime as dt
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import permutations
from typing import Any
from zoneinfo import ZoneInfo

import polars as pl

from gpucp.base import InputError
from gpucp.io.events.batches import Batch, Column
from gpucp.io.events.strptime import EPOCH
from gpucp.io.events.time_formats import time_format
from gpucp.io.events.values import Reading, as_text, trimmed

Test = Callable[[Batch, Reading], pl.Series]
_EQUALITIES = (operator.eq, operator.ne)


@dataclass(frozen=True)
class Name:
    """A column, where a value could stand as well."""

    column: str


def compared(name: Name, compare: Callable[[pl.Series, Any], pl.Series], other: Any) -> Test:
    """`other` is a column, a value or a list of values of one type, and that type says how to read the column."""
    if isinstance(other, str) and compare not in _EQUALITIES:
        other = _orderable(other)
    example = other[0] if isinstance(other, list) else other

    def test(batch: Batch, reading: Reading) -> pl.Series:
        column = batch.column(name.column)
        if isinstance(other, Name):
            return compare(*_pair(column, batch.column(other.column), reading, compare in _EQUALITIES))
        if isinstance(other, dt.datetime):
            times = reading.times(column)
            return compare(times, _micros(other, reading.clock.zone))
        if isinstance(example, str):
            return compare(_spelled_like(_texts(column), other), other)
        numbers = reading.numbers(column, finite=False)
        if numbers.dtype.is_integer() and isinstance(example, int):
            return compare(numbers, other)
        return compare(numbers.cast(pl.Float64), list(map(float, other)) if isinstance(other, list) else float(other))

    return test


def is_missing(name: Name) -> Test:
    return lambda batch, _: _texts(batch.column(name.column)).is_null()


def matching(name: Name, pattern: str) -> Test:
    """SQL's LIKE: % stands for any text, and _ for any one character."""
    regex = "".join({"%": ".*", "_": "."}.get(character) or pl.escape_regex(character) for character in pattern)
    return lambda batch, _: _texts(batch.column(name.column)).str.contains(f"(?s)^{regex}$")


def _orderable(text: str) -> str | float:
    """As text, '10' would come before '9', and '10/1/2021' before '9/1/2021'."""
    if time_format(text) is not None:
        raise InputError(f"In where, write the time {text!r} as '2021-03-04' or '2021-03-04 17:30'.")
    return float(text) if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", text) else text


def _texts(column: Column) -> pl.Series:
    return trimmed(as_text(column))


def _spelled_like(texts: pl.Series, other: str | list[str]) -> pl.Series:
    """Zeek writes T in a table where it writes true in JSON."""
    sought = {other} if isinstance(other, str) else set(other)
    for truths, others in permutations([("T", "F"), ("true", "false")]):
        if sought <= set(truths) and texts.drop_nulls().is_in(others).all():
            return texts.replace(others, truths)
    return texts


def _pair(left: Column, right: Column, reading: Reading, equality: bool) -> tuple[pl.Series, pl.Series]:
    """Two columns are equal as labels are, and are ordered as times if they look so, else as numbers."""
    if left.values.dtype.is_numeric() and right.values.dtype.is_numeric():
        return left.values, right.values
    if equality:
        return _texts(left), _texts(right)
    dated = any(_texts(column).str.contains(r"\d[-/:]\d").any() for column in (left, right))
    if dated:
        return reading.times(left), reading.times(right)
    return reading.numbers(left, finite=False), reading.numbers(right, finite=False)


def _micros(time: dt.datetime, zone: str | None) -> int:
    if time.tzinfo is not None:
        time = time.astimezone(dt.UTC if zone in (None, "UTC") else ZoneInfo(str(zone))).replace(tzinfo=None)
    return (time - EPOCH) // dt.timedelta(microseconds=1)
