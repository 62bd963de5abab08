"""The resident form of a tensor on the CPU.

- The **pool** is one aligned matrix: the padded rows of all factors, then a Khatri-Rao **table** for each group of
  several modes (`grouping.py`). Kernels see only row numbers in the pool, so no kernel depends on the order.
- Each group has a **walk**: a copy of the nonzeros, sorted so that those with the same tuple of the group follow
  one another. It is cut into **batches** of equal length, which threads share evenly, and a **segment** is a run
  inside a batch with one tuple. If the rows that a walk gathers overflow the cache, it takes them block by block.
- Threads never write to the same row. Each has a **slot** for every output row that it touches, and slots are
  added in a fixed order. A short mode thus gets a private copy per thread, and a long one hardly any extra rows.
"""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.cpu.grouping import Group, group_modes
from gpucp.backends.cpu.rows import OVERRUN, ROWS_AHEAD
from gpucp.tensor import SparseTensor

Array: TypeAlias = NDArray[Any]

LONGEST_BATCH = 256
_PIECE = 2**16
_NEAR_BLOCKS = 16  # Prefetching a shorter table costs more than it saves.
_SHORTEST_SEGMENT = 12  # Blocking stops where it would leave fewer nonzeros per segment, on average.


class Plan(NamedTuple):
    """All that a layout depends on, besides the tensor."""

    precision: str
    parts: int
    batch: int
    block_rows: int  # Gathered rows that stay in cache.
    table_rows: int  # The most that all tables may hold.


class Walk(NamedTuple):
    batch: int
    cuts: Array  # The first batch of each part, and the end.
    others: Array  # Per nonzero, its pool row in each other group. The last batch is padded.
    far: int  # How many of those groups, the last ones, have too many rows for the caches.
    first_segments: Array  # Per batch.
    ends: Array  # Per segment, where it stops inside the batch.
    own: Array  # Per segment, its pool row in each of the group's modes.


class Targets(NamedTuple):
    """Where each segment's sum goes. A target is one mode, or the tuples of the group."""

    coords: Array  # Per target and segment, the pool rows that multiply the sum.
    slots: Array  # Per target and segment.
    bounds: Array  # Per target, the first slot of each part, and the end.

    def only(self, target: int) -> "Targets":
        chosen = slice(target, target + 1)
        return Targets(self.coords[chosen], self.slots[chosen], self.bounds[chosen])


class Sources(NamedTuple):
    """The slots of each output row, in compressed-row form."""

    starts: Array
    slots: Array


@dataclass(frozen=True, eq=False)
class Outputs:
    """The way from a list of segments or tuples to the result of each mode of a group."""

    targets: Targets
    sources: list[Sources]


@dataclass(frozen=True, eq=False)
class Table:
    """What a group of several modes needs besides its walk."""

    offset: int  # Its first row in the pool.
    coords: Array  # Per tuple, its pool row in each mode.
    targets: Targets  # From segments to tuples,
    outputs: Outputs  # and from those to modes,
    cuts: Array  # with this first tuple for each part.


@dataclass(frozen=True, eq=False)
class Side:
    """The tensor as one group sees it."""

    modes: tuple[int, ...]
    walk: Walk
    values: Array
    places: Array  # Per nonzero, its position in the lead's walk. Empty for the lead.
    outputs: Outputs
    table: Table | None


class Layout:
    """`sides[0]` is the lead: what is computed per nonzero for all modes is computed on its walk."""

    def __init__(self, tensor: SparseTensor, plan: Plan) -> None:
        self.plan, self.shape, self.nnz = plan, tensor.shape, tensor.nnz
        self.offsets = list(accumulate(tensor.shape, initial=0))
        # The smallest group has the longest segments.
        groups = sorted(group_modes(tensor, plan.table_rows), key=lambda group: group.size)
        self.pool_rows = self.offsets[-1]
        self._first_rows: dict[tuple[int, ...], int] = {}
        for group in groups:
            self._first_rows[group.modes] = self.offsets[group.modes[0]] if group.tuples is None else self.pool_rows
            self.pool_rows += 0 if group.tuples is None else group.size
        self.sides: list[Side] = []
        lead_places = np.empty(tensor.nnz, np.uint32)
        for group in groups:
            others = [other for other in groups if other is not group]
            order = _visiting_order(group, others[-1], plan)
            if not self.sides:
                lead_places[order] = np.arange(tensor.nnz, dtype=np.uint32)
            places = self._padded(lead_places, order, np.uint32) if self.sides else np.empty(0, np.uint32)
            values = self._padded(tensor.values, order, plan.precision)
            self.sides.append(self._side(group, others, order, values, places))

    def side_of(self, mode: int) -> Side:
        return next(side for side in self.sides if mode in side.modes)

    def _padded(self, per_nonzero: Array, order: Array, dtype: Any) -> Array:
        """In the given order, and filled up past the last batch with zeros that no segment includes."""
        padded = np.zeros(-(-len(order) // self.plan.batch) * self.plan.batch + max(OVERRUN, ROWS_AHEAD), dtype)
        for first in range(0, len(order), _PIECE):  # A whole temporary copy would cost more in page faults than this.
            piece = order[first : first + _PIECE]
            padded[first : first + len(piece)] = per_nonzero[piece]
        return padded

    def _pool_rows(self, group: Group, ids: Array) -> Array:
        rows: Array = group.coordinates(ids) + np.array([self.offsets[mode] for mode in group.modes])
        return rows.astype(np.uint32)

    def _side(self, group: Group, others: list[Group], order: Array, values: Array, places: Array) -> Side:
        batch, ids = self.plan.batch, group.ids[order]
        batches = -(-len(ids) // batch)
        opens = np.append(True, ids[1:] != ids[:-1])
        opens[::batch] = True
        starts = np.flatnonzero(opens)
        gathered = np.empty((len(values), len(others)), np.uint32)
        for column, other in enumerate(others):
            gathered[:, column] = self._padded(other.ids, order, np.uint32) + self._first_rows[other.modes]
        walk = Walk(
            batch=batch,
            cuts=np.linspace(0, batches, self.plan.parts + 1).astype(np.int64),
            others=gathered,
            far=sum(other.size > _NEAR_BLOCKS * self.plan.block_rows for other in others),
            first_segments=np.searchsorted(starts, np.arange(batches + 1) * batch),
            ends=(np.append(starts[1:], len(ids)) - starts // batch * batch).astype(np.uint16),
            own=self._pool_rows(group, ids[starts]),
        )
        cuts = walk.first_segments[walk.cuts]
        table = None if group.tuples is None else self._table(group, ids[starts], cuts)
        return Side(group.modes, walk, values, places, self._outputs(group.modes, walk.own, cuts), table)

    def _table(self, group: Group, segment_ids: Array, cuts: Array) -> Table:
        slots, bounds, ids = _assign_slots(segment_ids, group.size, cuts)
        targets = Targets(np.empty((1, len(slots), 0), np.uint32), slots[None], bounds[None])
        even_cuts = np.linspace(0, len(ids), len(cuts)).astype(np.int64)
        outputs = self._outputs(group.modes, self._pool_rows(group, ids), even_cuts)
        coords = self._pool_rows(group, np.arange(group.size))
        return Table(self._first_rows[group.modes], coords, targets, outputs, even_cuts)

    def _outputs(self, modes: tuple[int, ...], coords: Array, cuts: Array) -> Outputs:
        all_slots, all_bounds, sources, used = [], [], [], 0
        for column, mode in enumerate(modes):
            slots, bounds, rows = _assign_slots(coords[:, column] - self.offsets[mode], self.shape[mode], cuts)
            starts = np.append(0, np.bincount(rows, minlength=self.shape[mode]).cumsum())
            sources.append(Sources(starts, (np.argsort(rows, kind="stable") + used).astype(np.uint32)))
            all_slots.append(slots + used)
            all_bounds.append(bounds + used)
            used += len(rows)
        multipliers = np.ascontiguousarray([np.delete(coords, column, axis=1) for column in range(len(modes))])
        return Outputs(Targets(multipliers, np.stack(all_slots), np.stack(all_bounds)), sources)


def _assign_slots(rows: Array, length: int, cuts: Array) -> tuple[Array, Array, Array]:
    """Each item's slot, each part's first slot, and each slot's row, for items that write to `rows`."""
    parts = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))
    keys, slots = np.unique(parts * length + rows, return_inverse=True)
    return slots.astype(np.uint32), np.searchsorted(keys, np.arange(len(cuts)) * length), keys % length


def _visiting_order(group: Group, largest_other: Group, plan: Plan) -> Array:
    nnz = len(group.ids)
    keys = group.ids.astype(np.int64)
    blocks = min(-(-largest_other.size // plan.block_rows), nnz // (group.size * _SHORTEST_SEGMENT))
    if blocks > 1:
        block = largest_other.ids // -(-largest_other.size // blocks)
        if group.size > largest_other.size:
            # Give each thread its own range of rows first, or every thread would need slots for all of them.
            counts = np.bincount(keys, minlength=group.size)
            block += ((counts.cumsum() - counts) * plan.parts // nnz * blocks).astype(block.dtype)[keys]
        keys += block.astype(np.int64) * group.size
    return stable_order(keys)


def stable_order(keys: Array) -> Array:
    """A stable argsort that uses up `keys`. NumPy sorts plain integers many times faster than it argsorts them."""
    bits = len(keys).bit_length()
    if int(keys.max()).bit_length() + bits > 63:
        return np.argsort(keys, kind="stable")
    keys <<= bits
    keys |= np.arange(len(keys))
    keys.sort()
    keys &= (1 << bits) - 1
    return keys
