"""The buffers and launches of the line polynomial."""

import numpy as np

from gpucp.backends.cpu.layout import Array, Side
from gpucp.backends.cpu.line_polynomial import SCRATCH_BLOCKS
from gpucp.backends.cpu.workspace import Workspace


class LinePass:
    """It traverses the group with the most modes, so that the wide rows that each nonzero gathers are the narrowest."""

    def __init__(self, work: Workspace) -> None:
        self._work, layout = work, work.layout
        self._side = max(reversed(layout.sides), key=lambda side: len(side.modes))
        others = [side for side in layout.sides if side is not self._side]
        self._coo, self._offset, self._coords = self._side.coo, 0, np.empty((0, 1), np.uint32)
        if len(others) == 1:
            self._offset, self._coords = self._tuples(others[0])
        elif any(other.table for other in others):
            columns = zip(self._coo.others.T, map(self._tuples, others), strict=True)
            gathered = np.hstack([coords[rows - first] for rows, (first, coords) in columns])
            self._coo = self._coo._replace(others=gathered)
        order = len(layout.shape)
        self._table = work.zeros(len(self._coords), (order - len(self._side.modes) + 1) * work.width)
        self._scratch = work.zeros(layout.plan.parts, SCRATCH_BLOCKS, layout.plan.batch * (order + 1) * work.width)

    def coefficients(self, tangents: Array) -> Array:
        """At the factors in the workspace's pool."""
        work, totals = self._work, np.zeros((self._work.layout.plan.parts, len(self._work.layout.shape) + 1))
        fill, kernel = work.code.polynomial
        work.by_rows(fill, len(self._coords), self._coords, work.pool, tangents, self._table)
        arguments = self._side.values, work.pool, tangents, self._table, self._offset, self._scratch, totals
        work.by_parts(kernel, self._coo, *arguments)
        coefficients: Array = totals.sum(axis=0)
        return coefficients

    def _tuples(self, side: Side) -> tuple[int, Array]:
        """The group's first row in the pool, and the factor rows behind each of its rows."""
        if side.table:
            return side.table.offset, side.table.coords
        first, last = self._work.layout.offsets[side.modes[0] :][:2]
        return first, np.arange(first, last, dtype=np.uint32)[:, None]
