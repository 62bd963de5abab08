"""CP-APR by multiplicative updates (Chi and Kolda, 2012, Algorithm 3)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpucp.backends.protocols import Array, Factors
from gpucp.base import real_number, traced, whole_number
from gpucp.losses import Loss, Poisson
from gpucp.solvers.base import Footprint, Problem, Sizes, Solver, State
from gpucp.solvers.steps.penalised_counts import penalised_updates

# The customary values suit counts in modes of up to this length. A longer mode has smaller entries.
_CUSTOMARY_LENGTH = 100
_KAPPA, _KAPPA_TOL, _KKT_TOL = 1e-2, 1e-10, 1e-4
_WARM_SWEEPS = 8


class Watch(NamedTuple):
    """`watcher` is called as a mode's updates begin. What it returns is shown the factor after every `stride`."""

    stride: int
    watcher: Callable[[Factors, int], Callable[[Array], None]]


@dataclass(frozen=True, kw_only=True)
class MUState(State):
    wants_to_grow: dict[int, Array]  # For each mode that has been updated, where its last Φ exceeded 1.


@dataclass(frozen=True)
class MU(Solver):
    """Alternating Poisson regression: up to `inner` multiplicative updates of one factor at a time.

    An entry below `kappa_tol` that ought to grow is raised by `kappa`, since multiplying can't move a zero. A
    factor is left alone once its KKT violation is below `kkt_tol`, and the fit has converged when all are.
    None takes the customary value (1e-2, 1e-4, 1e-10), scaled down for long modes and for values below 1.
    """

    inner: int = 10
    kappa: float | None = None
    kkt_tol: float | None = None
    kappa_tol: float | None = None

    name = "mu"
    losses = (Poisson(),)
    stores = (MUState,)
    scale_free = True

    def __post_init__(self) -> None:
        whole_number("inner", self.inner, 1)
        for option in ("kappa", "kkt_tol", "kappa_tol"):
            if getattr(self, option) is not None:
                real_number(option, getattr(self, option))

    def honours(self, loss: Loss) -> tuple[str, ...]:
        return "l1", "smooth"

    def footprint(self, fit: Sizes) -> Footprint:
        plain, pairs = super().footprint(fit), zip(fit.data.shape, fit.terms, strict=True)
        penalised = tuple(length * bool(own.l1 or own.smooth) for length, own in pairs)
        if not any(penalised):
            return plain
        longest = (10.5 if any(own.smooth for own in fit.terms) else 8) * max(penalised) / max(fit.data.shape)
        on_gpu = max(plain.on_gpu, fit.on_gpu(own=2, wide_mode=10.3, lengths=penalised))
        return plain._replace(on_cpu=fit.on_cpu(3.8, max(longest, 2.1), 0.72), on_gpu=on_gpu, operations=1500)

    def start(self, problem: Problem, state: State) -> MUState:
        """A penalty would sharpen or flatten the accidents of a random start. So that is first fitted a little."""
        begun = warm = MUState(**vars(state), wants_to_grow={})
        if not problem.constraints.demands:
            return begun
        plain = problem.under(problem.constraints.scale_free())
        for _ in range(_WARM_SWEEPS):
            warm = self.sweep(plain, warm)
        better = warm.objective + problem.penalty_of(warm) < begun.objective + problem.penalty_of(begun)
        return replace(warm, wants_to_grow={}) if better else begun

    def step(self, problem: Problem, state: MUState) -> MUState:
        return self.sweep(problem, state)

    def sweep(self, problem: Problem, state: MUState, watch: Watch | None = None) -> MUState:
        weights, factors, wants_to_grow = state.weights, list(state.factors), dict(state.wants_to_grow)
        # Entries decay geometrically, and arithmetic on denormals is slow.
        all_optimal, negligible = True, float(np.finfo(problem.dtype).tiny) ** 0.5
        for mode in problem.free_modes:
            previous = factors[mode]
            factors[mode] = self._weighted(problem, previous, weights, wants_to_grow.get(mode))
            if (terms := problem.constraints.terms[mode]).l1 or terms.smooth:
                factor, optimal = penalised_updates(problem, factors, mode, self.inner), False
            else:
                factor, phi, optimal = self._update(problem, factors, mode, watch)
                wants_to_grow[mode] = phi > 1
            sums = problem.device.column_sums(factor)
            factors[mode] = problem.device.normalised(factor, sums, previous, negligible)
            weights = sums.astype(problem.dtype)
            all_optimal &= optimal
        state = replace(
            state,
            settled=True,
            weights=weights,
            factors=factors,
            objective=problem.objective.value(weights, factors),
            converged="kkt" if all_optimal else None,
            wants_to_grow=wants_to_grow,
        )
        state = replace(state, penalty=problem.penalty_of(state))
        return self._snapped(problem, state) if all_optimal and self.kkt_tol is None else state

    def _snapped(self, problem: Problem, state: MUState) -> MUState:
        """With zeros for the entries that the KKT test took for zeros: multiplying never quite gets them there."""
        factors = list(state.factors)
        for mode, grows in state.wants_to_grow.items():
            factors[mode] = factors[mode] * (grows | (factors[mode] * state.weights >= _KKT_TOL * problem.poisson.unit))
        objective = problem.objective.value(state.weights, factors)
        return replace(state, factors=factors, objective=objective) if objective < state.objective else state

    def _weighted(self, problem: Problem, factor: Array, weights: Array, wants_to_grow: Array | None) -> Array:
        """`factor` times the weights, after the fix for inadmissible zeros."""
        if wants_to_grow is None:
            return factor * weights
        scale = min(1.0, _CUSTOMARY_LENGTH / len(factor))
        kappa = problem.dtype.type(_KAPPA * scale if self.kappa is None else self.kappa)
        kappa_tol = _KAPPA_TOL * scale if self.kappa_tol is None else self.kappa_tol

        def lift(out: Array, entries: Array, wanting: Array) -> None:
            problem.xp.multiply(entries + kappa * (wanting & (entries < kappa_tol)), weights, out=out)

        problem.device.by_rows(lift, lifted := problem.xp.empty(factor.shape, problem.dtype), factor, wants_to_grow)
        return lifted

    @traced("phase", "multiplicative updates")
    def _update(self, problem: Problem, factors: Factors, mode: int, watch: Watch | None) -> tuple[Array, Array, bool]:
        """The new factor, the last Φ, and whether the factor was optimal as it came."""
        tolerance, unit = (_KKT_TOL, problem.poisson.unit) if self.kkt_tol is None else (self.kkt_tol, 1.0)
        stride, see = (watch.stride, watch.watcher(factors, mode)) if watch else (self.inner, None)
        updates, made = problem.poisson.updates(factors, mode), 0
        for done in range(0, self.inner, stride):
            made += updates.run(min(stride, self.inner - done), tolerance if problem.may_converge else 0.0, unit)
            if made < done + stride:
                break
            if see:
                see(updates.factor())
        return updates.factor(), updates.phi(), made == 0
