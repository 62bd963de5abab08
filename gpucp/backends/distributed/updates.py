"""Multiplicative updates across processes."""

from functools import partial
from typing import Any

from gpucp.backends.distributed.slabs import Slabs
from gpucp.backends.protocols import Array, Kernels, Updates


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


class SummedUpdates:
    """Of any other mode. Each step sums Φ, and every process makes the same update."""

    def __init__(self, slabs: Slabs, local: Updates, kernels: Kernels, factor: Array) -> None:
        self._slabs, self._local, self._kernels, self._factor = slabs, local, kernels, factor.copy()

    def run(self, steps: int, tolerance: float = 0.0, unit: float = 1.0) -> int:
        by_rows, violates = self._kernels.by_rows, partial(_violates, self._kernels.xp, tolerance, unit)
        for made in range(steps):
            self._phi = self._slabs.summed(self._local.phi_at(self._factor))
            if tolerance and not by_rows(violates, self._factor, self._phi):
                return made
            by_rows(_multiply, self._factor, self._phi)
        return steps

    def factor(self) -> Array:
        return self._factor.copy()

    def phi(self) -> Array:
        return self._phi.copy()

    def phi_at(self, factor: Array) -> Array:
        self._factor = factor.copy()
        return self._slabs.summed(self._local.phi_at(factor))


def _violates(xp: Any, tolerance: float, unit: float, factor: Array, phi: Array) -> bool:
    return not float(xp.abs(xp.minimum(factor / unit, 1 - phi)).max()) < tolerance


def _multiply(factor: Array, phi: Array) -> None:
    factor *= phi
