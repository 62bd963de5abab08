"""Components as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.base import printable
from gpucp.base.labels import Labels, label_text

_NEGLIGIBLE = 0.005  # An entry this small beside its column's largest tells the reader nothing.


def describe_components(
    weights: NDArray[np.float64],
    factors: Sequence[NDArray[np.float64]],
    labels: Labels,
    mode_names: Sequence[str],
    *,
    counts: bool,
    top: int,
) -> str:
    """For counts, entries show as shares of their component's events; otherwise as they are."""
    if counts:
        sums = [factor.sum(axis=0) for factor in factors]
        weights = weights * np.prod(sums, axis=0)
        factors = [factor / np.where(total == 0, 1, total) for factor, total in zip(factors, sums, strict=True)]
    names = [printable(name) for name in mode_names]
    name_width = max(map(len, names))
    paragraphs = []
    for component, weight in enumerate(weights):
        lines = [f"Component {component}: {weight_text(weight, weights.sum(), counts)}"]
        if weight:
            for name, factor, own_labels in zip(names, factors, labels, strict=True):
                lines.append(f"  {name:<{name_width}}  {_top_entries(factor[:, component], own_labels, counts, top)}")
        paragraphs.append("\n".join(lines))
    return "\n\n".join(paragraphs)


def weight_text(weight: float, total: float, counts: bool) -> str:
    if not weight:
        return "unused (weight 0)"
    if not counts or total <= 0:
        return f"weight {weight:.6g}"
    return f"{weight:{',.0f' if 100 <= weight < 1e15 else '.3g'}} events ({weight / total:.1%})"


def top_rows(column: NDArray[np.float64], top: int) -> NDArray[np.intp]:
    """The rows of the largest entries, in order of size. Of equal ones the first come first."""
    sizes = np.abs(column)
    rows = np.flatnonzero(sizes >= _NEGLIGIBLE * sizes.max())
    if len(rows) > top:  # Sorting all of a long column would take many times as long.
        own = sizes[rows]
        least = np.partition(own, -top)[-top]
        rows = np.concatenate([rows[own > least], rows[own == least]])[:top]
    return rows[np.argsort(-sizes[rows], kind="stable")]


def _top_entries(column: NDArray[np.float64], labels: Sequence[Any], counts: bool, top: int) -> str:
    rows = top_rows(column, top)
    return ", ".join(f"{printable(label_text(labels[row]))} ({entry_text(column[row], counts)})" for row in rows)


def entry_text(value: float, counts: bool) -> str:
    if not counts:
        return f"{value:.2g}"
    return f"{value:.0%}" if value >= 0.0995 else f"{100 * value:.2g}%"
