"""Choosing which modes to treat as one.

In event data few distinct tuples occur across some modes: a million trips have only a few thousand (day, hour)
pairs. One Khatri-Rao row per tuple then replaces a row per mode at every nonzero, and the result is exact.
"""

from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.cpu.chunked import filled, over_pieces, sorted_keys
from gpucp.tensor import SparseTensor

_SAMPLE = 100_000  # Nonzeros on which candidate pairs are ranked.
# ALS shares a pass between modes of a group only when they follow one another.
_GAP_PENALTY = 4


@dataclass(frozen=True, eq=False)
class Group:
    modes: tuple[int, ...]
    ids: NDArray[Any]  # For each nonzero, its tuple's number. For a single mode that is the index itself.
    tuples: NDArray[Any] | None  # (size, len(modes)); None for a single mode.
    size: int

    def coordinates(self, ids: NDArray[Any]) -> NDArray[Any]:
        return ids[:, None] if self.tuples is None else self.tuples[ids]


def group_modes(tensor: SparseTensor, table_rows: int, threads: int = 1) -> list[Group]:
    """Merge the pair with the fewest tuples, again and again, while all tables fit in `table_rows` rows."""
    groups = [Group((mode,), tensor.indices[:, mode], None, size) for mode, size in enumerate(tensor.shape)]
    sample = np.random.default_rng(0).integers(tensor.nnz, size=_SAMPLE) if tensor.nnz > _SAMPLE else slice(None)
    while len(groups) > 2 and table_rows > 0:
        pair = min(combinations(groups, 2), key=lambda pair: _cost(pair[0], pair[1], sample))
        rest = [group for group in groups if all(group is not chosen for chosen in pair)]
        merged = _merge(*pair, table_rows - sum(group.size for group in rest if group.tuples is not None), threads)
        if merged is None:
            break
        groups = sorted([*rest, merged], key=lambda group: min(group.modes))
    return groups


def _pair_keys(first: Group, second: Group, nonzeros: Any) -> NDArray[np.int64]:
    keys: NDArray[np.int64] = first.ids[nonzeros].astype(np.int64)
    keys *= second.size
    keys += second.ids[nonzeros]
    return keys


def _distinct(keys: NDArray[np.int64], threads: int = 1) -> NDArray[np.int64]:
    ordered = sorted_keys(keys, threads)
    return ordered.compress(np.append(True, ordered[1:] != ordered[:-1]))


def _cost(first: Group, second: Group, sample: Any) -> int:
    modes = first.modes + second.modes
    adjacent = max(modes) - min(modes) < len(modes)
    return len(_distinct(_pair_keys(first, second, sample))) * (1 if adjacent else _GAP_PENALTY)


def _merge(first: Group, second: Group, room: int, threads: int) -> Group | None:
    keys, nnz = partial(_pair_keys, first, second), len(first.ids)
    lookup = np.zeros(first.size * second.size, np.int32) if first.size * second.size <= 2 * nnz else None
    if lookup is None:
        occurring = _distinct(np.concatenate(over_pieces(lambda piece: _distinct(keys(piece)), nnz, threads)), threads)
    else:
        over_pieces(lambda piece: lookup.__setitem__(keys(piece), 1), nnz, threads)
        occurring = np.flatnonzero(lookup)
        lookup[occurring] = np.arange(len(occurring))
    if len(occurring) > room:
        return None
    number = occurring.searchsorted if lookup is None else lookup.take
    ids = filled(lambda piece: number(keys(piece)), nnz, np.int32, threads)
    first_ids, second_ids = np.divmod(occurring, second.size)
    tuples = np.hstack([first.coordinates(first_ids), second.coordinates(second_ids)])
    return Group(first.modes + second.modes, ids, tuples, len(occurring))
