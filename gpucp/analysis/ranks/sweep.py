"""The best model of each rank, and how well random starts agree on it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from gpucp.fitting.result import Result
from gpucp.model import CPModel
from gpucp.model.matching import factor_match_score
from gpucp.model.scaling import normalise

Fit = Callable[[int, int, CPModel | str], Result]  # Is given a rank, the start's number, and `init`.

_NEWCOMER = 0.1  # The weight of an added component, against the mean weight.


@dataclass
class Trial:
    best: Result
    starts: int
    stability: float
    seconds: float

    def consider(self, other: Result) -> None:
        self.seconds += other.seconds
        if other.objective < self.best.objective:
            self.best = other


def count_fits(ranks: Sequence[int], starts: int) -> int:
    return starts * len(ranks) + 2 * (len(ranks) - 1) + (1 not in ranks) + 2 * bool(_just_below(ranks))


def anchors(fit: Fit, trials: Mapping[int, Trial]) -> dict[int, float]:
    """The objectives of ranks that weren't asked for, without which the lowest that was could show no elbow."""
    objectives = {} if 1 in trials else {1: fit(1, 0, "random").objective}
    if rank := _just_below(list(trials)):
        inits: list[CPModel | str] = ["random", pruned(trials[rank + 1].best.model, rank)]
        objectives[rank] = min(fit(rank, 0, init).objective for init in inits)
    return objectives


def _just_below(ranks: Sequence[int]) -> int | None:
    lowest = min(rank for rank in ranks if rank > 1)
    return lowest - 1 if lowest > 2 else None


def sweep(fit: Fit, ranks: Sequence[int], starts: int, generator: np.random.Generator) -> dict[int, Trial]:
    """Each rank also starts from its neighbours' best models.

    At the true rank, random starts often merge two components and split a third, which a higher rank can afford.
    Judged by random starts alone, that higher rank would win.
    """
    trials = {rank: _from_random_starts(fit, rank, starts) for rank in ranks}
    for lower, higher in pairwise(ranks):
        trials[higher].consider(fit(higher, 0, grown(trials[lower].best.model, higher, generator)))
    for higher, lower in pairwise(reversed(ranks)):
        trials[lower].consider(fit(lower, 0, pruned(trials[higher].best.model, lower)))
    return trials


def _from_random_starts(fit: Fit, rank: int, starts: int) -> Trial:
    results = [fit(rank, start, "random") for start in range(starts)]
    stability = np.mean([factor_match_score(a.model, b.model) for a, b in combinations(results, 2)])
    best = min(results, key=lambda result: result.objective)
    return Trial(best, starts, float(stability), sum(result.seconds for result in results))


def grown(model: CPModel, rank: int, generator: np.random.Generator) -> CPModel:
    """With light random components added, which like the others are zero in empty slices."""
    extra = rank - model.rank
    weights = np.full(extra, _NEWCOMER * model.weights.mean())
    columns = [(1 - generator.random((len(f), extra))) * f.any(axis=1, keepdims=True) for f in model.factors]
    _, columns = normalise(weights, columns, model._known_loss().counts)
    return CPModel(np.append(model.weights, weights), map(np.hstack, zip(model.factors, columns, strict=True)))


def pruned(model: CPModel, rank: int) -> CPModel:
    """Without the components that will be missed least: light ones, and those that another can absorb.

    Two components that differ in only one mode add up to a single one.
    """
    _, unit = normalise(model.weights, model.factors, False)
    cosines = np.sort([np.abs(factor.T @ factor) for factor in unit], axis=0)
    alike = cosines[1:].prod(axis=0) * (1 - np.eye(model.rank))
    kept = np.arange(model.rank)
    while len(kept) > rank:
        missed = model.weights[kept] * (1 - alike[np.ix_(kept, kept)].max(axis=1))
        kept = np.delete(kept, missed.argmin())
    return CPModel(model.weights[kept], [factor[:, kept] for factor in model.factors])
