"""The labels of a column that has no bin: their type and their order.

Text becomes numbers only if every label can be written back as it was typed, so `007` keeps its column as text.
One value may have two spellings, as when pandas writes 80 as `80.0` in a column that has gaps.
"""

import datetime as dt
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import polars as pl

from gpucp.base.labels import label_key
from gpucp.io.events.addresses import address_order
from gpucp.io.events.batches import Column, Unreadable
from gpucp.io.events.numeric_times import DAY
from gpucp.io.events.time_formats import DATE_START
from gpucp.io.events.values import Reading

_TRUTHS = {"true": True, "false": False, "t": True, "f": False}
_TRUTH = "^((?i:true|false)|T|F)$"
_WHOLE = r"^(0|-?[1-9][0-9]*)\.0+$"


def own_labels(column: Column, reading: Reading) -> tuple[list[Any], pl.Series, str]:
    """The label of each distinct text, the positions that sort them, and their kind. Two texts may share a label."""
    texts = column.values
    # By themselves, T and F may be just letters.
    if len(texts) and texts.str.contains(_TRUTH).all() and not texts.is_in(["T", "F"]).all():
        return [_TRUTHS[text.lower()] for text in texts], texts.str.to_lowercase().arg_sort(), "true or false"
    column = column.holding(texts := _with_one_spelling(texts))
    pointed = _with_points(column, reading)
    sizes = pointed.cast(pl.Float64, strict=False)
    if len(texts) and not sizes.has_nulls() and None not in (exact := _exact_numbers(pointed)):
        if set(map(type, exact)) == {int, float} and all(number % 1 == 0 for number in exact):
            exact = list(map(int, exact))
        return exact, pl.Series(sorted(range(len(exact)), key=exact.__getitem__)), "number"
    if len(texts) and texts.str.contains(DATE_START).all():
        with suppress(Unreadable):
            micros = reading.times(column)
            dates = bool((micros % DAY == 0).all())
            return _calendar_labels(micros, dates), micros.arg_sort(), "date" if dates else "time"
    if len(texts) and (order := address_order(texts)) is not None:
        return texts.to_list(), order, "address"
    return texts.to_list(), text_order(texts, sizes), "text"


def text_order(texts: pl.Series, sizes: pl.Series) -> pl.Series:
    """Whatever reads as a number comes first, by size."""
    keys = pl.DataFrame({"size": sizes.set(~sizes.is_finite().fill_null(True), None), "text": texts})
    return keys.select(pl.arg_sort_by("size", "text", nulls_last=True)).to_series()


def labels_like(column: Column, known: Iterable[Any], reading: Reading) -> list[Any]:
    """Each text in the type that the `known` labels have, if it can take that type. The others can't be known."""
    texts, types = column.values, set(map(type, known))
    labels: list[Any] = [None] * len(texts)
    if types & {dt.date, dt.datetime}:
        dated = column.holding(texts.set(~texts.str.contains(DATE_START), None))
        micros = reading.times(dated)
        labels = _calendar_labels(micros, dates=False)
        if dt.datetime not in types:
            labels = [time.date() if time and time.time() == dt.time() else time for time in labels]
    elif bool in types:
        labels = [_TRUTHS[text.lower()] if re.match(_TRUTH, text) else None for text in texts]
    elif types & {int, float}:
        labels = _exact_numbers(_with_points(column, reading))
    return [text if label is None else label for text, label in zip(texts.to_list(), labels, strict=True)]


def _with_one_spelling(texts: pl.Series) -> pl.Series:
    """With 80 for 80.0 if both occur, except among labels such as 1.0.3, which are versions."""
    if not (pointed := texts.str.contains(_WHOLE)).any():
        return texts
    if None in _exact_numbers(texts.filter(~pointed & texts.str.contains(r"\d\."))):
        return texts
    whole = texts.str.extract(_WHOLE)
    return whole.zip_with(whole.is_in(texts.implode()).fill_null(False), texts)


def loose_key(label: Any) -> Any:
    """What is the same for all spellings of a truth value or of a whole number."""
    if isinstance(label, tuple):
        return tuple(map(loose_key, label))
    if isinstance(label, str) and re.match(_TRUTH, label):
        label = _TRUTHS[label.lower()]
    return re.sub(_WHOLE, r"\1", label) if isinstance(label, str) else label_key(label)


def _with_points(column: Column, reading: Reading) -> pl.Series:
    """`1,5` is a number only in a table that has decimal commas."""
    texts, commas = column.values, reading.decimal.settled and reading.decimal.choice == ","
    if not reading.decimal.settled and column.origin.semicolons:
        commas = not texts.str.contains(r"^-?[1-9]\d{0,2}(,\d{3})*$").all()
    return texts.str.replace(",", ".", literal=True) if commas else texts


def _exact_numbers(texts: pl.Series) -> list[Any]:
    """None where the number wouldn't be written back as the text."""
    forms = []
    for dtype in pl.Int64, pl.Float64:
        numbers = texts.cast(dtype, strict=False)
        exact = (numbers.cast(pl.String) == texts) & numbers.is_finite()
        forms.append(numbers.set(~exact.fill_null(False), None).to_list())
    return [real if whole is None else whole for whole, real in zip(*forms, strict=True)]


def _calendar_labels(micros: pl.Series, dates: bool) -> list[Any]:
    times = micros.cast(pl.Datetime("us"))
    return (times.dt.date() if dates else times).to_list()
