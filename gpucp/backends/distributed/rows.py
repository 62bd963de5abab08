"""The problems of a factor's rows, across processes."""

from typing import NamedTuple

import numpy as np

from gpucp.backends.distributed.slabs import Slabs
from gpucp.backends.protocols import Array, Kernels, RowProblems


class SummedRowProblems:
    """Of a mode whose rows have nonzeros in any slab."""

    def __init__(self, slabs: Slabs, local: RowProblems) -> None:
        self._slabs, self._local = slabs, local

    def evaluate(self, rows: Array, points: Array) -> tuple[Array, Array]:
        log_ratios, phi = map(self._slabs.summed, self._local.evaluate(rows, points))
        return log_ratios, phi

    def hessians(self, rows: Array, points: Array) -> Array:
        return self._slabs.summed(self._local.hessians(rows, points))


class SplitRowProblems:
    """Of the split mode, where each row has one owner."""

    def __init__(self, slabs: Slabs, local: RowProblems) -> None:
        self._slabs, self._local = slabs, local

    def evaluate(self, rows: Array, points: Array) -> tuple[Array, Array]:
        places, *own = self._own(rows, points)
        log_ratios, phi = (self._slabs.scattered(places, sums, len(rows)) for sums in self._local.evaluate(*own))
        return log_ratios, phi

    def hessians(self, rows: Array, points: Array) -> "OwnHessians":
        places, *own = self._own(rows, points)
        return OwnHessians(self._slabs, places, self._local.hessians(*own), len(rows))

    def _own(self, rows: Array, points: Array) -> tuple[Array, Array, Array]:
        places = self._slabs.own_places(rows)
        return places, rows[places] - self._slabs.tensor.rows.start, points[places]


class OwnHessians(NamedTuple):
    """R² numbers a row stay with its owner, which solves that row's system too. Only R a row are sent."""

    slabs: Slabs
    places: Array
    matrices: Array
    rows: int

    def diagonal(self, *axes: int) -> Array:
        return self.slabs.scattered(self.places, self.matrices.diagonal(*axes), self.rows)

    def solve(self, local: Kernels, *system: Array) -> tuple[Array, Array]:
        slabs, places, matrices, rows = self
        solutions, failed = local.solve_rows(matrices, *(array[places] for array in system))
        return slabs.scattered(places, solutions, rows), slabs.scattered(places, failed.astype(np.int32), rows) > 0
