"""`from_events`."""

import warnings
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

from gpucp.base import InputError, printable
from gpucp.io.events.modes import Mode, parsed_modes
from gpucp.io.events.options import Dialect
from gpucp.io.events.recipe import Recipe, labelled, recipe_like
from gpucp.io.events.summary import cautions, event_summary
from gpucp.tensor import SparseTensor


class TableWarning(UserWarning):
    """The command prints the whole summary, and so needs to tell this warning from others."""


def from_events(
    source: Any,
    modes: Sequence[str | Mode | Sequence[str | Mode]] | None = None,
    *,
    value: str | None = None,
    reduce: str = "sum",
    where: Any = None,
    like: Any = None,
    missing: str | None = None,
    unlisted: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    time_unit: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    columns: Sequence[str] | None = None,
    time_format: str | None = None,
    year: int | None = None,
    quoting: str | None = None,
    sheet: str | None = None,
    skip_bad_lines: bool | None = None,
) -> SparseTensor:
    """A labelled tensor from a table with a row for each event. `event_summary` tells what was done.

    `source` is a CSV, TSV, Parquet, JSON, Excel or log file, a pattern for several, a Polars, pandas or Arrow table,
    or a list of those. A mode is a column with an optional bin, such as `"ts:hour"`, `"ts:weekday"`, `"bytes:log10"`,
    `"ip:subnet=24"` or the fused `"lat:round=3+lon:round=3"`. `"Date,Time:hour"` reads two columns as one.

    A cell counts its rows, or holds the "sum", "mean", "min", "max", "first", "last", "count",
    "distinct" or "any" of their `value`. `where` keeps the rows that meet a condition such as `"bytes > 0"` or a
    Polars expression. Rows with a missing value are left out with a warning, unless `missing` is "label".

    A cell without a row is zero. With `unlisted="missing"` it is unknown instead, as among ratings or sensor readings,
    and so is one whose `value` is empty. Zeros are then kept. None takes it from `like`, or else means "zero".

    `like` is a tensor or model whose axes the events are put on; rows with other labels are left out with a warning.
    Without `modes`, its whole recipe is reused.

    `time_format` is one for `strptime`. With `skip_bad_lines`, a line that can't be read is left out with a warning.
    The other options settle what a table leaves open, and an error names the one that is needed.

    >>> events = {"ts": ["2021-03-04 09:15", "2021-03-04 09:40", "2021-03-04 11:05"], "user": ["ann", "ann", "bob"]}
    >>> X = from_events(events, ["ts:hour", "user"])
    >>> X.shape, X.labels[1], X.values.tolist()
    ((3, 2), ('ann', 'bob'), [2.0, 1.0])
    """
    given = locals()
    dialect = Dialect(**{option.name: given[option.name] for option in fields(Dialect)})
    if like is not None:
        like = labelled(like)
        recipe = recipe_like(like, modes, value, reduce, where, missing)
    elif modes is None:
        raise InputError("Give modes (--modes), or a tensor or model to take them from as like= (--like).")
    else:
        recipe = Recipe(parsed_modes(modes), value, reduce, where, missing or "drop")
    recipe = recipe if unlisted is None else replace(recipe, unlisted=unlisted)
    from gpucp.io.events.assembly import assemble  # Polars is slow to import.

    tensor = assemble(source, recipe, dialect, like)
    for caution in cautions(event_summary(tensor)):
        warnings.warn(printable(caution), TableWarning, stacklevel=2)
    return tensor
