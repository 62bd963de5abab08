"""Restarted CP-APR with SVDrop (Myers and Dunlavy, 2023, Algorithms 6.1 and 6.2)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gpucp.backends.dense.residuals import khatri_rao_triangle
from gpucp.backends.protocols import Array, Factors
from gpucp.base import InputError, real_number, traced, whole_number
from gpucp.base.hashing import random_key
from gpucp.losses import Loss
from gpucp.solvers.base import Footprint, Problem, Sizes
from gpucp.solvers.mu import MU, MUState, Watch


class _RankDropped(Exception):
    pass


@dataclass(frozen=True, kw_only=True)
class SVDrop(MU):
    """`MU`, which starts again from a random model once it is heading for one of lower rank.

    The sign of that is the R-th singular value of the unfolding along the mode being updated falling by more than the
    factor `gamma` in `tau` inner steps, or to rounding error. After `max_restarts` it is no longer watched.
    """

    tau: int = 2
    gamma: float = 1e6
    max_restarts: int = 10

    name = "svdrop"

    def __post_init__(self) -> None:
        super().__post_init__()
        if whole_number("tau", self.tau, 1) > self.inner:
            raise InputError(f"tau ({self.tau}) counts inner steps, and so can't be more than inner ({self.inner}).")
        if real_number("gamma", self.gamma) <= 1:
            raise InputError(f"gamma, the factor by which a singular value falls, must be above 1, not {self.gamma}.")
        whole_number("max_restarts", self.max_restarts, 0)

    def honours(self, loss: Loss) -> tuple[str, ...]:
        """A penalty's updates aren't watched."""
        return ()

    def footprint(self, fit: Sizes) -> Footprint:
        held = fit.on_gpu(own=0.55, wide=0.6, own_mode=4.6, wide_mode=1.8, earlier=1.35)
        # It factorises a Khatri-Rao product of two triangles.
        factorising = 16 * fit.rank * min(fit.rank, sorted(fit.data.shape)[-2]) ** 2 * (fit.data.ndim > 2)
        return super().footprint(fit)._replace(on_gpu=max(held, held / 2 + factorising))

    def step(self, problem: Problem, state: MUState) -> MUState:
        if state.restarts >= self.max_restarts:
            return super().step(problem, state)
        try:
            return self.sweep(problem, state, Watch(self.tau, partial(self._watcher, problem)))
        except _RankDropped:
            fresh = problem.random_start(random_key(state.key, 0))
            return self.start(problem, replace(fresh, restarts=state.restarts + 1, settled=False))

    def _watcher(self, problem: Problem, factors: Factors, mode: int) -> Callable[[Array], None]:
        watch = RankWatch(problem, factors, mode)

        def see(factor: Array) -> None:
            if watch.fall(factor) > self.gamma:
                raise _RankDropped

        see(factors[mode])
        return see


class RankWatch:
    """σ_R of the unfolding A Kᵀ along one mode, as A changes and the Khatri-Rao product K of the others stays.

    With K = Q T, those are the singular values of A Tᵀ. Gram matrices would square the condition number, and so
    couldn't show a fall by a million.
    """

    def __init__(self, problem: Problem, factors: Factors, mode: int) -> None:
        self._xp, self._others = problem.xp, [factor for n, factor in enumerate(factors) if n != mode]
        self._noise, self._last = float(np.finfo(problem.dtype).eps), 0.0

    @traced("phase", "singular values")
    def fall(self, factor: Array) -> float:
        """The last σ_R over this one, or 0 the first time. An unfolding too small to have rank R never falls."""
        rank = factor.shape[1]
        if len(factor) < rank or len(self._triangle) < rank:
            return 0.0
        values = self.singular_values(factor)
        last, largest = map(float, (values[-1], values[0]))
        before, self._last = self._last, last if last > self._noise * largest else 0.0
        # Below rounding error, a change means nothing. Sinking to there, however slowly, is the deepest fall.
        return before / self._last if self._last else bool(before) / self._noise

    def singular_values(self, factor: Array) -> Array:
        return self._xp.linalg.svd(factor @ self._triangle.T, compute_uv=False)

    @cached_property
    def _triangle(self) -> Array:
        return khatri_rao_triangle(self._xp, self._others)
