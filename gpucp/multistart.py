"""How often a method finds the best model, after Myers and Dunlavy (2023), and tensors whose true model is known."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpucp.analysis.cells import entries
from gpucp.base import InputError, real_array, real_number, whole_number
from gpucp.fitting.checks import check_domain
from gpucp.fitting.inputs import checked_data
from gpucp.losses import Poisson
from gpucp.model import CPModel
from gpucp.model.matching import factor_match_score
from gpucp.tensor import SparseTensor
from gpucp.tensor.coordinates import checked_shape

__all__ = ["planted_poisson", "similarity_rate", "success_rate"]


def success_rate(
    X: Any, objectives: ArrayLike, epsilon: float, *, best: float | None = None, mask: Any = None
) -> float:
    """P̂(ε): the share of Poisson fits of `X` whose loss differs from the best by less than the share `epsilon` of it.

    `objectives` and `best` are as `Result` reports them; None takes the lowest. As in the paper, ε is a share of
    Σ m − Σ x log m, which differs from our objective by a constant that depends on `X`. Missing cells, which
    `mask` can mark as for `decompose`, are left out of both sums.

    >>> success_rate([[1, 0], [0, 1]], [0.0, 0.001, 0.5, 0.5], 1e-2)
    0.5
    """
    data, reached = checked_data(X, mask), real_array("objectives", objectives).astype(np.float64)
    check_domain(data, Poisson())
    if reached.ndim != 1 or not len(reached) or np.isnan(reached).any():
        raise InputError("objectives must be a sequence of numbers, one for each start, with no NaN.")
    lowest = real_number("The best objective", float(reached.min()) if best is None else best)
    values = entries(data).values
    loss = lowest - values[values > 0] @ (np.log(values[values > 0]) - 1)
    return float(np.mean(np.abs(reached - lowest) < real_number("epsilon", epsilon, positive=True) * abs(loss)))


def similarity_rate(reference: CPModel, models: Iterable[CPModel], threshold: float) -> float:
    """Ψ(t): the share of `models` whose `factor_match_score` with `reference` is at least `threshold`."""
    if isinstance(models, CPModel) or not isinstance(models, Iterable) or not (listed := list(models)):
        raise InputError("models must be a sequence of at least one CPModel.")
    least = real_number("threshold", threshold) - 1e-12  # So that a model equals itself, whatever the rounding.
    return float(np.mean([factor_match_score(reference, model) >= least for model in listed]))


def planted_poisson(
    shape: Sequence[int], rank: int, events: float, *, strong: float = 0.1, boost: float = 100, seed: int | None = None
) -> tuple[SparseTensor, CPModel]:
    """Poisson counts, about `events` in all, and the model that they are drawn from. It costs only the events.

    After Chi and Kolda (2012): weights and factor entries are uniform, but in each column a random share `strong` of
    the entries is `boost` times as large.

    >>> X, truth = planted_poisson((30, 40, 50), rank=3, events=5000, seed=0)
    >>> X.shape, round(float(truth.weights.sum()))
    ((30, 40, 50), 5000)
    """
    lengths, rank = checked_shape(shape), whole_number("rank", rank, 1)
    events, boost = real_number("events", events, positive=True), real_number("boost", boost, positive=True)
    if real_number("strong", strong) > 1:
        raise InputError(f"strong is a share of the entries, and can't be above 1, but is {strong}.")
    generator = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
    weights = 1 - generator.random(rank)
    factors = [_planted_factor(generator, length, rank, strong, boost) for length in lengths]
    model = CPModel(np.sort(weights)[::-1] * events / weights.sum(), factors, loss="poisson")
    # Independent Poisson cells are the same as a Poisson number of events, each with independent indices.
    counts = generator.poisson(model.weights)
    columns = [
        np.concatenate([generator.choice(len(factor), count, p=factor[:, r]) for r, count in enumerate(counts)])
        for factor in factors
    ]
    return SparseTensor(np.column_stack(columns), np.ones(counts.sum()), lengths), model


def _planted_factor(
    generator: np.random.Generator, length: int, rank: int, strong: float, boost: float
) -> NDArray[Any]:
    factor = 1 - generator.random((length, rank))
    for column in factor.T:
        column[generator.choice(length, math.ceil(strong * length), replace=False)] *= boost
    normalised: NDArray[Any] = factor / factor.sum(axis=0)
    return normalised
