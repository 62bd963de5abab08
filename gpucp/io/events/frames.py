"""Tables whose columns have types: Polars, pandas and Arrow objects, and Parquet and Arrow files."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import polars as pl

from gpucp.base import InputError
from gpucp.base.interop import is_a
from gpucp.io.events.batches import Batch, Origin, Request, WholeRows, first_line, numbered
from gpucp.io.events.names import positions

BATCH_ROWS = 2**19

_is_pandas = partial(is_a, module="pandas", name="DataFrame")


def is_table(source: object) -> bool:
    return isinstance(source, pl.LazyFrame | Mapping) or _is_pandas(source) or hasattr(source, "__arrow_c_stream__")


def rereadable(table: Any) -> Any:
    """An Arrow stream can be read only once, and a table may have to be read again."""
    if isinstance(table, pl.DataFrame | pl.LazyFrame) or _is_pandas(table):
        return table
    try:
        return pl.DataFrame(dict(table) if isinstance(table, Mapping) else table, strict=False)
    except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
        raise InputError(f"This {type(table).__name__} can't be read as a table: {first_line(error)}.") from None


def table_batches(table: Any, name: str, request: Request) -> Iterator[Batch]:
    origin, row = Origin(name, text=False, unit="row"), 1
    try:
        for rows in (_pandas_slices if _is_pandas(table) else _polars_slices)(table, name, request.wanted):
            columns = {values.name: _plain(values.alias("")) for values in rows.get_columns()}
            yield Batch(columns, numbered(row, rows.height), origin, partial(_whole_rows, table, name))
            row += rows.height
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"{name}: can't be read: {first_line(error)}.") from None


def _whole_rows(table: Any, name: str, lines: pl.Series) -> WholeRows:
    """Only the stretch from the first to the last of those rows is read."""
    if _is_pandas(table):
        rows = table.iloc[lines.to_numpy() - 1]
        index = [(str(level), _from_pandas(rows.index.get_level_values(level))) for level in _levels(table)]
        return index + [(str(column), _from_pandas(rows.iloc[:, at])) for at, column in enumerate(table.columns)]
    try:
        stretch = table.lazy().slice(lines[0] - 1, lines[-1] - lines[0] + 1).collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"{name}: can't be read: {first_line(error)}.") from None
    return [(values.name, values.alias("").gather(lines - lines[0])) for values in stretch.get_columns()]


def _polars_slices(table: pl.DataFrame | pl.LazyFrame, name: str, wanted: Sequence[str]) -> Iterable[pl.DataFrame]:
    found = positions(wanted, table.collect_schema().names(), name)
    chosen = table.select(pl.nth(at).alias(name) for name, at in found.items())
    if isinstance(chosen, pl.DataFrame):
        return chosen.iter_slices(BATCH_ROWS)
    return chosen.collect_batches(chunk_size=BATCH_ROWS)


def _levels(table: Any) -> list[Any]:
    """The named levels of the index count as columns, since that is where pandas keeps a time axis."""
    return [level for level in table.index.names if level is not None and level not in table.columns]


def _pandas_slices(table: Any, name: str, wanted: Sequence[str]) -> Iterator[pl.DataFrame]:
    levels = _levels(table)
    found = positions(wanted, [*map(str, table.columns), *map(str, levels)], name)
    width, places = len(table.columns), found.values()
    for first in range(0, len(table), BATCH_ROWS):
        rows = table.iloc[first : first + BATCH_ROWS]
        chosen = (rows.iloc[:, at] if at < width else rows.index.get_level_values(levels[at - width]) for at in places)
        yield pl.DataFrame(dict(zip(found, map(_from_pandas, chosen), strict=True)))


def _from_pandas(values: Any) -> pl.Series:
    try:
        if getattr(values.dtype, "categories", values).dtype.name.startswith(("period", "interval")):
            return _from_pandas(values.astype("string"))
        return pl.Series(pl.from_pandas(values))
    except (ImportError, TypeError, ValueError, OverflowError, NotImplementedError, pl.exceptions.PolarsError):
        # Without pyarrow, or with several types in one column.
        texts = [None if absent else str(value) for value, absent in zip(values, values.isna(), strict=True)]
        return pl.Series(texts, dtype=pl.String)


def _plain(values: pl.Series) -> pl.Series:
    """As one of the few types that later steps know."""
    if values.dtype.is_float():
        return values.fill_nan(None)
    if values.dtype == pl.Object:
        return spelled_out(values)
    return values.cast(pl.String) if values.dtype in (pl.Categorical, pl.Enum, pl.Null, pl.Binary) else values


def spelled_out(values: pl.Series) -> pl.Series:
    """Of any type, as Python prints them."""
    return pl.Series(values.name, [None if value is None else str(value) for value in values.to_list()], pl.String)
