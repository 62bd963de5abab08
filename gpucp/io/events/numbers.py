"""Columns as numbers."""

import polars as pl

from gpucp.io.events.batches import Column
from gpucp.io.events.conventions import Convention

# What stands for "no value" where a number, a time or an address is due. Among plain labels these are labels.
_ABSENT = ["", "-", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n"]
_TRUTHS = {"true": "1", "false": "0"}
_GROUPING = " \u00a0\u202f'’"


def tidied(texts: pl.Series) -> pl.Series:
    """Without stray spaces or typographic forms, and with null for the words that stand for no value."""
    if texts.str.contains(r"[^\x00-\x7f]").any():
        texts = texts.str.normalize("NFKC").str.replace_all("−", "-", literal=True)
    texts = texts.str.strip_chars()
    absent = texts.str.contains("(?i)^(" + "|".join(word.replace("\\", "\\\\") for word in _ABSENT) + ")$")
    return texts.set(absent.fill_null(False), None) if absent.any() else texts


def read_numbers(column: Column, decimal: Convention, *, finite: bool) -> pl.Series:
    """Int64 if all are whole and written so, else Float64. Null is a missing value."""
    values = column.values
    if not (values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.String)):
        if values.dtype != pl.Duration:
            raise column.wrong_type("numbers")
        return values.dt.total_microseconds() / 1e6
    if values.dtype.is_integer() or values.dtype in (pl.Boolean, pl.String):
        whole = values.cast(pl.Int64, strict=False)
        if whole.null_count() == values.null_count():
            return whole
    if values.dtype == pl.String:
        numbers = _from_text(column, whole, decimal)
    else:  # By way of its digits, the float32 0.1 is 0.1 and not a little more.
        numbers = (values.cast(pl.String) if values.dtype == pl.Float32 else values).cast(pl.Float64)
    if finite:
        column.refuse(numbers.is_infinite(), "is not a finite number.")
    return numbers.fill_nan(None)


def _from_text(column: Column, whole: pl.Series, decimal: Convention) -> pl.Series:
    plain = column.values if decimal.settled and decimal.choice == "." else whole
    numbers = plain.cast(pl.Float64, strict=False)
    unread = numbers.is_null() & column.values.is_not_null()
    if not unread.any():
        return numbers
    rest = column.filter(unread)
    texts = tidied(rest.values)
    # Among numbers, T is more likely a trace of rain.
    if not numbers.count() and texts.drop_nulls().str.contains("(?i)^(t|f|true|false)$").all():
        return numbers.scatter(unread.arg_true(), texts.str.contains("^[tT]").cast(pl.Float64))
    pointed = not column.origin.semicolons and not texts.str.contains(",", literal=True).any()
    read = decimal.read(rest.holding(texts), lambda mark: _parsed(texts, mark), "." if pointed else None)
    failed = read.is_null() & texts.is_not_null()
    rest.refuse(failed, "is not a number" + (f" with decimal={decimal.given!r}." if decimal.given else "."))
    return numbers.scatter(unread.arg_true(), read)


def _parsed(texts: pl.Series, mark: str) -> pl.Series:
    """With `mark` before the fraction. The other mark may part thousands, but only in groups of three."""
    grouping = f"[{'.' if mark == ',' else ','}{_GROUPING}]"
    if (marked := texts.str.contains(grouping)).any():
        well_grouped = texts.str.contains(rf"^[+-]?[1-9]\d{{0,2}}({grouping}\d{{3}})+([{mark}]\d*)?$")
        texts = texts.str.replace_all(grouping, "").set((marked & ~well_grouped).fill_null(False), None)
    if mark == ",":
        texts = texts.str.replace(",", ".", literal=True)
    numbers = texts.cast(pl.Float64, strict=False)
    if numbers.null_count() > texts.null_count():
        texts = texts.str.to_lowercase().replace(_TRUTHS)
        hexadecimal = texts.str.extract("^0x([0-9a-f]{1,15})$").str.to_integer(base=16)
        return texts.cast(pl.Float64, strict=False).fill_null(hexadecimal)
    return numbers
