"""The text of `where`, parsed into a test of rows.

A text file's columns have no types, so each comparison reads its column as what it is compared with. That, and a
recipe that must stay harmless and mean the same in every release, is why this isn't left to an SQL engine.
"""

import datetime as dt
import operator
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from itertools import permutations
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import polars as pl

from gpucp.base import InputError
from gpucp.io.events.batches import Batch, Column, Unreadable, nulls
from gpucp.io.events.time_formats import EPOCH, time_format
from gpucp.io.events.values import Reading, as_text, trimmed

Test = Callable[[Batch, Reading], pl.Series]
_EQUALITIES = (operator.eq, operator.ne)
_TOKEN = re.compile(
    r"""\s*(?:(?P<text>'(?:[^']|'')*'|"(?:[^"]|"")*")|(?P<name>`[^`]+`)|(?P<sign>[<>=!]=|<>|&&|\|\||[<>=()\[\],&|])"""
    r"""|(?P<word>[^\s'"`<>=!()\[\],&|]+))"""
)
_OPERATORS = {
    "=": operator.eq, "==": operator.eq, "!=": operator.ne, "<>": operator.ne,
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
}  # fmt: skip
_KEYWORDS = {"and", "or", "not", "in", "is", "like", "between", "null", "true", "false"}
_DEEPEST = 50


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
    if any(_texts(column).str.contains(r"\d[-/:]\d").any() for column in (left, right)):
        return reading.times(left), reading.times(right)
    return reading.numbers(left, finite=False), reading.numbers(right, finite=False)


def _micros(time: dt.datetime, zone: str | None) -> int:
    if time.tzinfo is not None:
        time = time.astimezone(dt.UTC if zone in (None, "UTC") else ZoneInfo(str(zone))).replace(tzinfo=None)
    return (time - EPOCH) // dt.timedelta(microseconds=1)


class _Token(NamedTuple):
    kind: str
    text: str


class Condition:
    """`columns` are the ones that it reads. A row for which it is unknown, as with a missing value, gives null."""

    def __init__(self, text: str) -> None:
        self._text, self._tokens = text, _tokens(text)
        self.columns: list[str] = []
        self._test = self._either(0)
        if self._tokens:
            raise self._fault("'and', 'or' or the end")

    def __call__(self, batch: Batch, reading: Reading) -> pl.Series:
        return self._test(batch, reading)

    def _either(self, depth: int) -> Test:
        return _joined(operator.or_, self._parted(lambda: self._both(depth), "or", "|", "||"))

    def _both(self, depth: int) -> Test:
        return _joined(operator.and_, self._parted(lambda: self._single(depth), "and", "&", "&&"))

    def _parted(self, read: Callable[[], Any], *signs: str) -> list[Any]:
        items = [read()]
        while self._take(*signs):
            items.append(read())
        return items

    def _single(self, depth: int) -> Test:
        if depth > _DEEPEST:
            raise InputError(f"where is nested more than {_DEEPEST} deep.")
        if self._take("not"):
            return _negated(self._single(depth + 1))
        if self._take("true"):
            return lambda batch, _: pl.repeat(True, len(batch.lines), eager=True)
        if self._take("("):
            test = self._either(depth + 1)
            self._expect(")")
            return test
        return self._comparison(self._column())

    def _comparison(self, column: Name) -> Test:
        if sign := self._take(*_OPERATORS):
            return compared(column, _OPERATORS[sign], self._operand())
        if self._take("is"):
            negated = self._take("not")
            self._expect("null")
            return lambda batch, _: _texts(batch.column(column.column)).is_null() != bool(negated)
        if self._take("not"):
            if (test := self._membership(column)) is None:
                raise self._fault("'in', 'between' or 'like'")
            return _negated(test)
        return self._membership(column) or compared(column, operator.ne, 0)

    def _membership(self, column: Name) -> Test | None:
        if self._take("between"):
            low = compared(column, operator.ge, self._operand())
            self._expect("and")
            return _joined(operator.and_, [low, compared(column, operator.le, self._operand())])
        if self._take("like"):
            if not self._tokens or self._tokens[0].kind != "text":
                raise self._fault("a pattern in quotes")
            return matching(column, _unquoted(self._tokens.pop(0).text))
        if not self._take("in"):
            return None
        self._expect("(", "[")
        members = self._parted(self._operand, ",")
        self._expect(")", "]")
        if len(set(map(type, members))) == 1 and not isinstance(members[0], Name | dt.datetime):
            return compared(column, pl.Series.is_in, members)
        return _joined(operator.or_, [compared(column, operator.eq, member) for member in members])

    def _column(self) -> Name:
        """A name in any quotes, or bare words."""
        words = []
        if self._tokens and self._tokens[0].kind in ("text", "name"):
            words = [_unquoted(self._tokens.pop(0).text)]
        else:
            while self._tokens and self._tokens[0].kind == "word":
                words.append(self._tokens.pop(0).text)
        if not words or (len(words) > 1 and any(re.fullmatch(r"[-+*/%]", word) for word in words)):
            raise self._fault("a column's name" + (" (there is no arithmetic)" if words else ""))
        self.columns.append(name := " ".join(words))
        return Name(name)

    def _operand(self) -> Any:
        if truth := self._take("true", "false"):
            return int(truth == "true")
        kind, text = self._tokens[0] if self._tokens else ("", "")
        if kind == "text":
            return _literal(_unquoted(self._tokens.pop(0).text))
        if kind == "word" and re.fullmatch(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?", text):
            self._tokens.pop(0)
            return int(text) if re.fullmatch(r"[+-]?[0-9]{1,18}", text) else float(text)
        if kind == "word" and re.fullmatch(r"(?i)0x[0-9a-f]{1,15}|[+-]?infinity", text):
            self._tokens.pop(0)
            return int(text, 16) if text[0] == "0" else float(text)
        if kind == "name" or (kind == "word" and not text[0].isdigit()):
            return self._column()
        raise self._fault("a number, a column, or text or a time in quotes")

    def _take(self, *texts: str) -> str | None:
        if self._tokens and self._tokens[0].kind == "sign" and self._tokens[0].text in texts:
            return self._tokens.pop(0).text
        return None

    def _expect(self, *texts: str) -> None:
        if not self._take(*texts):
            raise self._fault(repr(texts[0]))

    def _fault(self, expected: str) -> InputError:
        found = repr(self._tokens[0].text) if self._tokens else "the end"
        return InputError(
            f"In where={self._text!r}, expected {expected} but found {found}. "
            "A condition reads like: bytes > 0 and proto in ('tcp', 'udp')."
        )


def _tokens(text: str) -> list[_Token]:
    """Keywords count as signs."""
    tokens, at = [], 0
    while at < len(text.rstrip()):
        if (found := _TOKEN.match(text, at)) is None:
            raise InputError(f"In where={text!r}, a quote is left open or a sign is unknown at {text[at:].strip()!r}.")
        kind, at = str(found.lastgroup), found.end()
        keyword = kind == "word" and found[kind].lower() in _KEYWORDS
        tokens.append(_Token("sign", found[kind].lower()) if keyword else _Token(kind, found[kind]))
    return tokens


def _unquoted(text: str) -> str:
    return text[1:-1].replace(text[0] * 2, text[0])


def _literal(text: str) -> str | dt.datetime:
    if re.match(r"\d{4}-\d\d-\d\d", text):
        with suppress(ValueError):
            return dt.datetime.fromisoformat(text)
    return unicodedata.normalize("NFC", text)


def _joined(join: Callable[[pl.Series, pl.Series], pl.Series], tests: list[Test]) -> Test:
    """A test that can't read some value is tried again on only the rows that the others leave open."""

    def joined(batch: Batch, reading: Reading) -> pl.Series:
        results, faults = [], []
        for test in tests:
            try:
                results.append(test(batch, reading))
            except Unreadable as fault:
                faults.append((test, fault))
        if not results:
            raise faults[0][1]
        result = reduce(join, results)
        for test, _ in faults:
            # A row for which one part is unknown may still be settled by another.
            undecided = result.ne_missing(join is operator.or_)
            if undecided.any():
                late = nulls(len(result), pl.Boolean)
                result = join(result, late.scatter(undecided.arg_true(), test(batch.filter(undecided), reading)))
        return result

    return tests[0] if len(tests) == 1 else joined


def _negated(test: Test) -> Test:
    return lambda batch, reading: ~test(batch, reading)
