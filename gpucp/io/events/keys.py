"""Each part of a mode as a column of integer keys."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from gpucp.base import InputError
from gpucp.io.events.addresses import address_order, subnets
from gpucp.io.events.batches import Column, Origin
from gpucp.io.events.bins import Cycle, Keys, NumberBin, Period, Plain, Subnet, TimeBin, parsed_bin
from gpucp.io.events.modes import Mode
from gpucp.io.events.plain_labels import labels_like, own_labels, text_order
from gpucp.io.events.values import Reading, as_text, trimmed

LONGEST_MODE = 10_000_000  # Labels. More are refused before they can take the machine's memory.
MISSING = np.iinfo(np.int64).max  # The key of a missing value that is kept. It sorts last.


class Vocabulary:
    """Numbers each text when it first appears."""

    def __init__(self) -> None:
        self._dtype = pl.Categorical(pl.Categories.random())
        # Each text once. Polars would forget the numbers if no series of this type were kept.
        self._words = pl.Series(dtype=self._dtype)
        self._untidy = False

    def codes(self, texts: pl.Series) -> pl.Series:
        """Null for an empty text. Stray spaces are looked for only among the new texts, until some are found."""
        coded = (trimmed(texts) if self._untidy else texts).cast(self._dtype)
        codes = coded.to_physical()
        if len(new := coded.filter(codes >= len(self._words)).unique()):
            self._words.append(new)
            words = new.cast(pl.String)
            if words.ne_missing(trimmed(words)).any():
                self._untidy = True
                return self.codes(texts)
        return codes

    def texts(self, codes: Keys) -> pl.Series:
        return self._words.gather(self._words.to_physical().arg_sort().gather(codes)).cast(pl.String)


class BinEncoder:
    """For a binned time or number."""

    def __init__(self, part: Mode, binning: TimeBin | NumberBin, reading: Reading, *, gapless: bool) -> None:
        self.part, self._bin, self._reading = part, binning, reading
        self._gapless = gapless and isinstance(binning, TimeBin)
        self._ends: list[tuple[int, str]] = []  # The lowest and the highest key, each with its place.
        self.kind = "time" if isinstance(binning, Period) else "cycle" if isinstance(binning, Cycle) else "number"
        # Parts with the same name for their reading can share it.
        self.reading_name = (part.column, isinstance(binning, TimeBin), getattr(binning, "dateless", False))

    def read(self, column: Column) -> pl.Series:
        if isinstance(self._bin, TimeBin):
            return self._reading.times(column, dateless=self.reading_name[2])
        return self._reading.numbers(column)

    def keys(self, column: Column, values: pl.Series) -> Keys:
        """`values` is what `read` gave for `column`, and has no nulls."""
        if isinstance(self._bin, TimeBin):
            keys = self._bin.keys(values)
            if self._gapless and isinstance(self._bin, Period):
                self._check_span(column, keys)
            return keys
        keys = self._bin.keys(values.to_numpy())
        if keys.dtype.kind == "f":
            column.refuse(pl.Series(np.abs(keys) > 2**53), f"is too large for the bin {self.part.bin!r}.")
        column.refuse(pl.Series(keys == MISSING), f"is too large for the bin {self.part.bin!r}.")
        return keys.astype(np.int64, copy=False)

    def axis(self, keys: Keys) -> tuple[Sequence[Any], Keys]:
        """For the distinct keys in order: the labels in order, and where each key is among them."""
        if not self._gapless:
            return self._bin.labels(keys), np.arange(len(keys))
        if isinstance(self._bin, Cycle):
            return list(self._bin.names), keys
        assert isinstance(self._bin, Period)
        first, last = (int(keys[0]), int(keys[-1])) if len(keys) else (0, -1)
        return self._bin.span(first, last), keys - first

    def labels_like(self, keys: Keys, known: Sequence[Any]) -> list[Any]:
        return self._bin.labels(keys.astype(np.int64))

    def _check_span(self, column: Column, keys: Keys) -> None:
        ends = self._ends + [(int(keys[at]), column.cite(int(at))) for at in (keys.argmin(), keys.argmax())]
        (low, earliest), (high, latest) = self._ends = [min(ends), max(ends)]
        if high - low >= LONGEST_MODE:
            raise InputError(
                f"The mode {str(self.part)!r} would have {high - low + 1:,} labels, over the limit of "
                f"{LONGEST_MODE:,}: it runs from {earliest} to {latest}. Use a wider bin, or leave out outlying times "
                "with where= (--where)."
            )


class LabelEncoder:
    """For a column without a bin, and for subnets."""

    def __init__(self, part: Mode, binning: Plain | Subnet, reading: Reading) -> None:
        self.part, self._bin, self._reading = part, binning, reading
        self._vocabulary = Vocabulary()
        self._origin: Origin | None = None
        self.kind = "subnet" if isinstance(binning, Subnet) else "text"
        self.reading_name = self

    def read(self, column: Column) -> pl.Series:
        origin = column.origin
        self._origin = origin if self._origin in (None, origin) else replace(origin, name="the sources")
        if isinstance(self._bin, Subnet):
            return self._vocabulary.codes(subnets(column, self._bin.bits4, self._bin.bits6))
        self._reading.clock.adopt_zone(column)  # As text, a time keeps only its offset.
        return self._vocabulary.codes(as_text(column))

    def keys(self, column: Column, values: pl.Series) -> Keys:
        keys = values.to_numpy()
        if keys.max() >= LONGEST_MODE:
            raise too_many_labels(str(self.part))
        return keys.astype(np.int32)

    def axis(self, keys: Keys) -> tuple[list[Any], Keys]:
        column = self._column(keys)
        texts = column.values
        if self._bin == Plain():
            labels, order, self.kind = own_labels(column, self._reading)
        else:
            by_address = address_order(texts) if isinstance(self._bin, Subnet) and len(texts) else None
            by_text = text_order(texts, texts.cast(pl.Float64, strict=False))
            labels, order = texts.to_list(), by_text if by_address is None else by_address
        places = {label: at for at, label in enumerate(dict.fromkeys(labels[at] for at in order.to_list()))}
        return list(places), np.array([places[label] for label in labels], np.int64)

    def labels_like(self, keys: Keys, known: Sequence[Any]) -> list[Any]:
        column = self._column(keys)
        return labels_like(column, known, self._reading) if self._bin == Plain() else column.values.to_list()

    def _column(self, keys: Keys) -> Column:
        return Column(self.part.column, self._vocabulary.texts(keys), None, self._origin or Origin("the sources"))


Encoder = BinEncoder | LabelEncoder


def make_encoder(part: Mode, reading: Reading, *, gapless: bool) -> Encoder:
    binning = parsed_bin(part)
    if isinstance(binning, Plain | Subnet):
        return LabelEncoder(part, binning, reading)
    return BinEncoder(part, binning, reading, gapless=gapless)


def keys_with_missing(encoder: Encoder, column: Column, values: pl.Series) -> Keys:
    if not values.has_nulls():
        return encoder.keys(column, values)
    keys, present = np.full(len(values), MISSING), values.is_not_null()
    if present.any():
        keys[present.to_numpy()] = encoder.keys(column.filter(present), values.filter(present))
    return keys


def too_many_labels(mode: str) -> InputError:
    return InputError(f"The mode {mode!r} has more labels than the limit of {LONGEST_MODE:,}. Give it a wider bin.")
