"""Which modes of two models are the same, and which of their rows."""

import datetime as dt
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.analysis.printing import short
from gpucp.base import InputError
from gpucp.base.labels import label_key, label_text
from gpucp.model import CPModel

Rows = slice | NDArray[np.intp]

_ALL = slice(None)
_UNEVEN = 1.15  # Months differ in length by less than this.


@dataclass(frozen=True)
class Alignment:
    """One mode. Each pair holds model A's part and then model B's."""

    modes: tuple[int, int]
    shared: tuple[Rows, Rows] = (_ALL, _ALL)  # The rows whose labels both have, in one order.
    compared: tuple[Rows, Rows] = (_ALL, _ALL)  # Those, and the rows at which the other model counts as zero.
    note: str | None = None


def align(a: CPModel, b: CPModel) -> list[Alignment]:
    return [
        _aligned(_title(a.mode_names[own], b.mode_names[other]), (own, other), a.labels[own], b.labels[other])
        for own, other in enumerate(_paired_modes(a.mode_names, b.mode_names))
    ]


def _paired_modes(own: Sequence[str], other: Sequence[str]) -> list[int]:
    """B's mode for each of A's: the one of the same name, or else the next that is left."""
    left, named = list(range(len(other))), {}
    for mode, name in enumerate(own):
        if (partner := next((n for n in left if other[n] == name), None)) is not None:
            named[mode] = partner
            left.remove(partner)
    if len(own) != len(other):
        spare = {"A": [name for mode, name in enumerate(own) if mode not in named], "B": [other[mode] for mode in left]}
        told = [f"only {side} has {_quoted(names)}" for side, names in spare.items() if names]
        raise InputError(f"Model A has {len(own)} modes, but B has {len(other)}: {', and '.join(told)}.")
    return [named[mode] if mode in named else left.pop(0) for mode in range(len(own))]


def _quoted(names: Sequence[str]) -> str:
    return ", ".join(f"'{short(name)}'" for name in names)


def _title(own: str, other: str) -> str:
    return f"Mode '{short(own)}'" + (f" ('{short(other)}' in B)" if own != other else "")


def _aligned(title: str, modes: tuple[int, int], own: Sequence[Any], other: Sequence[Any]) -> Alignment:
    if own == other:
        return Alignment(modes)
    if bare := [side for side, labels in (("A", own), ("B", other)) if labels == range(len(labels))]:
        if len(own) != len(other):
            raise InputError(
                f"{title} has length {len(own):,} in A and {len(other):,} in B, and no labels in "
                f"{' or '.join(bare)} to align them by. Fit both models to tensors of one shape, or with labels."
            )
        same = tuple(own) == tuple(other)
        return Alignment(modes, note=None if same else f"{title} has no labels in {bare[0]}, and goes by position.")
    return _by_label(title, modes, own, other)


def _by_label(title: str, modes: tuple[int, int], own: Sequence[Any], other: Sequence[Any]) -> Alignment:
    if (keys := list(map(label_key, own))) == (other_keys := list(map(label_key, other))):
        return Alignment(modes)
    row_of = _rows_by_key(title, "A", keys), _rows_by_key(title, "B", other_keys)
    if timed := _is_time(own) and _is_time(other):
        _check_steps(title, own, other)
    if not (common := [key for key in keys if key in row_of[1]]):
        hint = " To compare different periods, bin time by a cycle, such as hourofday." * timed
        raise InputError(
            f"{title} has no label that both models share: A has {_ends(own)}, and B {_ends(other)}.{hint}"
        )
    rows_a, rows_b = (np.array([side[key] for key in common], np.intp) for side in row_of)
    if len(common) == len(own) == len(other):
        return Alignment(modes, (rows_a, rows_b))
    note = f"{title} has {len(common):,} of A's {len(own):,} labels and of B's {len(other):,} in common."
    if not timed:
        return Alignment(modes, (rows_a, rows_b), note=f"{note} A model counts as zero at a label that it lacks.")
    span_a, span_b = _common_span(keys, other_keys)
    note += f" Only the span that both cover is compared: {_ends([own[row] for row in span_a])}."
    return Alignment(modes, (rows_a, rows_b), (span_a, span_b), note)


def _rows_by_key(title: str, side: str, keys: Sequence[Hashable]) -> dict[Hashable, int]:
    row_of = {key: row for row, key in enumerate(keys)}
    if len(row_of) < len(keys):
        twice = next(key for row, key in enumerate(keys) if row_of[key] != row)
        raise InputError(f"{title} can't be aligned by label: {side} has '{short(label_text(twice))}' more than once.")
    return row_of


def _is_time(labels: Sequence[Any]) -> bool:
    kinds = set(map(type, labels)) - {type(None)}
    return bool(kinds) and all(issubclass(kind, dt.date) for kind in kinds)


def _check_steps(title: str, own: Sequence[Any], other: Sequence[Any]) -> None:
    """An hour has the label of its first minute, but isn't that minute."""
    mine, theirs = _step(own), _step(other)
    if mine and theirs and max(mine, theirs) > _UNEVEN * min(mine, theirs):
        mine_text, theirs_text = (str(step).removesuffix(", 0:00:00") for step in (mine, theirs))
        raise InputError(f"{title} has bins of {mine_text} in A, but of {theirs_text} in B. Bin both alike.")


def _step(labels: Sequence[Any]) -> dt.timedelta | None:
    """Of an axis that is evenly spaced. Two labels are too few to tell."""
    try:
        gaps = [abs(later - time) for time, later in pairwise(label for label in labels if label is not None)]
    except TypeError:  # Dates among times, or times with and without a zone.
        return None
    return min(gaps) if len(gaps) > 1 and max(gaps) <= _UNEVEN * min(gaps) else None


def _common_span(*axes: Sequence[Any]) -> list[NDArray[np.intp]]:
    """Beyond its own span a model says nothing, which is not the same as zero."""
    first = max(min(filter(None, keys), default="") for keys in axes)
    last = min(max(filter(None, keys), default="") for keys in axes)
    return [np.flatnonzero([key is None or first <= key <= last for key in keys]) for keys in axes]


def _ends(labels: Sequence[Any]) -> str:
    known = [label for label in labels if label is not None] or [None]
    return " to ".join(dict.fromkeys(short(label_text(label)) for label in (known[0], known[-1])))
