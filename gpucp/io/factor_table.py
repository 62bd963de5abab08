"""A model as one CSV table, for spreadsheets and data frames."""

import codecs
import math
from typing import Any, BinaryIO

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gpucp.base.forks import fork_safe
from gpucp.io.paths import PathLike, writing
from gpucp.io.spreadsheet import defused
from gpucp.model import CPModel

_ROWS_PER_WRITE = 2**16


@fork_safe
def write_factor_table(model: CPModel, path: PathLike) -> None:
    with writing(path) as file:
        file.write(codecs.BOM_UTF8)  # Without it, Excel reads UTF-8 as a local code page.
        _write_rows(file, {"mode": ["weight"], "index": [None], "label": [None]}, model.weights[None], header=True)
        for name, labels, factor in zip(map(_cell, model.mode_names), model.labels, model.factors, strict=True):
            for first in range(0, len(factor), _ROWS_PER_WRITE):
                rows = range(first, min(first + _ROWS_PER_WRITE, len(factor)))
                keys = {"mode": [name] * len(rows), "index": rows, "label": [_cell(labels[row]) for row in rows]}
                _write_rows(file, keys, factor[first : rows.stop], header=False)


def _write_rows(file: BinaryIO, keys: dict[str, Any], numbers: NDArray[np.float64], *, header: bool) -> None:
    frame = pl.DataFrame(keys | {f"component{r}": column for r, column in enumerate(numbers.T)})
    file.write(frame.write_csv(include_header=header).encode())


def _cell(label: Any) -> str | None:
    """Numbers stay numbers."""
    if label is None:
        return None
    if isinstance(label, int) or (isinstance(label, float) and math.isfinite(label)):
        return str(label)
    return defused(_text(label))


def _text(label: Any) -> str:
    return f"({', '.join(map(_text, label))})" if isinstance(label, tuple) else str(label)
