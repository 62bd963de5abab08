"""One pass over the sources: filter the rows, key them and gather them."""

from collections import Counter, deque
from collections.abc import Generator, Hashable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import replace

import numpy as np
import polars as pl

from gpucp.base import InputError
from gpucp.io.events.batches import Batch, Diagnostics, Request, Unreadable
from gpucp.io.events.cells import Array, Cells, Gatherer
from gpucp.io.events.conditions import Condition
from gpucp.io.events.expressions import Expression
from gpucp.io.events.keys import LabelEncoder, Vocabulary, keys_with_missing, make_encoder
from gpucp.io.events.options import SKIPPING_HINT
from gpucp.io.events.recipe import Recipe
from gpucp.io.events.sources import Source, read_ahead
from gpucp.io.events.values import Reading, as_text, trimmed

Filter = Condition | Expression
_MOST_QUEUED = 8  # Batches.
_CODERS = 3  # Threads.


class Aggregator:
    def __init__(self, recipe: Recipe, where: Filter | None, reading: Reading, *, gapless: bool) -> None:
        self._recipe, self._where, self._reading = recipe, where, reading
        self.encoders = [
            [make_encoder(part, reading, gapless=gapless and len(parts) == 1) for part in parts]
            for parts in recipe.modes
        ]
        self._parts = [each for mode in self.encoders for each in mode]
        self._value_words = Vocabulary()
        # A missing cell is on the axes too, unless those are given. One more key, the last, tells it from the others.
        self.keeps_empty = gapless and recipe.unlisted == "missing" and recipe.value is not None
        self.gatherer = Gatherer(len(self._parts) + (recipe.reduce == "distinct") + self.keeps_empty, recipe.reduce)
        self.diagnostics = Diagnostics()
        self.rows_read = self.filtered = self.rows_keyed = 0
        self.missing = Counter[str]()

    def run(self, sources: list[Source]) -> None:
        """Reading, keying and gathering each have a thread, since each leaves a core idle at times."""
        queued = deque[Future[None]]()
        with closing(self.keyed(sources)) as batches, ThreadPoolExecutor(1) as gathering:
            for _, cells in batches:
                queued.append(gathering.submit(self.gatherer.add, cells))
                if len(queued) > _MOST_QUEUED:
                    queued.popleft().result()
            for task in queued:
                task.result()

    def keyed(self, sources: list[Source]) -> Generator[tuple[Batch, Cells], None, None]:
        """The rows that are kept, and beside them their keys."""
        valued = [] if self._recipe.value is None else [self._recipe.value]
        modes = [each.part.column for each in self._parts]
        wanted = list(dict.fromkeys(modes + valued + ([] if self._where is None else self._where.columns)))
        required = list(dict.fromkeys(modes * (self._recipe.missing == "drop") + valued * (not self.keeps_empty)))
        request = Request(wanted, self._reading.dialect, self._reading.earlier, self.diagnostics)
        with closing(read_ahead(sources, request)) as batches, ThreadPoolExecutor(_CODERS) as coding:
            for batch in batches:
                if kept := self._sound(batch, required, coding, skips=request.skips):
                    yield kept
        if (skipped := self.diagnostics.counts["bad_lines"]) > self.rows_read:
            raise InputError(
                f"Most lines are bad ({skipped:,} of {skipped + self.rows_read:,}), so the layout or an option is "
                f"wrong. The first is {self.diagnostics.first_fault}"
            )

    def _sound(self, batch: Batch, required: list[str], coding: Executor, *, skips: bool) -> tuple[Batch, Cells] | None:
        """Begins again without the rows that have a bad value, if those are to be skipped."""
        before = self.rows_read, self.filtered, self.rows_keyed, self.missing
        while True:
            self.rows_read, self.filtered, self.rows_keyed, self.missing = *before[:3], before[3].copy()
            try:
                return self._keyed(self._complete(self._filtered(batch), required), coding)
            except Unreadable as fault:
                if fault.lines is None or not (bad := batch.lines.is_in(fault.lines.implode())).any():
                    raise
                if not skips:
                    raise fault if bad.all() else InputError(f"{fault} {SKIPPING_HINT}") from None
                self.diagnostics.skip(batch.lines.filter(bad), batch.origin, str(fault))
                batch = batch.filter(~bad)

    def _complete(self, batch: Batch, required: list[str]) -> Batch:
        """This comes before anything is parsed, so that a footer such as "Total,,,512" is no error."""
        for name in required:
            if (values := batch.rows[name]).has_nulls():
                batch = batch.filter(self._present(name, values))
        return batch

    def _filtered(self, batch: Batch) -> Batch:
        self.rows_read += (before := len(batch.lines))
        if self._where is not None and before:
            batch = batch.filter(self._where(batch, self._reading).fill_null(False))
        self.filtered += before - len(batch.lines)
        return batch

    def _present(self, name: str, values: pl.Series) -> pl.Series:
        self.missing[name] += values.null_count()
        return values.is_not_null()

    def _read(self, batch: Batch, coding: Executor) -> dict[Hashable, pl.Series]:
        """Polars numbers a column's texts on one core. That shares no state with other columns, so it goes aside."""
        aside = {
            each.reading_name: coding.submit(each.read, batch.column(each.part.column))
            for each in self._parts
            if isinstance(each, LabelEncoder) and batch.rows[each.part.column].dtype == pl.String
        }
        read: dict[Hashable, pl.Series] = {}
        try:
            for each in self._parts:
                if each.reading_name not in read and each.reading_name not in aside:
                    read[each.reading_name] = each.read(batch.column(each.part.column))
        finally:
            wait(aside.values())  # A second try must not overtake them.
        return read | {name: task.result() for name, task in aside.items()}

    def _keyed(self, batch: Batch, coding: Executor) -> tuple[Batch, Cells] | None:
        if not len(batch.lines):
            return None
        read = self._read(batch, coding)
        required: dict[Hashable, str] = {}
        if self._recipe.missing == "drop":
            required = {each.reading_name: each.part.column for each in self._parts}
        if self._recipe.value is not None:
            read["value"] = self._values(batch, self._recipe.value)
            required |= {} if self.keeps_empty else {"value": self._recipe.value}
        for reading_name, column in required.items():
            if read[reading_name].has_nulls():
                present = self._present(column, read[reading_name])
                batch, read = batch.filter(present), {name: values.filter(present) for name, values in read.items()}
        if not len(batch.lines):
            return None
        keys = [
            keys_with_missing(each, batch.column(each.part.column), read[each.reading_name]) for each in self._parts
        ]
        if not self.keeps_empty:
            return batch, self._cells(keys, read.get("value"))
        cells = self._cells(keys, read["value"].fill_null(strategy="zero"))
        return batch, replace(cells, keys=[*cells.keys, read["value"].is_null().cast(pl.Int8).to_numpy()])

    def _values(self, batch: Batch, name: str) -> pl.Series:
        if self._recipe.reduce == "count":
            return trimmed(as_text(batch.column(name)))
        if self._recipe.reduce == "distinct":
            texts = as_text(batch.column(name))
            if texts.str.ends_with(".0").any():  # 80.0 is 80.
                texts = texts.str.replace(r"^(-?[0-9]+)\.0$", "${1}")
            return self._value_words.codes(texts)
        return self._reading.numbers(batch.column(name))

    def _cells(self, keys: list[Array], values: pl.Series | None) -> Cells:
        reduce, count = self._recipe.reduce, len(keys[0])
        self.rows_keyed += count
        rows = np.broadcast_to(np.int64(1), count)
        if values is None or reduce == "count":
            return Cells(keys, rows)
        if reduce == "distinct":
            return Cells([*keys, values.to_numpy()], rows)
        numbers = (values != 0 if reduce == "any" else values).cast(pl.Float64).to_numpy()
        turns = np.arange(self.rows_keyed - count, self.rows_keyed) if reduce in ("first", "last") else None
        return Cells(keys, rows, numbers, turns)
