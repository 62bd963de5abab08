"""The device copy of a tensor on the CPU.

- The **pool** is one aligned matrix: the padded rows of all factors, then a Khatri-Rao **table** for each group of
  several modes (`grouping.py`). Kernels see only row numbers in the pool, so no kernel depends on the order.
- Each group has a **sorted copy** of the nonzeros, in such an order that those with the same tuple of the group follow
  one another. It is cut into **batches** of equal length, which threads share evenly, and a **segment** is a run
  inside a batch with one tuple. If the rows that a pass gathers overflow the cache, it takes them block by block.
- Threads never write to the same row. Each has a **slot** for every output row that it touches, and slots are
  added in a fixed order. A short mode thus gets a private copy per thread, and a long one hardly any extra rows.
"""

from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.cpu.chunked import PIECE, over_each, over_pieces, row_counts, stable_order
from gpucp.backends.cpu.grouping import Group, group_modes
from gpucp.backends.cpu.rows import OVERRUN, ROWS_AHEAD
from gpucp.base import InputError, shape_text
from gpucp.tensor import SparseTensor

Array: TypeAlias = NDArray[Any]

LONGEST_BATCH = 256
MOST_ITEMS = 2**32 - 2**10  # Places and pool rows are stored in 32 bits, without a sign. All offsets have 64.
_NEAR_BLOCKS = 16  # Prefetching a shorter table costs more than it saves.
_SHORTEST_SEGMENT = 12  # Blocking stops where it would leave fewer nonzeros per segment, on average.


class Plan(NamedTuple):
    """All that a layout depends on, besides the tensor."""

    precision: str
    parts: int
    batch: int
    block_rows: int  # Gathered rows that stay in cache.
    table_rows: int  # The most that all tables may hold.


class SortedCoo(NamedTuple):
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
    """What a group of several modes needs besides its sorted copy."""

    offset: int  # Its first row in the pool.
    coords: Array  # Per tuple, its pool row in each mode.
    targets: Targets  # From segments to tuples,
    outputs: Outputs  # and from those to modes,
    cuts: Array  # with this first tuple for each part.


@dataclass(frozen=True, eq=False)
class Side:
    """The tensor as one group sees it."""

    modes: tuple[int, ...]
    coo: SortedCoo
    values: Array
    places: Array  # Per nonzero, its position in the lead's sorted copy. Empty for the lead.
    outputs: Outputs
    table: Table | None


class Layout:
    """`sides[0]` is the lead: what is computed per nonzero for all modes is computed on its sorted copy."""

    def __init__(self, tensor: SparseTensor, plan: Plan) -> None:
        if tensor.nnz > MOST_ITEMS or sum(tensor.shape) + plan.table_rows > MOST_ITEMS:
            raise InputError(
                f"A process on the CPU takes fewer than 2^32 nonzeros and indices, but has {tensor.nnz:,} nonzeros of "
                f"shape {shape_text(tensor.shape)}. Spread the fit over more processes (--mpi)."
            )
        self.plan, self.shape, self.nnz = plan, tensor.shape, tensor.nnz
        self.offsets = list(accumulate(tensor.shape, initial=0))
        # The smallest group has the longest segments.
        groups = sorted(group_modes(tensor, plan.table_rows, plan.parts), key=lambda group: group.size)
        self.pool_rows = self.offsets[-1]
        self._first_rows: dict[tuple[int, ...], int] = {}
        for group in groups:
            self._first_rows[group.modes] = self.offsets[group.modes[0]] if group.tuples is None else self.pool_rows
            self.pool_rows += 0 if group.tuples is None else group.size
        self.sides: list[Side] = []
        lead_places = np.empty(tensor.nnz, np.uint32)
        for group in groups:
            self.sides.append(self._side(tensor, group, [other for other in groups if other is not group], lead_places))

    def side_of(self, mode: int) -> Side:
        return next(side for side in self.sides if mode in side.modes)

    def _pool_rows(self, group: Group, ids: Array) -> Array:
        rows: Array = group.coordinates(ids) + np.array([self.offsets[mode] for mode in group.modes])
        return rows.astype(np.uint32)

    def _side(self, tensor: SparseTensor, group: Group, others: list[Group], lead_places: Array) -> Side:
        batch, order = self.plan.batch, _visiting_order(group, others[-1], self.plan)
        batches = -(-self.nnz // batch)
        length = batches * batch + max(OVERRUN, ROWS_AHEAD)  # No segment includes the padding.
        values, places = np.zeros(length, self.plan.precision), np.zeros(length if self.sides else 0, np.uint32)
        gathered = np.empty((length, len(others)), np.uint32)
        gathered[self.nnz :] = [self._first_rows[other.modes] for other in others]

        def copy(piece: slice) -> Any:
            """Its nonzeros, into the order of the sorted copy. Returns the places at which a segment starts."""
            chosen, own = order[piece], np.arange(piece.start, piece.stop, dtype=np.uint32)
            values[piece] = tensor.values[chosen]
            if self.sides:
                places[piece] = lead_places[chosen]
            else:
                lead_places[chosen] = own
            for column, other in enumerate(others):
                gathered[piece, column] = other.ids[chosen].astype(np.uint32) + self._first_rows[other.modes]
            ids = group.ids[chosen]
            opens = np.append(ids[0] != group.ids[order[piece.start - 1]], ids[1:] != ids[:-1])
            opens[-piece.start % batch :: batch] = True
            return np.flatnonzero(opens) + piece.start

        starts = np.concatenate(over_pieces(copy, self.nnz, self.plan.parts))
        segment_ids = group.ids[order[starts]]
        coo = SortedCoo(
            batch=batch,
            cuts=np.linspace(0, batches, self.plan.parts + 1).astype(np.int64),
            others=gathered,
            far=sum(other.size > _NEAR_BLOCKS * self.plan.block_rows for other in others),
            first_segments=np.searchsorted(starts, np.arange(batches + 1) * batch),
            ends=(np.append(starts[1:], self.nnz) - starts // batch * batch).astype(np.uint16),
            own=self._pool_rows(group, segment_ids),
        )
        cuts = coo.first_segments[coo.cuts]
        table = None if group.tuples is None else self._table(group, segment_ids, cuts)
        return Side(group.modes, coo, values, places, self._outputs(group.modes, coo.own, cuts), table)

    def _table(self, group: Group, segment_ids: Array, cuts: Array) -> Table:
        slots, bounds, ids = _assign_slots(segment_ids, cuts)
        targets = Targets(np.empty((1, len(slots), 0), np.uint32), slots[None], bounds[None])
        even_cuts = np.linspace(0, len(ids), len(cuts)).astype(np.int64)
        outputs = self._outputs(group.modes, self._pool_rows(group, ids), even_cuts)
        coords = self._pool_rows(group, np.arange(group.size))
        return Table(self._first_rows[group.modes], coords, targets, outputs, even_cuts)

    def _outputs(self, modes: tuple[int, ...], coords: Array, cuts: Array) -> Outputs:
        all_slots, all_bounds, sources, used = [], [], [], 0
        for column, mode in enumerate(modes):
            slots, bounds, rows = _assign_slots(coords[:, column] - self.offsets[mode], cuts)
            starts = np.append(0, np.bincount(rows, minlength=self.shape[mode]).cumsum())
            sources.append(Sources(starts, (np.argsort(rows, kind="stable") + used).astype(np.uint32)))
            all_slots.append(slots + used)
            all_bounds.append(bounds + used)
            used += len(rows)
        multipliers = np.ascontiguousarray([np.delete(coords, column, axis=1) for column in range(len(modes))])
        return Outputs(Targets(multipliers, np.stack(all_slots), np.stack(all_bounds)), sources)


def _assign_slots(rows: Array, cuts: Array) -> tuple[Array, Array, Array]:
    """Each item's slot, each part's first slot, and each slot's row, for items that write to `rows`."""
    parts = np.split(rows, cuts[1:-1])
    threads = len(parts) if len(rows) > PIECE else 1
    touched, numbers = zip(*over_each(partial(np.unique, return_inverse=True), parts, threads), strict=True)
    bounds = np.cumsum([0, *map(len, touched)])
    slots = np.concatenate([(own + first).astype(np.uint32) for own, first in zip(numbers, bounds, strict=False)])
    return slots, bounds, np.concatenate(touched).astype(np.int64)


def block_count(group: Group, largest_other: Group, plan: Plan) -> int:
    return min(-(-largest_other.size // plan.block_rows), len(group.ids) // (group.size * _SHORTEST_SEGMENT))


def _visiting_order(group: Group, largest_other: Group, plan: Plan) -> Array:
    nnz, blocks = len(group.ids), block_count(group, largest_other, plan)
    if blocks <= 1:
        return stable_order(group.ids.__getitem__, nnz, group.size, plan.parts)
    firsts = np.arange(group.size)  # Each tuple's key in the first block.
    if group.size > largest_other.size:
        # Give each thread its own range of rows first, or every thread would need slots for all of them.
        counts = row_counts(group.ids, group.size, plan.parts)
        firsts += (counts.cumsum() - counts) * plan.parts // nnz * blocks * group.size
    height = -(-largest_other.size // blocks)

    def keys(piece: slice) -> Array:
        own: Array = firsts[group.ids[piece]] + (largest_other.ids[piece] // height).astype(np.int64) * group.size
        return own

    return stable_order(keys, nnz, int(firsts.max()) + blocks * group.size, plan.parts)
