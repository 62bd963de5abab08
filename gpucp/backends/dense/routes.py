"""Which partial results the MTTKRPs of a dense array share: the shape of its dimension tree.

One pass over the array contracts a *group* of modes that are neighbours in memory. What is left serves every other
mode, until a factor of the group changes. In ALS that can be in the next sweep (Ma and Solomonik's multi-sweep tree),
so at order 3, two sweeps take three passes where separate MTTKRPs would take six.

Modes are numbered here by their place in memory.
"""

import math
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

_MEMORY_SHARE = 0.36  # Of the array's bytes, for the partial result and its table,
_LEAST_BYTES, _MOST_BYTES = 2**22, 2**31  # within these bounds.

# Nanoseconds of one core. Only their ratios decide.
_PER_CELL, _PER_PRODUCT, _PER_PASS, _PER_SLICE = 0.5, 0.04, 2e4, 100.0
_PER_ENTRY_WRITTEN, _PER_ENTRY_READ = 0.8, 0.4
_SHORT_SIDE = 12  # A product whose matrices are this narrow runs at half speed.


class Group(NamedTuple):
    """The array is seen as (before, depth, after), and the modes from `first` up to `last` make the middle."""

    first: int
    last: int
    before: int
    depth: int
    after: int
    columns: int  # Components at a time. With fewer than all, memory is too short to keep the result.

    def holds(self, mode: int) -> bool:
        return self.first <= mode < self.last

    @property
    def entries(self) -> int:
        """For one component: of the result, and of two tables, since a new one is compared with the last."""
        return 2 * self.depth + self.before * self.after


class Schedule(NamedTuple):
    """The group of each mode, for each of a cycle of sweeps."""

    sweeps: tuple[tuple[Group, ...], ...]
    repeats_from: int

    def of(self, turn: int) -> tuple[Group, ...]:
        lead = self.repeats_from
        return self.sweeps[turn if turn < lead else lead + (turn - lead) % (len(self.sweeps) - lead)]


def room_for(array_bytes: int, precision_bytes: int) -> int:
    """The numbers that a pass may keep."""
    return int(min(max(_MEMORY_SHARE * array_bytes, _LEAST_BYTES), _MOST_BYTES)) // precision_bytes


@lru_cache(maxsize=256)
def schedule(shape: tuple[int, ...], modes: tuple[int, ...], rank: int, room: int) -> Schedule:
    """For sweeps that update `modes` in turn. Each pass takes the group that costs least for each MTTKRP it serves."""
    groups = [_group(shape, *ends, rank, room) for ends in _ends(len(shape))]

    def best(at: int) -> Group:
        coming = modes[at:] + modes[:at]

        def cost(group: Group) -> float:
            served = next((n for n, mode in enumerate(coming) if group.holds(mode)), len(coming))
            return _cost(group, rank) / (served if group.columns == rank else 1)

        return min((group for group in groups if not group.holds(modes[at])), key=cost)

    sweeps: list[tuple[Group, ...]] = []
    kept = None
    while True:
        sweep = []
        for at, mode in enumerate(modes):
            kept = best(at) if kept is None or kept.holds(mode) or kept.columns < rank else kept
            sweep.append(kept)
        if tuple(sweep) in sweeps:
            return Schedule(tuple(sweeps), sweeps.index(tuple(sweep)))
        sweeps.append(tuple(sweep))


@lru_cache(maxsize=256)
def line_group(shape: tuple[int, ...], rank: int, room: int) -> Group:
    """For a line's polynomial, where each component has a column for each power that its group can give."""

    def cost(group: Group) -> float:
        powers = group.last - group.first + 1
        return _cost(group._replace(columns=powers * group.columns), powers * rank)

    return min(
        (_group(shape, first, last, rank, room, last - first + 1) for first, last in _ends(len(shape))), key=cost
    )


def _ends(order: int) -> list[tuple[int, int]]:
    return [(first, last) for first, last in combinations(range(order + 1), 2) if last - first < order]


def _group(shape: tuple[int, ...], first: int, last: int, rank: int, room: int, powers: int = 1) -> Group:
    group = Group(first, last, math.prod(shape[:first]), math.prod(shape[first:last]), math.prod(shape[last:]), rank)
    if group.entries <= 3 * sum(shape):  # No more than the solver's own copies of the factors.
        return group
    pieces = -(-rank // max(1, room // (powers * group.entries)))
    return group._replace(columns=-(-rank // pieces))


def _cost(group: Group, rank: int) -> float:
    pieces, cells = -(-rank // group.columns), group.before * group.depth * group.after
    per_pass, per_cell = _PER_PASS, pieces * _PER_CELL + rank * _PER_PRODUCT
    if group.before > 1 and group.after > 1:  # A product for each slice.
        per_pass, per_cell = per_pass + group.before * _PER_SLICE, per_cell * (1 + _SHORT_SIDE / group.after)
    entries = group.depth * _PER_ENTRY_WRITTEN + group.before * group.after * (_PER_ENTRY_WRITTEN + 2 * _PER_ENTRY_READ)
    return pieces * per_pass + cells * per_cell + rank * entries
