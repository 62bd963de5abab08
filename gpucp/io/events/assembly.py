"""From sources and a recipe to the tensor and its summary."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import polars as pl

from gpucp.base import InputError
from gpucp.base.forks import fork_safe
from gpucp.base.labels import label_text
from gpucp.io.events.aggregation import Aggregator, Filter
from gpucp.io.events.axes import UNSEEN, Axis, KnownAxis, own_axis, spelled_like
from gpucp.io.events.cells import Array, Cells, gathered
from gpucp.io.events.conditions import Condition
from gpucp.io.events.conventions import Reread
from gpucp.io.events.expressions import Expression
from gpucp.io.events.keys import BinEncoder
from gpucp.io.events.modes import mode_names
from gpucp.io.events.options import Dialect
from gpucp.io.events.outliers import outlying_dates
from gpucp.io.events.recipe import Labelled, Recipe
from gpucp.io.events.sources import Source, find_sources
from gpucp.io.events.summary import drop_reasons
from gpucp.io.events.values import Reading
from gpucp.tensor import SparseTensor
from gpucp.tensor.sparse import repeats_warning

Outcome = TypeVar("Outcome")

_MOST_UNSEEN, _MOST_NOTES = 1000, 20


@fork_safe
def assemble(source: Any, recipe: Recipe, dialect: Dialect, like: Labelled | None) -> SparseTensor:
    def one_pass(aggregator: Aggregator, sources: list[Source], reading: Reading) -> SparseTensor:
        aggregator.run(sources)
        return _tensor(aggregator, sources, recipe, reading, like)

    return settled(one_pass, source, recipe, dialect, gapless=like is None)


def settled(
    one_pass: Callable[[Aggregator, list[Source], Reading], Outcome],
    source: Any,
    recipe: Recipe,
    dialect: Dialect,
    *,
    gapless: bool,
) -> Outcome:
    """What the first pass gives in which no row shows that earlier ones were misread."""
    where = _filter(recipe.where)
    reading = Reading(replace(dialect, time_unit=dialect.time_unit or recipe.reading.get("time_unit")), recipe.reading)
    with ExitStack() as cleanup:
        aggregator = Aggregator(recipe, where, reading, gapless=gapless)  # It checks the bins before anything is read.
        sources = find_sources(source, cleanup)
        while True:
            try:
                return one_pass(aggregator, sources, reading)
            except Reread:  # Each rules out one way to read one column for good, so they are few.
                aggregator = Aggregator(recipe, where, reading, gapless=gapless)


def _filter(where: Any) -> Filter | None:
    if isinstance(where, str):
        return Condition(where)
    if isinstance(where, pl.Expr):
        return Expression(where)
    if where is not None:
        raise InputError(
            f"where must be a condition such as 'bytes > 0' or a Polars expression, not {type(where).__name__}."
        )
    return None


def _tensor(
    aggregator: Aggregator, sources: list[Source], recipe: Recipe, reading: Reading, like: Labelled | None
) -> SparseTensor:
    names = mode_names(recipe.modes) if like is None else like.mode_names
    cells = aggregator.gatherer.take_all()
    axes = _axes(aggregator, cells, names, like)
    reading.conclude()
    if like is None:
        _warn_of_outliers(aggregator, names, axes, cells.rows)
        axes = axes if recipe.labels is None else list(map(spelled_like, axes, recipe.labels))
    cells = replace(cells, keys=[axis.indices for axis in axes] + cells.keys)
    if like is not None:
        cells = cells.take(np.all([axis.indices != UNSEEN for axis in axes], axis=0))
    if aggregator.keeps_empty:
        cells = _without_empty(aggregator, cells, str(recipe.value))
    used = int(cells.rows.sum())
    indices, values = _reduced(cells, len(axes), recipe)
    if recipe.unlisted == "missing" and recipe.value is not None and recipe.reduce == "sum" and used > len(values):
        advice = "For readings or ratings, pass reduce='mean' (--reduce mean), or 'last'."
        aggregator.diagnostics.warn(repeats_warning(used - len(values), advice))
    summary = _summary(aggregator, sources, recipe, used, reading.notes() + _placeholders(names, axes))
    summary["modes"] = [_mode_facts(*mode) for mode in zip(names, axes, _kinds(aggregator, like), strict=True)]
    if like is None and not len(cells):
        raise InputError(_why_empty(summary))
    labels = [axis.labels for axis in axes]
    shape = list(map(len, labels))
    tensor = SparseTensor(indices, values, shape, labels=labels, mode_names=names, unlisted=recipe.unlisted)
    learned = recipe.reading | {
        name: recipe.reading.get(name) if outcome is None else outcome for name, outcome in reading.outcome().items()
    }
    tensor._recipe = replace(recipe, reading=learned).stored(summary)
    return tensor


def _without_empty(aggregator: Aggregator, cells: Cells, value: str) -> Cells:
    """Rows without a value have put their labels on the axes, and are now left out."""
    *keys, empty = cells.keys
    if rows := int(cells.rows[empty == 1].sum()):
        aggregator.missing[value] += rows
        aggregator.rows_keyed -= rows
    return replace(cells, keys=keys).take(empty == 0)


def _axes(aggregator: Aggregator, cells: Cells, names: Sequence[str], like: Labelled | None) -> list[Axis]:
    """This takes the modes' keys out of `cells`, so that each is freed once its indices exist."""
    axes = []
    for mode, (name, encoders) in enumerate(zip(names, aggregator.encoders, strict=True)):
        keys = [cells.keys.pop(0) for _ in encoders]
        if like is None:
            axes.append(own_axis(name, encoders, keys))
        else:
            axes.append(KnownAxis(name, encoders, like.labels[mode]).locate(keys, cells.rows))
    return axes


def _warn_of_outliers(aggregator: Aggregator, names: Sequence[str], axes: Sequence[Axis], rows: Array) -> None:
    for name, (encoder, *fused), axis in zip(names, aggregator.encoders, axes, strict=True):
        gapless = encoder.kind == "time" and isinstance(encoder, BinEncoder) and not fused
        if gapless and (warning := outlying_dates(name, encoder.part.column, axis.labels, axis.indices, rows)):
            aggregator.diagnostics.warn(warning)


def _reduced(cells: Cells, order: int, recipe: Recipe) -> tuple[Array, Array]:
    cells = gathered(cells, recipe.reduce)
    if recipe.reduce == "distinct":  # The value was one more key.
        cells = gathered(Cells(cells.keys[:order], np.ones(len(cells), np.int64)), "sum")
    if cells.values is None:
        values = np.ones(len(cells)) if recipe.reduce == "any" else cells.rows
    else:
        values = cells.values / cells.rows if recipe.reduce == "mean" else cells.values
    return np.column_stack(cells.keys), values


def _placeholders(names: Sequence[str], axes: Sequence[Axis]) -> list[str]:
    """NA may be Namibia, so it is kept. Whoever meant "not available" should hear of that."""
    return [
        f"{word!r} in {name!r} was kept as a label; where= can leave it out."
        for name, axis in zip(names, axes, strict=True)
        if len(axis.labels) and isinstance(axis.labels[0], str)
        for word in sorted({"NA", "N/A", "NaN", "NULL", "null"}.intersection(axis.labels))
    ]


def _kinds(aggregator: Aggregator, like: Labelled | None) -> list[str]:
    kinds = [" + ".join(encoder.kind for encoder in encoders) for encoders in aggregator.encoders]
    return kinds if like is None else ["as in like="] * len(kinds)


def _mode_facts(name: str, axis: Axis, kind: str) -> dict[str, Any]:
    unseen = [[label_text(label), rows] for label, rows in axis.unseen.most_common(_MOST_UNSEEN)]
    return {"name": name, "size": len(axis.labels), "kind": kind, "unseen_count": len(axis.unseen), "unseen": unseen}


def _summary(
    aggregator: Aggregator, sources: list[Source], recipe: Recipe, used: int, notes: list[str]
) -> dict[str, Any]:
    diagnostics = aggregator.diagnostics
    counted = "1 where there is a row" if recipe.reduce == "any" else "counts of rows"
    return {
        "sources": [source.name for source in sources],
        "rows_read": aggregator.rows_read,
        "rows_used": used,
        "left_out": {
            "where": aggregator.filtered,
            "missing": dict(aggregator.missing),
            "unseen": aggregator.rows_keyed - used,
        },
        "where": None if recipe.where is None else str(recipe.where),
        "values": counted if recipe.value is None else f"{recipe.reduce} of {recipe.value!r}",
        **({"unlisted": "missing", "value": recipe.value} if recipe.unlisted == "missing" else {}),
        **diagnostics.facts(),
        "notes": notes + list(diagnostics.notes)[:_MOST_NOTES],
    }


def _why_empty(summary: dict[str, Any]) -> str:
    names = summary["sources"][0] + (" and the other sources" if len(summary["sources"]) > 1 else "")
    if not summary["rows_read"]:
        return f"{names}: there are no rows of events."
    filtered = [f"{rows:,} by the filter {summary['where']}"] if (rows := summary["left_out"]["where"]) else []
    return f"{names}: all {summary['rows_read']:,} rows were left out: {', '.join(filtered + drop_reasons(summary))}."
