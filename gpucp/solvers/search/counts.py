"""Splitting and merging the components of a Poisson model, each of which is a distribution over the cells."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.protocols import Array
from gpucp.solvers.base import Sizes
from gpucp.solvers.hybrid import Hybrid
from gpucp.solvers.mu import MU
from gpucp.solvers.search.extrapolated import Extrapolated
from gpucp.solvers.search.moves import Fit, Model, Moves

_LOOSE = Extrapolated(floor=1e-3)
_BLUR = 0.05  # The share of the data's margins that every column gets in a split, so that it can take on new rows.
_TINY = 1e-300


class CountMoves(Moves):
    first, grown, shrinking, shrunk = Fit(_LOOSE, 6), Fit(_LOOSE, 4), Fit(_LOOSE, 1), Fit(_LOOSE, 4)
    polish = Hybrid(first=Extrapolated(floor=1e-9, least_gain=1e-6), first_iter=200, second=MU())

    @staticmethod
    def footprint(fit: Sizes, widest: Sizes) -> tuple[float, float, int]:
        return widest.on_gpu(own=6.45, own_mode=1.75), fit.grams, 1

    def grow(self, model: Model, rank: int) -> Model:
        """Each row of a component is shared at random between its two halves. Heavy ones are chosen more often."""
        weights = self.download(model.weights)
        chosen = np.argsort(self.generator.exponential(size=len(weights)) / np.sqrt(weights + _TINY))
        parents = np.concatenate([np.arange(len(weights)), chosen[: rank - len(weights)]])
        copying, new = np.eye(len(weights))[:, parents], np.eye(rank)[len(weights) :]
        # A new component keeps a random share of each row, and its parent the rest.
        whole, moved = self.upload(1 - new.sum(axis=0)), self.upload(new - np.eye(rank)[parents[len(weights) :]])
        factors, shares, copies = [], self.upload(weights / weights.sum()), self.upload(copying)
        for factor in model.factors:
            kept = self.uniform(0.01, 0.99, (len(factor), len(new))).astype(factor.dtype, copy=False) @ moved + whole
            halves = self._unit(factor @ copies * kept)
            factors.append(self._unit(halves + _BLUR * (factor @ shares)[:, None]))
        return Model(self.upload((weights / copying.sum(axis=1))[parents]), factors)

    def shrink(self, model: Model, rank: int) -> Model:
        """A merged column is the weighted mean of the two. Half the way at a time, so that it can be merged again."""
        while (surplus := len(model.weights) - rank) > 0:
            weights = self.download(model.weights) + _TINY
            roots = map(self.problem.xp.sqrt, model.factors)
            overlaps = [self.download(self.problem.gram(root)) for root in roots]
            merging = _merging(merge_costs(weights, overlaps), -(-surplus // 2)) * weights[:, None]
            merged = merging.sum(axis=0)
            means = self.upload(merging / merged)
            model = Model(self.upload(merged), [factor @ means for factor in model.factors])
        return model

    def forget(self, model: Model, count: int) -> Model:
        """They pool their events, and share them out again at random."""
        weights = self.download(model.weights) + _TINY
        gone = self.generator.permutation(len(weights)) < count
        pooling, evened = np.eye(len(weights)), np.where(gone, weights[gone].mean(), weights)
        pooling[:, gone] = (gone * weights / weights[gone].sum())[:, None]
        factors, pools, redrawn = [], self.upload(pooling), self.upload(gone)
        for factor in model.factors:
            noise = (1 - self.uniform(0, 1, factor.shape) * redrawn).astype(factor.dtype, copy=False)
            factors.append(self._unit(factor @ pools * noise))
        return Model(self.upload(evened), factors)

    def _unit(self, factor: Array) -> Array:
        return factor / self.problem.device.column_sums(factor).astype(self.problem.dtype)


def merge_costs(weights: NDArray[Any], overlaps: list[NDArray[Any]]) -> NDArray[Any]:
    """For each pair, about how far the objective rises if it is merged. `overlaps` are Σ √(a b) of each mode's columns.

    The rise is the pair's weight times the total correlation of its mixture: what the modes each tell of which
    component an event is from, less what they tell together. Each is the entropy of that choice times one minus an
    overlap, which is exact for columns that are equal or disjoint.
    """
    both = weights[:, None] + weights
    information = -weights[:, None] * np.log(np.maximum(weights[:, None] / both, _TINY))
    alike = np.clip(overlaps, 0, 1)
    costs: NDArray[Any] = (information + information.T) * ((1 - alike).sum(axis=0) - (1 - alike.prod(axis=0)))
    return costs


def _merging(costs: NDArray[Any], count: int) -> NDArray[Any]:
    """A column for each new component, with ones at its parts: the `count` cheapest pairs that share none."""
    parts, free, absorbed = np.eye(len(costs)), np.ones(len(costs), bool), []
    open_costs = np.where(np.tri(len(costs), dtype=bool), np.inf, costs)
    for _ in range(min(count, len(costs) // 2)):
        first, second = np.unravel_index(np.where(free[:, None] & free, open_costs, np.inf).argmin(), costs.shape)
        parts[second, first], free[[first, second]] = 1, False
        absorbed.append(second)
    return np.delete(parts, absorbed, axis=1)
