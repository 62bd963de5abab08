"""Multiplicative updates one step at a time, for a Φ that has to be summed or divided before it is used."""

from collections.abc import Callable
from functools import partial
from typing import Any

from gpucp.backends.protocols import Array, Device


class SteppedUpdates:
    def __init__(self, device: Device, take_phi: Callable[[Array], Array], factor: Array) -> None:
        self._device, self._take_phi, self._factor = device, take_phi, factor.copy()
        self._phi: Array = None

    def run(self, steps: int, tolerance: float = 0.0, unit: float = 1.0) -> int:
        by_rows, violates = self._device.by_rows, partial(_violates, self._device.xp, tolerance, unit)
        for made in range(steps):
            self._phi = None  # It is as large as the factor, so the last one goes first.
            self._phi = self._take_phi(self._factor)
            if tolerance and not by_rows(violates, self._factor, self._phi):
                return made
            by_rows(_multiply, self._factor, self._phi)
        return steps

    def factor(self) -> Array:
        return self._factor.copy()

    def phi(self) -> Array:
        return self._phi.copy()

    def phi_at(self, factor: Array) -> Array:
        self._factor, self._phi = factor.copy(), self._take_phi(factor)
        return self.phi()


def _violates(xp: Any, tolerance: float, unit: float, factor: Array, phi: Array) -> bool:
    return not float(xp.abs(xp.minimum(factor / unit, 1 - phi)).max()) < tolerance


def _multiply(factor: Array, phi: Array) -> None:
    factor *= phi
