"""Findings and factors as CSV that is safe to open in a spreadsheet, whoever wrote the text in it."""

import codecs
import csv
import io
import math
import re
from typing import Any, BinaryIO

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gpucp.base.forks import fork_safe, require_polars
from gpucp.io.paths import PathLike, writing
from gpucp.model import CPModel

# Where a spreadsheet could start a cell that is a formula. One that parts cells at semicolons or tabs pays no heed to
# our quotes, so a cell can also start after those, and after a line break.
_FORMULA_START = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[ "\x00\xa0]*[-+=@－＋＝＠])|^(?=['\x00-\x1f]|\s+[-+=@])""")
_SUSPECT = r"^['\x00-\x1f]|[-+=@－＋＝＠]"  # Polars can't look around, but it can find the few texts to look at.
_NUMBER = r"^-?[0-9]+([.,][0-9]+)?([eE][-+]?[0-9]+)?$"
_ROWS_PER_WRITE = 2**16


def escape_formulas(text: str) -> str:
    """An apostrophe keeps text from being taken for a formula.

    >>> escape_formulas("=1+1"), escape_formulas("1+1=2")
    ("'=1+1", '1+1=2')
    """
    return _FORMULA_START.sub("'", text).encode(errors="backslashreplace").decode()


def write_frame(frame: pl.DataFrame, path: PathLike) -> None:
    require_polars()
    header = io.StringIO()
    csv.writer(header).writerow(map(escape_formulas, frame.columns))
    with writing(path) as file:
        file.write(codecs.BOM_UTF8)  # Without it, Excel reads UTF-8 as a local code page.
        file.write(header.getvalue().removesuffix("\r\n").encode() + b"\n")
        for rows in frame.iter_slices(_ROWS_PER_WRITE):
            safe = pl.DataFrame([_safe(values.alias(f"c{at}")) for at, values in enumerate(rows.get_columns())])
            file.write(safe.write_csv(include_header=False, datetime_format="%Y-%m-%d %H:%M:%S%.f").encode())


def _safe(values: pl.Series) -> pl.Series:
    """The fields of a text file are all text, and a negative number among them must stay a number."""
    if values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Date, pl.Datetime("us", None)):
        return values
    if values.dtype != pl.String:
        values = pl.Series(values.name, [None if v is None else str(v) for v in values.to_list()], pl.String)
    suspects = values.filter(values.str.contains(_SUSPECT) & ~values.str.contains(_NUMBER)).unique().to_list()
    return values.replace(suspects, list(map(escape_formulas, suspects))) if suspects else values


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
    return escape_formulas(_text(label))


def _text(label: Any) -> str:
    return f"({', '.join(map(_text, label))})" if isinstance(label, tuple) else str(label)
