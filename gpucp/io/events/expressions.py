"""A Polars expression as `where`."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import polars as pl

from gpucp.base import InputError
from gpucp.io.events.batches import Batch, Column, Unreadable, first_line
from gpucp.io.events.conventions import Reread
from gpucp.io.events.values import Reading, as_text, trimmed

# What a column of a text file may be read as, in order of preference, each with a value to try the expression on.
_EXAMPLES = {
    "truth": pl.Series([True]),
    "whole": pl.Series([1]),
    "number": pl.Series([1.0]),
    "time": pl.Series([1], dtype=pl.Datetime("us")),
    "text": pl.Series(["1"]),
}
_MOST_COLUMNS = 6  # The types of more would take too long to search.


class Expression:
    """A text file's columns take the first types that suit both the expression and every row."""

    def __init__(self, expression: pl.Expr) -> None:
        self._expression = expression
        self.columns = list(dict.fromkeys(expression.meta.root_names()))
        if not self.columns or expression.meta.has_multiple_outputs():
            raise InputError("An expression for where must name its columns, as pl.col('bytes') > 0 does.")
        self._kinds: dict[str, str] | None = None
        self._ruled_out: dict[tuple[str, str], Unreadable] = {}
        self._relied_on = False

    def __call__(self, batch: Batch, reading: Reading) -> pl.Series:
        given = {name: batch.rows[name] for name in self.columns}
        rows = self._typed(batch, reading) if batch.origin.text else pl.DataFrame(given)
        try:
            kept = rows.with_columns(self._expression.alias(self.columns[0])).to_series()
        except pl.exceptions.PolarsError as error:
            raise InputError(f"{batch.origin.name}: where failed: {first_line(error)}.") from None
        if kept.dtype != pl.Boolean:
            raise InputError(f"where must give true or false, not {kept.dtype}.")
        self._check_row_by_row(rows)
        return kept

    def _typed(self, batch: Batch, reading: Reading) -> pl.DataFrame:
        while True:
            self._kinds = self._kinds or self._next_kinds()
            columns = {}
            for name, kind in self._kinds.items():
                try:
                    columns[name] = _read(batch.column(name), kind, reading)
                except Unreadable as fault:
                    self._ruled_out[name, kind], self._kinds = fault, None
            if self._kinds is not None:
                self._relied_on = True
                return pl.DataFrame(columns)
            self._kinds = self._next_kinds()
            if self._relied_on:
                self._relied_on = False
                raise Reread

    def _next_kinds(self) -> dict[str, str]:
        if len(self.columns) > _MOST_COLUMNS:
            raise InputError(
                f"On a text file, an expression can name {_MOST_COLUMNS} columns. Write where as a string."
            )
        if found := next(self._suitable_kinds(), None):
            return found
        for name, kind in self._ruled_out:
            if kind in ("number", "time"):  # Should the rows at fault be skipped, that kind will do again.
                raise self._ruled_out.pop((name, kind))
        raise InputError(f"where doesn't give true or false for any types: {self._expression}")

    def _suitable_kinds(self) -> Iterator[dict[str, str]]:
        choices = [[kind for kind in _EXAMPLES if (name, kind) not in self._ruled_out] for name in self.columns]
        for kinds in product(*choices):
            chosen = dict(zip(self.columns, kinds, strict=True))
            # Without rows, a cast or a parse in the expression has no example value to fail on.
            example = pl.DataFrame({name: _EXAMPLES[kind] for name, kind in chosen.items()}).clear(1)
            with suppress(pl.exceptions.PolarsError, TypeError):
                if example.select(self._expression).to_series().dtype == pl.Boolean:
                    yield chosen

    def _check_row_by_row(self, rows: pl.DataFrame) -> None:
        """Polars moves a filter ahead of an expression only if that looks at one row at a time."""
        probe = "+".join(self.columns) + "+"
        row = rows.head(1).with_columns(pl.lit(True).alias(probe))
        plan = row.lazy().with_columns(self._expression.alias(f"{probe}+"))
        if plan.filter(pl.col(probe)).explain().startswith("FILTER"):
            raise InputError(
                "where sees the rows in batches, so it can't use a mean, a rank or the like of other rows. "
                "Filter a Polars frame first, and pass that."
            )


def _read(column: Column, kind: str, reading: Reading) -> pl.Series:
    if kind == "time":
        return reading.times(column).cast(pl.Datetime("us"))
    if kind in ("whole", "number"):
        numbers = reading.numbers(column, finite=False)
        if kind == "whole":
            column.refuse((numbers != numbers.floor()) | (numbers.abs() >= 2**63 - 1), "is not a whole number.")
        return numbers.cast(_EXAMPLES[kind].dtype)
    texts = trimmed(as_text(column))
    if kind == "text":
        return texts
    column.refuse(~texts.str.contains("^((?i:true|false)|T|F)$"), "is not true or false.")
    return texts.str.contains("^[tT]")
