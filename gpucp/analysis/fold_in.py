"""A model reindexed to the axes of other data, with the rows of new labels folded in."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpucp.analysis.alignment import UNSEEN, AlignedMode
from gpucp.backends.devices import host_device
from gpucp.base import InputError
from gpucp.fitting.decompose import decompose
from gpucp.losses import Poisson
from gpucp.model import CPModel
from gpucp.tensor import SparseTensor

Floats = NDArray[np.float64]

_MOST_ITERATIONS, _TOL = 100, 1e-7


def normalised_counts(model: CPModel) -> CPModel:
    """The components that hold events, with columns that sum to one. A model without a loss is taken as Poisson's."""
    if model.loss is not None and model._known_loss().simplest() != Poisson():
        raise InputError(
            f"Scores are Poisson tail probabilities, but this model has the loss {model.loss!r}. "
            "Fit one with loss='poisson' (--loss poisson)."
        )
    names = ["its weights", *(f"mode {mode} ({name!r})" for mode, name in enumerate(model.mode_names))]
    for name, array in zip(names, [model.weights, *model.factors], strict=True):
        if array.min() < 0:
            raise InputError(f"The model has a negative entry in {name}, so it isn't a Poisson model of counts.")
    sums = [factor.sum(axis=0) for factor in model.factors]
    events = model.weights * np.prod(sums, axis=0)
    if not (alive := events > 0).any():
        raise InputError("Every component of the model has the weight 0, so it expects nothing to score against.")
    return CPModel(events[alive], [f[:, alive] / total[alive] for f, total in zip(model.factors, sums, strict=True)])


def reindexed(normalised: CPModel, modes: Sequence[AlignedMode], *, floor: bool) -> CPModel:
    """On the labels of `modes`. The floor is one event among all that the model was fitted to.

    A fit drives a label's share to zero in each component where it happened not to occur. Taken at its word, it would
    rank every first meeting of two rare labels above any real burst.
    """
    factors = []
    for factor, mode in zip(normalised.factors, modes, strict=True):
        least = 1 / max(normalised.weights.sum(), len(factor)) if floor else 0
        factors.append(np.maximum(np.where(mode.rows[:, None] == UNSEEN, 0, factor[mode.rows]), least))
    return CPModel(normalised.weights, factors)


def folded_in(model: CPModel, tensor: SparseTensor, mode: int, fresh: NDArray[np.bool_]) -> CPModel:
    """With the `fresh` rows of one factor fitted to the tensor by maximum likelihood, and all else as it is."""
    factors = list(model.factors)
    factors[mode] = np.where(fresh[:, None], 1.0, factors[mode])
    usable = fresh[tensor.indices[:, mode]]
    if not all(factor.all() for n, factor in enumerate(factors) if n != mode):
        # No row can explain a cell at which the other factors leave nothing.
        usable &= CPModel(model.weights, factors).predict(tensor.indices) > 0
    factors[mode][fresh] = 0
    if usable.any():
        cells = SparseTensor(tensor.indices[usable], tensor.values[usable], model.shape)
        factors[mode][fresh] = _fitted_rows(model, cells, mode)[fresh]
    return CPModel(model.weights, factors)


def _fitted_rows(model: CPModel, cells: SparseTensor, mode: int) -> Floats:
    """Each row is a convex problem of its own. It starts with its events shared as all events are."""
    factors = list(model.factors)
    events = np.bincount(cells.indices[:, mode], cells.values, cells.shape[mode])
    factors[mode] = np.repeat(events[:, None] / model.weights.sum(), model.rank, axis=1)
    fitted = decompose(
        cells,
        model.rank,
        method="mu",
        init=CPModel(model.weights, factors),
        fixed_modes=[n for n in range(cells.ndim) if n != mode],
        seed=0,
        max_iter=_MOST_ITERATIONS,
        tol=_TOL,
        device=host_device(),
        progress=False,
    ).model
    return fitted.factors[mode] * (fitted.weights / model.weights)
