"""The kernels of the methods that sample, each with its formula in array code.

A back end supplies `draw` and `fibre_sums`, and replaces others with fused kernels. Factors come stacked and in
float64, whatever the fit's type, since a step can be far below float32's resolution. A key decides a sample, and
gives the same one on every back end. The rules of `protocols.py` hold here too.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.cell_losses import check_custom_gradient, loss_at
from gpucp.backends.protocols import Array, Device, Factors, Scalar, product, ratio_limit, unstack
from gpucp.backends.sampling.strata import AS_ZERO, LEAVE_OUT, LOOK_UP, FibreLists, Strata, list_fibres, make_strata
from gpucp.losses import Custom, Loss
from gpucp.tensor import DenseData, SparseTensor

TINY = 1e-300  # Turns 0 / 0 into 0.
WIDEST_RATIO = 1e100  # Of an entry's mirror image after a step to that before it.
KEEP = 0.3  # The share of an entry that is left at least, after a move that could take it past zero.
EXTRAPOLATE = -1  # In the place of a mirror step's mode.


class Sample(NamedTuple):
    indices: Array
    values: Array
    weights: Array


class Gradient(NamedTuple):
    """How a gradient is estimated. With `adds_sum`, that of Σ m is added exactly: it is all of Poisson's zeros."""

    loss: Loss
    strata: Strata
    adds_sum: bool


class Moments(NamedTuple):
    """Stacked factors, with the running mean of the gradient and the running mean or sum of its square."""

    x: Array
    first: Array
    second: Array


class Descent(NamedTuple):
    """Adam, Adagrad or plain descent, by the choice of three numbers. For each entry, at a step with gradient g:

    first ← momentum · first + (1 − momentum) g;   second ← memory · second + gain · g²;
    x ← x − rate · scale · (first / √second, held within ±clip).

    If `bounded`, x keeps the share `keep` of itself, and doesn't sink below `floor` · scale.
    """

    momentum: float
    memory: float
    gain: float
    bounded: bool
    keep: float
    floor: float
    clip: float = 1 / TINY


class Mirroring(NamedTuple):
    """A mirror step for the β-divergence. With the sums P and N of `fibre_sums`, each entry a of a factor becomes

    a (1 − (power − 1) · rate · (P − N) / D)^(1 / (power − 1)),  or a exp(−rate (P − N) / D) at a power of 1.

    That is the step of φ = c y^power (−c log y at 0, c y log y at 1), with c such that a φ″(a) = D. A sample's own D is
    the largest of mixed_p P + mixed_n N and either · max(P, N). `newest` is its share in a running average, and
    the step uses the largest of that average, min(rate, 1) times its own, and `least` · P.

    With a `shift`, a + shift · (the mean of its row) takes that step instead, so small entries move as fast as large.
    """

    beta: float
    power: float
    mixed_p: float
    mixed_n: float
    either: float
    newest: float
    least: float
    shift: float
    floor: float  # No entry sinks below this.
    simplex: bool  # Each column keeps its sum.


class MirrorMemory(NamedTuple):
    """Stacked factors, their running averages of D, and the factors as the last extrapolation found them."""

    x: Array
    averages: Array
    previous: Array


class MirrorPlan(NamedTuple):
    strata: Strata
    rule: Mirroring


class Sampler(ABC):
    def __init__(self, kernels: Device, data: SparseTensor | DenseData) -> None:
        self.kernels, self.xp, self.data, self.shape = kernels, kernels.xp, data, data.shape
        self.array: Array = None  # A dense tensor, on the device.

    @abstractmethod
    def draw(self, strata: Strata, key: int) -> Sample:
        """Cells. Σ w g(x, i) estimates the sum of g over those that the strata cover, without bias."""

    @abstractmethod
    def fibre_sums(self, x: Array, mode: int, beta: float, strata: Strata, key: int) -> tuple[Array, Array]:
        """P = Σ w m^(β−1) π and N = Σ w x m^(β−2) π for each row, over drawn fibres. P − N estimates the gradient."""

    def fibre_lists(self) -> FibreLists:
        """Of a sparse tensor, on the host."""
        tensor = self.data
        assert isinstance(tensor, SparseTensor)
        return tensor._device_copy("fibres", None, lambda: list_fibres(tensor))

    def fibre_count(self, mode: int) -> int:
        """Of those that may hold a nonzero."""
        dense = isinstance(self.data, DenseData)
        return math.prod(self.shape) // self.shape[mode] if dense else int(self.fibre_lists().counts[mode])

    def fibre_strata(self, mode: int, fibres: int) -> Strata:
        """So many of each stratum. Uniform fibres of a sparse tensor would nearly all be empty."""
        every, listed = math.prod(self.shape) // self.shape[mode], self.fibre_count(mode)
        if isinstance(self.data, DenseData):
            return make_strata(0, 0, fibres, every, LOOK_UP)
        return make_strata(fibres, listed, fibres if listed < every else 0, every, LEAVE_OUT)

    def sum_over(self, sample: Sample, factors: Factors, summed: Callable[[Array, Array, Array], Scalar]) -> Scalar:
        """`summed` of the sample's x, m and w."""
        m = self.kernels.model_values(factors, sample.indices).astype(np.float64, copy=False)
        return summed(sample.values, m, sample.weights)

    @np.errstate(all="ignore")  # A step may overflow, and is then undone.
    def gradient(self, x: Array, plan: Gradient, key: int) -> Array:
        """Stacked: Σ w f′(x, m) π_n over a sample."""
        xp, factors, loss, strata = self.xp, unstack(x, self.shape), plan.loss, plan.strata
        indices, values, weights = self.draw(strata, key)
        m = self.kernels.model_values(factors, indices).astype(np.float64, copy=False)
        slopes = loss_at(loss, loss.derivative, values, m) * (values != 0 if loss.ignores_zeros else 1)
        if isinstance(loss, Custom):
            check_custom_gradient(xp, slopes, lambda: loss_at(loss, loss.value, values, m).sum())
        if strata.overlap == AS_ZERO and not loss.ignores_zeros:
            listed = m[: strata.listed]
            slopes[: strata.listed] -= loss_at(loss, loss.derivative, xp.zeros_like(listed), listed)
        limit = ratio_limit(np.float64)
        sampled = self.kernels.sampled_mttkrp(factors, indices, weights * slopes.clip(-limit, limit))
        gradient = sampled.astype(np.float64, copy=False)
        if plan.adds_sum:
            sums = list(map(self.kernels.column_sums, factors))
            for mode, block in enumerate(unstack(gradient, self.shape)):
                block += product(sums, without=mode)
        return gradient

    @np.errstate(all="ignore")
    def descend(
        self, start: Moments, scales: Array, plan: Gradient, rule: Descent, rates: NDArray[Any], keys: NDArray[Any]
    ) -> Moments:
        """A step for each of the host's `rates` and `keys`. An entry whose scale is 0 doesn't move."""
        xp, (x, first, second) = self.xp, start
        for rate, key in zip(rates.tolist(), keys.tolist(), strict=True):
            gradient = self.gradient(x, plan, key)
            first = rule.momentum * first + (1 - rule.momentum) * gradient
            second = rule.memory * second + rule.gain * gradient * gradient
            moved = x - rate * scales * (first / xp.sqrt(second + TINY)).clip(-rule.clip, rule.clip)
            if rule.bounded:
                moved = xp.maximum(moved, xp.maximum(rule.keep * x, xp.minimum(x, rule.floor * scales)))
            x = moved
        return Moments(x, first, second)

    @np.errstate(all="ignore")
    def mirror(
        self,
        start: MirrorMemory,
        plans: Sequence[MirrorPlan],
        modes: NDArray[Any],
        rates: NDArray[Any],
        keys: NDArray[Any],
    ) -> MirrorMemory:
        """A step for each of `modes`, `rates` and `keys`. Each mode has a plan."""
        now = MirrorMemory(*(array.copy() for array in start))
        factors, averages = unstack(now.x, self.shape), unstack(now.averages, self.shape)
        for mode, rate, key in zip(modes.tolist(), rates.tolist(), keys.tolist(), strict=True):
            if mode == EXTRAPOLATE:
                self.extrapolate(now.x, now.previous, rate, plans[0].rule.floor)
                continue
            strata, rule = plans[mode]
            p, n = self.fibre_sums(now.x, mode, rule.beta, strata, key)
            self.mirror_step(factors[mode], averages[mode], p, n, rule, rate)
        return now

    def extrapolate(self, x: Array, previous: Array, rate: float, floor: float) -> None:
        """Changes both: x goes on by `rate` times its way from `previous`."""
        moved = self.xp.maximum(self.xp.maximum(x + rate * (x - previous), KEEP * x), self.xp.minimum(x, floor))
        previous[...] = x
        x[...] = moved

    def mirror_step(self, factor: Array, average: Array, p: Array, n: Array, rule: Mirroring, rate: float) -> None:
        """Changes `factor` and `average`."""
        xp, column_sums = self.xp, self.kernels.column_sums
        own = xp.maximum(rule.mixed_p * p + rule.mixed_n * n, rule.either * xp.maximum(p, n))
        average += rule.newest * (own - average)
        scale = xp.maximum(xp.maximum(average, min(rate, 1) * own), rule.least * p + TINY)
        if rule.simplex:
            # The closed form on the simplex needs one scale for a whole column.
            sums = column_sums(factor)
            step = (rate * (p - n) / (column_sums(factor * scale) / (sums + TINY) + TINY)).clip(-1, 1)
        else:
            step = rate * (p - n) / scale
        if rule.power == 1:
            growth = xp.exp(-step)
        else:
            growth = (1 - (rule.power - 1) * step).clip(1 / WIDEST_RATIO, WIDEST_RATIO) ** (1 / (rule.power - 1))
        moved = factor * growth
        if rule.shift:
            shifts = rule.shift * factor.sum(axis=1)[:, None] / factor.shape[1]
            moved = xp.maximum(moved + shifts * (growth - 1), KEEP * factor)
        factor[...] = xp.maximum(moved, xp.minimum(factor, rule.floor))
        if rule.simplex:
            factor *= sums / (column_sums(factor) + TINY)
