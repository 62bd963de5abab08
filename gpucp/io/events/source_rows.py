"""Back from cells to rows: one pass over the sources that keeps the whole rows of the cells that are wanted."""

from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from gpucp.base import printable, warn
from gpucp.base.forks import require_polars
from gpucp.io.events.aggregation import Aggregator
from gpucp.io.events.assembly import settled
from gpucp.io.events.axes import UNSEEN, KnownAxis
from gpucp.io.events.batches import Batch
from gpucp.io.events.cells import Array, Cells
from gpucp.io.events.frames import spelled_out
from gpucp.io.events.names import distinct_names
from gpucp.io.events.options import Dialect
from gpucp.io.events.recipe import Labelled, Recipe
from gpucp.io.events.sources import Source
from gpucp.io.events.summary import parse_warnings
from gpucp.io.events.values import Reading

_OWN_COLUMNS = {"source": pl.String, "line": pl.Int64, "share": pl.Float64}


@dataclass(frozen=True)
class SourceRows:
    rows: pl.DataFrame
    used: int  # The rows that the recipe keeps.
    total_responsibility: float  # Of all those.
    unseen: Counter[str]  # By mode, the rows whose label isn't on the axis.


def find_rows(
    source: Any, recipe: Recipe, dialect: Dialect, like: Labelled, share: Callable[[Array], Array], least: float
) -> SourceRows:
    """The rows for whose cells on the axes of `like`, given as (count, order) indices, `share` is at least `least`."""

    def one_pass(aggregator: Aggregator, sources: list[Source], reading: Reading) -> SourceRows:
        axes = [KnownAxis(*mode) for mode in zip(like.mode_names, aggregator.encoders, like.labels, strict=True)]
        pieces, total, unseen = [], 0.0, Counter[str]()
        with closing(aggregator.keyed(sources)) as batches:
            for batch, cells in batches:
                indices = _indices(axes, cells)
                is_unseen = indices == UNSEEN
                unseen.update(dict(zip(like.mode_names, is_unseen.sum(axis=0).tolist(), strict=True)))
                responsibilities = np.where(is_unseen.any(axis=1), 0, share(indices))
                total += float(responsibilities.sum())
                if (wanted := responsibilities >= least).any():
                    pieces.append(_whole_rows(batch, wanted, responsibilities))
        reading.conclude()
        for warning in parse_warnings(aggregator.diagnostics.facts()):
            warn(printable(warning))
        return SourceRows(_stacked(pieces), aggregator.rows_keyed, total, unseen)

    require_polars()
    return settled(one_pass, source, recipe, dialect, gapless=False)


def _indices(axes: list[KnownAxis], cells: Cells) -> Array:
    keys = iter(cells.keys)
    return np.column_stack([axis.locate([next(keys) for _ in axis.encoders], cells.rows).indices for axis in axes])


def _whole_rows(batch: Batch, wanted: Array, responsibilities: Array) -> pl.DataFrame:
    lines = batch.lines.filter(pl.Series(wanted))
    names, columns = zip(*batch.whole(lines), strict=True)
    source = pl.repeat(batch.origin.name.encode(errors="backslashreplace").decode(), len(lines), eager=True)
    own = dict(zip(_OWN_COLUMNS, (source, lines, responsibilities[wanted]), strict=True))
    return pl.DataFrame(own | dict(zip(distinct_names(names, taken=own), columns, strict=True)))


def _stacked(pieces: list[pl.DataFrame]) -> pl.DataFrame:
    """Each source may have its own columns. One whose type differs between them becomes text."""
    dtypes: dict[str, set[pl.DataType]] = {}
    for piece in pieces:
        for name, dtype in piece.schema.items():
            dtypes.setdefault(name, set()).update({dtype} - {pl.Null()})
    alike = [
        pl.DataFrame(
            [values if len(dtypes[values.name]) <= 1 else spelled_out(values) for values in piece.get_columns()]
        )
        for piece in pieces
    ]
    return pl.concat(alike, how="diagonal_relaxed") if alike else pl.DataFrame(schema=_OWN_COLUMNS)
