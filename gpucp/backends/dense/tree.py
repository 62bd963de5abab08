"""The MTTKRP of a dense array by a dimension tree. `routes.py` chooses the tree.

Factors, their Khatri-Rao products (*tables*) and partial results have a row for each component here. BLAS is quickest
that way round, and each component's part of a partial result is then one block of memory.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from gpucp.backends.dense import routes
from gpucp.backends.dense.contraction import ArrayDevice, Contractions, threads_for
from gpucp.backends.dense.routes import Group
from gpucp.backends.protocols import Array, Factors
from gpucp.tensor import DenseData


class DimensionTree:
    """For factors of any rank. A result depends on its arguments and on `turn` alone, never on what was kept."""

    def __init__(self, device: ArrayDevice, data: DenseData, precision: np.dtype[Any], room: int) -> None:
        self._device, self._xp, self._precision, self._room = device, device.xp, precision, room
        self._modes, stored = data.modes, data.array.transpose(data.modes)
        self._places = tuple(map(data.modes.index, range(data.ndim)))
        self._shape, self._passes = tuple(stored.shape), Contractions(device, stored, precision)
        self._buffer = self._xp.empty(0, precision)
        self._kept: tuple[Group, Array, Array] | None = None  # With its table and its partial result.

    def sweep(self, factors: Factors, modes: Sequence[int], turn: int) -> Iterator[Array]:
        places, rank = tuple(self._places[mode] for mode in modes), factors[0].shape[1]
        if len(places) == 1:  # As in a first sweep, which comes after the start's objective and can share its pass.
            groups = routes.schedule(self._shape, self._places, rank, self._room).of(0)[modes[0] :]
        else:
            groups = routes.schedule(self._shape, places, rank, self._room).of(turn)
        last = None
        for place, group in zip(places, groups, strict=False):
            rows = [factors[mode].T for mode in self._modes]
            if group.columns < rank:
                yield self._xp.concatenate([self._in_part(group, own, place) for own in _split(rows, group)], axis=1)
            else:
                result = self._kept[2] if self._kept and group == last else self._partial_result(group, rows)
                yield self._finished(group, result, rows, place)
            last = group

    def line_polynomial(self, factors: Factors, blocks: Factors) -> Array:
        """The polynomials of the modes are multiplied in one at a time, each as its mode is summed over."""
        group, xp = routes.line_group(self._shape, factors[0].shape[1], self._room), self._xp
        lines = [xp.stack([factors[mode].T, blocks[mode].T], axis=2) for mode in self._modes]
        total = xp.zeros(len(factors) + 1)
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

    def _partial_result(self, group: Group, rows: Factors) -> Array:
        table = self._table(rows[group.first : group.last])
        if (kept := self._kept) and kept[0] == group and (kept[1] == table).all():
            return kept[2]
        del kept
        result = self._contracted(group, table)
        self._kept = group, table, result
        return result

    def _in_part(self, group: Group, rows: Factors, place: int) -> Array:
        return self._finished(group, self._contracted(group, self._table(rows[group.first : group.last])), rows, place)

    def _contracted(self, group: Group, table: Array) -> Array:
        self._kept, shape = None, (len(table), group.before, group.after)
        if len(self._buffer) < (size := math.prod(shape)):
            self._buffer = None  # Its memory is free before the next is taken.
            self._buffer = self._xp.empty(size, self._precision)
        result = self._buffer[:size].reshape(shape)
        self._passes.contract(group, table, result)
        return result

    def _finished(self, group: Group, result: Array, rows: Factors, place: int) -> Array:
        """From a partial result to the MTTKRP of one of its modes."""
        others = [n for n in range(len(rows)) if not group.holds(n)]
        sides = [rows[n] for n in others if n < place], [rows[n] for n in others if n > place]
        before, after = (self._table(side) if side else None for side in sides)
        out = self._xp.empty((self._shape[place], len(result)), self._precision)

        def finish(own: slice) -> None:
            sums = result[own]
            if after is not None:
                sums = sums.reshape(len(sums), -1, after.shape[1]) @ after[own, :, None]
            if before is not None:
                sums = before[own, None] @ sums.reshape(len(sums), before.shape[1], -1)
            out[:, own] = sums.reshape(len(sums), -1).T

        parts = min(threads_for(result.size, self._passes.threads), len(result))
        cuts = [len(result) * part // parts for part in range(parts + 1)]
        self._device.in_parallel(finish, [slice(*ends) for ends in pairwise(cuts)], parts)
        return out

    def _table(self, rows: Factors) -> Array:
        """A new array."""
        table = rows[0].astype(self._precision, order="C")
        for other in rows[1:]:
            table = (table[:, :, None] * other.astype(self._precision, order="C")[:, None]).reshape(len(table), -1)
        return table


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
