"""Multiplicative updates of a factor that stays in the pool."""

import numpy as np

from gpucp.backends.cuda.workspace import Workspace
from gpucp.backends.precision import narrowed
from gpucp.backends.protocols import Array


class CudaUpdates:
    """The KKT test's verdict stays on the card, where it holds back the product. The host asks every few steps."""

    def __init__(self, work: Workspace, mode: int, dtype: np.dtype[np.floating], sync_interval: int) -> None:
        self._work, self._mode, self._dtype, self._sync_interval = work, mode, dtype, sync_interval
        self._rows = work.pool[work.offsets[mode] : work.offsets[mode + 1]]
        self._next = work.new_sums(mode)
        self._phi = work.cupy.empty(self._next.shape, work.precision)

    def run(self, steps: int, tolerance: float = 0.0, unit: float = 1.0) -> int:
        work, made = self._work, 0
        violations = work.cupy.zeros(steps, np.float32) if tolerance else None
        for step in range(1, steps + 1):
            self._phi, self._next = self._next, self._phi
            self._take_phi()
            both = {"rows": self._rows, "phi": self._phi}
            violated = None if violations is None else violations[step - 1 : step]
            if violated is not None:
                work.by_entries("test_kkt", self._phi, **both, unit=unit, tolerance=tolerance, violated=violated)
            work.by_entries("multiply_by_phi", self._phi, **both, violated=violated, next=self._next)
            if violations is None:
                made = step
            elif (step == steps or step % self._sync_interval == 0) and (made := int((violations > 0).sum())) < step:
                break
        return made

    def factor(self) -> Array:
        return narrowed(self._rows[:, : self._work.rank].copy(), self._dtype)

    def phi(self) -> Array:
        return narrowed(self._phi.copy(), self._dtype)

    def phi_at(self, factor: Array) -> Array:
        self._rows[:, : self._work.rank], self._phi[...] = factor, 0
        self._take_phi()
        return self.phi()

    def _take_phi(self) -> None:
        work = self._work
        work.sum_rows("poisson_phi", self._mode, self._phi, values=work.values, pool=work.pool, limit=work.limit)
