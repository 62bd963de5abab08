"""A mode's subproblem across processes: by multiplicative updates, or row by row."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpucp.backends.distributed.slabs import Slabs
from gpucp.backends.protocols import Array, Kernels, RowProblems, Updates


class SplitUpdates:
    """Of the split mode. A row's Φ needs only its own slab, so a step sends no more than the KKT test's verdict."""

    def __init__(self, slabs: Slabs, local: Updates) -> None:
        self._slabs, self._local, self._mode = slabs, local, slabs.tensor.mode

    def run(self, steps: int, tolerance: float = 0.0, unit: float = 1.0) -> int:
        if not tolerance:
            return self._local.run(steps)
        for made in range(steps):
            updated = self._local.run(1, tolerance, unit) == 1
            if not self._slabs.anywhere(updated):
                return made
            if not updated:
                self._local.run(1)
        return steps

    def factor(self) -> Array:
        return self._slabs.whole(self._mode, self._local.factor())

    def phi(self) -> Array:
        return self._slabs.whole(self._mode, self._local.phi())

    def phi_at(self, factor: Array) -> Array:
        return self._slabs.whole(self._mode, self._local.phi_at(factor[self._slabs.tensor.rows]))


class SummedRowProblems:
    """Of a mode whose rows have nonzeros in any slab."""

    def __init__(self, slabs: Slabs, local: RowProblems) -> None:
        self._slabs, self._local = slabs, local

    def evaluate(self, rows: Array, points: Array) -> tuple[Array, Array]:
        log_ratios, phi = map(self._slabs.summed, self._local.evaluate(rows, points))
        return log_ratios, phi

    def hessians(self, rows: Array, points: Array) -> Array:
        return self._slabs.summed(self._local.hessians(rows, points))

    def grams(self, rows: Array) -> Array:
        return summed_grams(self._slabs, self._local.grams, rows)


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

    def grams(self, rows: Array) -> "OwnHessians":
        return own_grams(self._slabs, self._local.grams, rows)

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

    def gathered(self) -> Array:
        return self.slabs.scattered(self.places, self.matrices, self.rows)

    def solve(self, local: Kernels, *system: Array) -> tuple[Array, Array]:
        slabs, places, matrices, rows = self
        solutions, failed = local.solve_rows(matrices, *(array[places] for array in system))
        return slabs.scattered(places, solutions, rows), slabs.scattered(places, failed.astype(np.int32), rows) > 0


def summed_grams(slabs: Slabs, local: Callable[[Array], Array], rows: Array) -> Array:
    return slabs.summed(local(rows))


def own_grams(slabs: Slabs, local: Callable[[Array], Array], rows: Array) -> OwnHessians:
    places = slabs.own_places(rows)
    return OwnHessians(slabs, places, local(rows[places] - slabs.tensor.rows.start), len(rows))
