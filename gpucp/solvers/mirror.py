"""Fibre-sampled stochastic mirror descent for the β-divergence (Pu, Ibrahim, Fu and Hong, 2021)."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.protocols import Array
from gpucp.backends.sampling.sampler import EXTRAPOLATE, Mirroring, MirrorMemory, MirrorPlan
from gpucp.backends.sampling.strata import Strata
from gpucp.base import InputError, real_number, whole_number
from gpucp.losses import Loss
from gpucp.solvers.base import Footprint, Problem, Sizes
from gpucp.solvers.steps.epochs import FLOOR_SHARE, EpochState, Stochastic

_POWERS = {"log": 0.0, "entropy": 1.0}
_FEWEST_FIBRES, _FIBRES_PER_COMPONENT = 40, 2
_NONZEROS_PER_ROW = 20
_SLOWEST_AVERAGE = 0.1
_MOST_STEPS, _FEWEST_STEPS = 600, 30
_PASSES = 100
_MOMENTUM = 0.95
_HIGHEST_RATE = 4.0
_MOST_CELLS = 10**7  # Of the fibres of a step. Only β = 1 has a closed form for their zeros.


@dataclass(frozen=True, kw_only=True)
class Mirror(Stochastic):
    """Each step draws a mode and `fibres` of its fibres, and moves that factor by rate / t^`rate_power`.

    `phi` is "log" (−log y), "entropy" (y log y), or a number p outside 0 to 1 for y^p. None takes the one that fits
    the loss. The columns of the modes in `simplex` sum to one, which needs "entropy".
    """

    fibres: int | None = None
    phi: str | float | None = None
    simplex: tuple[int, ...] = ()
    rate_power: float = 0.02
    momentum: float | None = None
    max_fails: int = 6

    name = "mirror"
    only_nonnegative = True
    takes_missing = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fibres is not None:
            whole_number("fibres", self.fibres, 1)
        real_number("rate_power", self.rate_power)
        if isinstance(self.simplex, str) or not isinstance(self.simplex, Iterable):
            raise InputError(f"simplex must be a sequence of mode numbers, such as (0, 2), not {self.simplex!r}.")
        object.__setattr__(self, "simplex", tuple(whole_number("Each of simplex", n, 0) for n in self.simplex))
        phi = self.phi
        is_power = isinstance(phi, Real) and math.isfinite(phi) and not 0 <= float(phi) <= 1
        if not (phi is None or is_power or (isinstance(phi, str) and phi in _POWERS)):
            raise InputError(f"phi must be 'log', 'entropy', or a power below 0 or above 1, not {phi!r}.")
        if self.momentum is not None and real_number("momentum", self.momentum) >= 1:
            raise InputError(f"momentum must be below 1, not {self.momentum!r}.")
        if self.simplex and self.momentum:
            raise InputError("Momentum would leave the simplex. Leave one of the two unset.")
        if self.simplex and phi not in (None, "entropy"):
            raise InputError(f"On the simplex only phi='entropy' has a closed form, not {phi!r}.")

    @property
    def simplex_modes(self) -> tuple[int, ...]:
        return self.simplex

    def takes(self, loss: Loss) -> bool:
        return loss.beta is not None

    def footprint(self, fit: Sizes) -> Footprint:
        on_cpu, on_gpu = fit.on_cpu(7.4, 2.7, 1), fit.on_gpu(wide=6.9, wide_mode=0.5)
        return super().footprint(fit)._replace(on_cpu=on_cpu, on_gpu=on_gpu, by_fibres=True)

    def check(self, order: int) -> None:
        if max(self.simplex, default=0) >= order:
            raise InputError(f"simplex holds {max(self.simplex)}, but the modes are numbered 0 to {order - 1}.")

    def highest_rate(self, x: Array) -> float:
        return _HIGHEST_RATE

    def first_memory(self, problem: Problem, x: Array) -> tuple[Array, ...]:
        return problem.xp.zeros_like(x), x

    def default_steps(self, problem: Problem) -> int:
        share = max(self._strata(problem, mode)[1] for mode in problem.free_modes)
        return min(max(round(_PASSES * len(problem.free_modes) / share), _FEWEST_STEPS), _MOST_STEPS)

    def epoch(self, problem: Problem, state: EpochState, keys: NDArray[Any]) -> tuple[Array, ...]:
        floor = FLOOR_SHARE * float(state.x.mean())
        plans = [self._plan(problem, mode, floor) for mode in range(len(problem.shape))]
        # A cut first uses up the momentum, which multiplies the effective rate by 1 / (1 − momentum).
        effective = state.cut / (1 - self._momentum(problem))
        t, free = state.steps + np.arange(1.0, len(keys) + 1), np.array(problem.free_modes)
        rates = min(effective, 1) * float(self.rate or 1) * t ** -float(self.rate_power)
        if effective > 1:
            # Only a whole round of the modes damps the errors that they share, which momentum would amplify.
            modes, ends = np.resize(free, len(keys)), np.arange(len(free), len(keys) + 1, len(free))
            schedule = (
                np.insert(modes, ends, EXTRAPOLATE),
                np.insert(rates, ends, 1 - 1 / effective),
                np.insert(keys, ends, 0),
            )
        else:
            schedule = free[keys % len(free)], rates, keys
        return problem.objective.sampler.mirror(MirrorMemory(state.x, *state.memory), plans, *schedule)

    def _is_smooth(self, problem: Problem) -> bool:
        """Whether the data have no zeros to pull the model to where the gradient has no Lipschitz constant."""
        return problem.data.nnz == problem.data.cells

    def _momentum(self, problem: Problem) -> float:
        if self.momentum is not None:
            return float(self.momentum)
        return _MOMENTUM if self.phi is None and not self.simplex and self._is_smooth(problem) else 0.0

    def _strata(self, problem: Problem, mode: int) -> tuple[Strata, float]:
        """And the share of the data that they draw."""
        sampler, wanted = problem.objective.sampler, max(_FEWEST_FIBRES, _FIBRES_PER_COMPONENT * problem.rank)
        listed = sampler.fibre_count(mode)
        covering = _NONZEROS_PER_ROW * int(problem.data.occupied(mode).sum()) * listed // problem.data.nnz
        if problem.objective.beta != 1:
            covering = min(covering, _MOST_CELLS // problem.shape[mode])
        fibres = self.fibres or max(wanted, covering)
        return sampler.fibre_strata(mode, fibres), min(1.0, fibres / listed)

    def _plan(self, problem: Problem, mode: int, floor: float) -> MirrorPlan:
        beta, (strata, share) = problem.objective.beta, self._strata(problem, mode)
        # Lemma 1 gives a finite scale for the φ that is the loss's convex part. For others, one that bounds the step.
        fitting = beta - 1 if beta <= 1 else beta
        phi = "entropy" if self.simplex else 2 if self.phi is None and self._is_smooth(problem) else self.phi
        power = fitting if phi is None else _POWERS[phi] if isinstance(phi, str) else float(phi)
        mixed_p, mixed_n = max(beta - 1, 0.0), max(2 - beta, 0.0)
        by_lemma = power == fitting and not 1 < beta < 2
        either = 0.0 if by_lemma else max(mixed_p + mixed_n, abs(power - 1))
        newest, least = max(share, _SLOWEST_AVERAGE), (1 - share) * (mixed_p + mixed_n)
        shift = float(power == 2 and (not by_lemma or phi is not self.phi))
        scales = mixed_p * (1 + shift), mixed_n * (1 + shift), either * (1 + shift)
        rule = Mirroring(beta, power, *scales, newest, least, shift, floor, mode in self.simplex)
        return MirrorPlan(strata, rule)
