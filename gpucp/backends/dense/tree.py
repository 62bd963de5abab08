"""The MTTKRP of a dense array by a dimension tree. `routes.py` chooses the tree.

Factors, their Khatri-Rao products (*tables*) and partial results have a row for each component here. BLAS is quickest
that way round, and each component's part of a partial result is then one block of memory.
"""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from gpucp.backends.dense import routes
from gpucp.backends.dense.contraction import ArrayDevice, Contractions, threads_for
from gpucp.backends.dense.routes import Group
from gpucp.backends.protocols import Array, Factors
from gpucp.tensor import DenseData


class _Kept(NamedTuple):
    group: Group
    table: Array
    result: Array


class DimensionTree:
    """For factors of any rank. A result depends on its arguments and on `turn` alone, never on what was kept."""

    def __init__(self, device: ArrayDevice, data: DenseData, precision: np.dtype[Any], room: int) -> None:
        self._device, self._xp, self._precision, self._room = device, device.xp, precision, room
        self._modes, stored = data.modes, data.array.transpose(data.modes)
        self._places = tuple(map(data.modes.index, range(data.ndim)))
        self._shape, self._passes = tuple(stored.shape), Contractions(device, stored, precision)
        self._buffer: Array = None
        self._kept: _Kept | None = None

    def sweep(self, factors: Factors, modes: Sequence[int], turn: int) -> Iterator[Array]:
        places, rank = tuple([self._places[mode] for mode in modes]), factors[0].shape[1]
        if len(places) == 1:  # As in a first sweep, which comes after the start's objective and can share its pass.
            groups = routes.schedule(self._shape, self._places, rank, self._room).of(0)[modes[0] :]
        else:
            groups = routes.schedule(self._shape, places, rank, self._room).of(turn)
        rows, last = [self._rows(factors[mode]) for mode in self._modes], None
        for mode, place, group in zip(modes, places, groups, strict=False):
            if group is not last:
                self._make_room(group)
            if group.columns < rank:
                yield self._xp.concatenate([self._in_part(group, own, place) for own in _split(rows, group)], axis=1)
            else:
                yield self._finished(group, self._partial_result(group, rows, group is last), rows, place)
            rows[place], last = self._rows(factors[mode]), group

    def line_polynomial(self, factors: Factors, blocks: Factors) -> Array:
        """The polynomials of the modes are multiplied in one at a time, each as its mode is summed over."""
        group, xp = routes.line_group(self._shape, factors[0].shape[1], self._room), self._xp
        lines = [
            xp.concatenate([factors[mode].T[..., None], blocks[mode].T[..., None]], axis=2) for mode in self._modes
        ]
        total, self._kept = xp.zeros(len(factors) + 1), None
        self._make_room(group)
        for own in _split([line.astype(self._precision, copy=False) for line in lines], group):
            tables = reduce(
                partial(_times_line, xp), own[group.first + 1 : group.last], own[group.first].transpose(0, 2, 1)
            )
            terms = self._contracted(group, xp.ascontiguousarray(tables).reshape(-1, group.depth))
            count, powers = tables.shape[:2]
            for line in reversed(own[: group.first] + own[group.last :]):
                both = terms.reshape(count, -1, line.shape[1]) @ line.astype(terms.dtype, copy=False)
                both = both.reshape(count, powers, -1, 2)
                terms = xp.zeros((count, powers := powers + 1, both.shape[2]))
                terms[:, :-1] = both[..., 0]
                terms[:, 1:] += both[..., 1]
            total += terms.sum(axis=(0, 2))
        return total

    def _make_room(self, group: Group) -> None:
        """One group's large table and another's large result are never held together."""
        if self._kept and self._kept.group != group:
            self._kept = None
        if not self._kept and group.depth > group.before * group.after:
            self._buffer = None

    def _partial_result(self, group: Group, rows: Factors, unchanged: bool) -> Array:
        if not (unchanged and self._kept):
            table = _table(rows[group.first : group.last])
            if not (self._kept and (self._kept.table == table).all()):
                self._kept = _Kept(group, table, self._contracted(group, table))
        return self._kept.result

    def _in_part(self, group: Group, rows: Factors, place: int) -> Array:
        return self._finished(group, self._contracted(group, _table(rows[group.first : group.last])), rows, place)

    def _contracted(self, group: Group, table: Array) -> Array:
        """Into a buffer, since the system takes long to supply new memory."""
        self._kept, size = None, len(table) * group.before * group.after
        if self._buffer is None or len(self._buffer) < size:
            self._buffer = None  # Its memory is free before the next is taken.
            self._buffer = self._xp.empty(size, self._precision)
        result = self._buffer[:size].reshape(len(table), group.before, group.after)
        self._passes.contract(group, table, result)
        return result

    def _finished(self, group: Group, result: Array, rows: Factors, place: int) -> Array:
        """From a partial result to the MTTKRP of one of its modes."""
        others = [*rows[: group.first], *rows[group.last :]]
        at = place if place < group.first else place - (group.last - group.first)
        arrays = result, _table(others[:at]), _table(others[at + 1 :])
        if (parts := threads_for(result.size, min(self._passes.threads, len(result)))) == 1:
            return _summed_out(*arrays).T.copy()
        cuts = [slice(len(result) * part // parts, len(result) * (part + 1) // parts) for part in range(parts)]
        tasks = [[None if array is None else array[own] for array in arrays] for own in cuts]
        return self._xp.concatenate(self._device.in_parallel(lambda own: _summed_out(*own), tasks, parts)).T.copy()

    def _rows(self, factor: Array) -> Array:
        """A copy, which a kept table may be."""
        return factor.T.astype(self._precision, order="C")


def _table(rows: Factors) -> Array:
    """None for no modes."""
    table: Array = rows[0] if rows else None
    for other in rows[1:]:
        table = (table[:, :, None] * other[:, None]).reshape(len(other), -1)
    return table


def _summed_out(sums: Array, before: Array, after: Array) -> Array:
    """Each component's sums, times its row of the table of the modes on either side."""
    if after is not None:
        sums = sums.reshape(len(sums), -1, after.shape[1]) @ after[:, :, None]
    if before is not None:
        sums = before[:, None] @ sums.reshape(len(sums), before.shape[1], -1)
    return sums.reshape(len(sums), -1)


def _split(rows: Factors, group: Group) -> Iterator[list[Array]]:
    return ([own[first : first + group.columns] for own in rows] for first in range(0, len(rows[0]), group.columns))


def _times_line(xp: Any, tables: Array, line: Array) -> Array:
    """From a table's coefficients, as (component, power, tuple), to those of its product with one more mode's line."""
    count, powers, depth = tables.shape
    longer = xp.zeros((count, powers + 1, depth, line.shape[1]), tables.dtype)
    for power in range(powers):
        for degree in (0, 1):
            longer[:, power + degree] += tables[:, power, :, None] * line[:, None, :, degree]
    return longer.reshape(count, powers + 1, -1)
