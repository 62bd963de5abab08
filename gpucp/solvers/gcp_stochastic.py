"""GCP with sampled gradients (Kolda and Hong, 2020): Adam, Adagrad and plain descent."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.protocols import Array, unstack
from gpucp.backends.sampling.sampler import TINY, Descent, Gradient, Moments
from gpucp.base import InputError, real_number, whole_number
from gpucp.objectives.base import SAMPLINGS
from gpucp.solvers.base import Footprint, Problem, Sizes
from gpucp.solvers.steps.epochs import EpochState, Stochastic
from gpucp.solvers.steps.points import only_free

_FEWEST_SAMPLES = 1000
_SAMPLES_PER_ROW = 2
_MOST_STEPS, _FEWEST_STEPS = 1000, 20
_PASSES = 200  # An epoch draws each nonzero about this often.
_PROBES = 20  # Samples that plain descent measures its gradients on, before each epoch.
_CLIP = 3.0
_LONGEST_STEP = 10  # In units of the largest entry.
_KEEP, _FLOOR = 0.5, 1e-6  # See `Descent`. At a model value of zero, the slope would be infinite.
_ROW_SHARE, _MODE_SHARE = 0.5, 0.5


@dataclass(frozen=True, kw_only=True)
class SampledGCP(Stochastic):
    """Each step draws `nonzeros` and `zeros` cells by "uniform", "stratified" or "semi-stratified" `sampling`.

    A given `rate` is the customary absolute one. With None, each entry's step follows its own size, and falls to zero
    in the course of each epoch.
    """

    sampling: str | None = None
    nonzeros: int | None = None
    zeros: int | None = None

    relative_rate: ClassVar[float]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sampling is not None and not (isinstance(self.sampling, str) and self.sampling in SAMPLINGS):
            raise InputError(f"Unknown sampling {self.sampling!r}. The kinds are: {', '.join(SAMPLINGS)}.")
        for option in ("nonzeros", "zeros"):
            if getattr(self, option) is not None:
                whole_number(option, getattr(self, option), 1)

    @property
    def samples_dense(self) -> bool:
        return self.sampling in (None, "uniform")

    def footprint(self, fit: Sizes) -> Footprint:
        listed = self._nonzeros(sum(fit.data.shape))
        zeros = self.zeros or listed * (fit.data.is_dense or not fit.loss.counts)
        return super().footprint(fit)._replace(drawn_cells=min(listed, fit.data.nnz) + zeros)

    def _nonzeros(self, rows: int) -> int:
        return self.nonzeros or max(_FEWEST_SAMPLES, _SAMPLES_PER_ROW * rows)

    def plan(self, problem: Problem) -> Gradient:
        rows = sum(int(problem.data.occupied(mode).sum()) for mode in problem.free_modes)
        return problem.objective.sampled_gradient(self._nonzeros(rows), self.zeros, self.sampling)

    def default_steps(self, problem: Problem) -> int:
        work = self.plan(problem).strata.size + sum(problem.shape)
        return min(max(_PASSES * problem.data.nnz // work, _FEWEST_STEPS), _MOST_STEPS)

    def highest_rate(self, x: Array) -> float:
        return _LONGEST_STEP * float(abs(x).max())

    def first_memory(self, problem: Problem, x: Array) -> tuple[Array, ...]:
        return problem.xp.zeros_like(x), problem.xp.zeros_like(x)

    def descend(
        self,
        problem: Problem,
        start: Moments,
        keys: NDArray[Any],
        shares: NDArray[Any],
        averaging: tuple[float, float, float],
        clip: float = 1 / TINY,
    ) -> Moments:
        """A step for each key, at its share of the rate."""
        scales, rate = self._scales(problem, start.x)
        keep, floor = (_KEEP, _FLOOR) if problem.objective.has_pole else (0.0, 0.0)
        momentum, decay, gain = map(float, averaging)
        rule = Descent(momentum, decay, gain, problem.constraints.nonnegative, keep, floor, clip)
        return problem.objective.sampler.descend(start, scales, self.plan(problem), rule, rate * shares, keys)

    def shares(self, state: EpochState, steps: int) -> NDArray[Any]:
        return state.cut * (np.linspace(1, 0, steps, endpoint=False) if self.rate is None else np.ones(steps))

    def _scales(self, problem: Problem, x: Array) -> tuple[Array, float]:
        """Each entry's unit of step, and the rate in those units. Rows of count data differ by powers of ten."""
        xp = problem.xp
        scales = xp.abs(x)
        if self.rate is not None:
            typical = float(scales.mean()) + TINY
            return only_free(problem, typical * xp.ones_like(x)), self.rate / typical
        # Under a log or logit link, a row of zeros is no resting place, even for an empty slice.
        mode_share = 0 if problem.objective.rests_at_zero else _MODE_SHARE
        for block in unstack(scales, problem.shape):
            block += _ROW_SHARE * _row_means(block) + mode_share * block.mean()
        return only_free(problem, scales), self.relative_rate


@dataclass(frozen=True, kw_only=True)
class GCPAdam(SampledGCP):
    """Steps along the gradient's running mean, over the root of its running mean square."""

    beta1: float = 0.9
    beta2: float = 0.99

    name = "gcp-adam"
    relative_rate = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in ("beta1", "beta2"):
            if real_number(option, getattr(self, option)) >= 1:
                raise InputError(f"{option} must be below 1, not {getattr(self, option)!r}.")

    def epoch(self, problem: Problem, state: EpochState, keys: NDArray[Any]) -> Moments:
        t, beta1, beta2 = state.steps + np.arange(1.0, len(keys) + 1), float(self.beta1), float(self.beta2)
        shares = self.shares(state, len(keys)) * np.sqrt(1 - beta2**t) / (1 - beta1**t)
        return self.descend(problem, Moments(state.x, *state.memory), keys, shares, (beta1, beta2, 1 - beta2))


@dataclass(frozen=True, kw_only=True)
class GCPAdagrad(SampledGCP):
    """Steps along the gradient, over the root of the sum of all its squares so far."""

    name = "gcp-adagrad"
    relative_rate = 2.0

    def epoch(self, problem: Problem, state: EpochState, keys: NDArray[Any]) -> Moments:
        return self.descend(problem, Moments(state.x, *state.memory), keys, self.shares(state, len(keys)), (0, 1, 1))


@dataclass(frozen=True, kw_only=True)
class GCPSGD(SampledGCP):
    """Steps along the gradient.

    With no `rate`, each entry's rate is set before each epoch from the size of its gradient, which is then clipped at
    three times that size: it can grow by powers of ten as a model leaves its start.
    """

    name = "gcp-sgd"
    relative_rate = 0.1

    def footprint(self, fit: Sizes) -> Footprint:
        return super().footprint(fit)._replace(on_cpu=fit.on_cpu(15.2, 0.8, 0.94), on_gpu=fit.on_gpu(0.8, 11.8))

    def highest_rate(self, x: Array) -> float:
        return math.inf

    def epoch(self, problem: Problem, state: EpochState, keys: NDArray[Any]) -> Moments:
        x, zeros, shares = state.x, problem.xp.zeros_like(state.x), self.shares(state, len(keys))
        if self.rate is not None:
            return self.descend(problem, Moments(x, zeros, zeros + 1), keys, shares, (0, 1, 0))
        probes = keys[:_PROBES] ^ 1
        squares = self.descend(problem, Moments(x, zeros, zeros), probes, 0.0 * probes, (0, 1, 1 / len(probes))).second
        return self.descend(problem, Moments(x, zeros, squares + _row_means(squares)), keys, shares, (0, 1, 0), _CLIP)


def _row_means(matrix: Array) -> Array:
    return (matrix.sum(axis=1) / matrix.shape[1])[:, None]
