"""Noticing that a few dates, far from all the others, make most of a time axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpucp.base.labels import label_text
from gpucp.io.events.cells import Array, ranked
from gpucp.io.messages import counted

_SMALLEST_GAP = 10  # Bins.


def outlying_dates(name: str, column: str, labels: Sequence[Any], indices: Array, rows: Array) -> str | None:
    """A warning, if need be. `indices` are the cells' on a gapless axis, and `rows` how many each stands for."""
    if not len(indices):
        return None
    bins, ranks = ranked(indices)
    bins = bins[:-1] if labels[-1] is None else bins
    if len(bins) < 2 or np.diff(bins).max() <= _SMALLEST_GAP:
        return None
    counts = np.bincount(ranks, rows)[: len(bins)].astype(np.int64)
    first, last = _bulk(bins, counts)
    kept, whole = int(bins[last] - bins[first]) + 1, int(bins[-1] - bins[0]) + 1
    rare = counts[first : last + 1].sum() >= 0.96 * counts.sum()  # A small table may just have gaps.
    if whole < 2 * kept or (labels[bins[-1]] - labels[bins[0]]).days < (2 if rare else 300):
        return None
    outliers, tests = [], []
    if first > 0:
        outliers.append(_dated(labels, bins[:first], counts[:first]))
        tests.append(f">= '{label_text(labels[bins[first]])}'")
    if last < len(bins) - 1:
        outliers.append(_dated(labels, bins[last + 1 :], counts[last + 1 :]))
        tests.append(f"< '{label_text(labels[bins[last] + 1])}'")
    column = column if column.replace(".", "_").isidentifier() else f"`{column}`"
    condition = " and ".join(f"{column} {test}" for test in tests)
    return (
        f"Outlying dates stretch the mode {name!r} from {counted(kept, 'bin')} to {whole:,}: {' and '.join(outliers)}, "
        f"far from the rest. If they are wrong, leave them out with where= (--where): {condition}"
    )


def _bulk(bins: Array, counts: Array) -> tuple[int, int]:
    """The positions of its ends. It holds all but a few rows, and reaches over any gap no longer than itself."""
    through = np.cumsum(counts)
    few = max(through[-1] // 50, min(through[-1] // 5, 3))
    first, last = np.searchsorted(through, [few, through[-1] - few - 1], side="right").tolist()
    gaps = np.flatnonzero(np.diff(bins) > _SMALLEST_GAP)
    while True:
        wide = gaps[np.diff(bins)[gaps] > bins[last] - bins[first]]
        ends = int(wide[wide < first].max(initial=-1)) + 1, int(wide[wide >= last].min(initial=len(bins) - 1))
        if ends == (first, last):
            return ends
        first, last = ends


def _dated(labels: Sequence[Any], bins: Array, counts: Array) -> str:
    dates = " to ".join(dict.fromkeys(label_text(labels[at]) for at in (bins[0], bins[-1])))
    return f"{counts.sum():,} row{' is' if counts.sum() == 1 else 's are'} in the bin{'s' * (len(bins) > 1)} of {dates}"
