"""Labels as the columns of a Polars frame."""

import datetime as dt
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gpucp.analysis.alignment import AlignedMode
from gpucp.base.labels import label_text
from gpucp.io.events.names import distinct_names

_DTYPES: dict[frozenset[type], Any] = {
    frozenset([bool]): pl.Boolean,
    frozenset([int]): pl.Int64,
    frozenset([float]): pl.Float64,
    frozenset([int, float]): pl.Float64,
    frozenset([dt.date]): pl.Date,
    frozenset([dt.datetime]): pl.Datetime("us"),
    frozenset([dt.time]): pl.Time,
}


def labelled_frame(modes: Sequence[AlignedMode], indices: NDArray[Any], figures: Mapping[str, Any]) -> pl.DataFrame:
    """A column of labels for each mode, and then the figures, which keep their names if a mode has the same."""
    names = distinct_names([mode.name for mode in modes], taken=figures)
    labels = (_labels_at(mode.labels, rows) for mode, rows in zip(modes, indices.T, strict=True))
    return pl.DataFrame(dict(zip(names, labels, strict=True)) | dict(figures))


def text_series(labels: Iterable[Any]) -> pl.Series:
    texts = (None if label is None else label_text(label).encode(errors="backslashreplace") for label in labels)
    return pl.Series(list(texts), dtype=pl.Binary).cast(pl.String)


def _labels_at(labels: Sequence[Any], rows: NDArray[Any]) -> pl.Series:
    if isinstance(labels, range):
        return pl.Series(labels.start + labels.step * rows.astype(np.int64))
    needed = np.zeros(len(labels), bool)
    needed[rows] = True
    chosen, dtype = [labels[row] for row in np.flatnonzero(needed).tolist()], _dtype(labels)
    series = text_series(chosen) if dtype is None else pl.Series(chosen, dtype=dtype, strict=False)
    return series.gather((np.cumsum(needed) - 1)[rows])


def _dtype(labels: Sequence[Any]) -> Any:
    """From all the labels, so that it doesn't depend on which are shown. None if only text can hold them all."""
    kinds = frozenset(map(type, labels)) - {type(None)}
    largest = 2**63 if kinds == {int} else 2**53
    if int in kinds and any(isinstance(label, int) and abs(label) >= largest for label in labels):
        return None
    if kinds & {dt.datetime, dt.time} and any(getattr(label, "tzinfo", None) for label in labels):
        return None
    return _DTYPES.get(kinds)
