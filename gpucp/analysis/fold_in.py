"""A model reindexed to the axes of other data, with the rows of new labels folded in."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpucp.analysis.alignment import UNSEEN, AlignedMode
from gpucp.analysis.cells import Floats, entries, slice_totals, with_values
from gpucp.backends.devices import host_device
from gpucp.base import InputError
from gpucp.fitting.decompose import decompose
from gpucp.model import CPModel
from gpucp.tensor import TensorData

_MOST_ITERATIONS, _TOL = 100, 1e-7
NO_LOSS = " The model names no loss. If it is one of real values, set its loss to 'gaussian'."


def normalised_counts(model: CPModel) -> CPModel:
    """The components that hold events, with columns that sum to one. A model without a loss is taken as Poisson's."""
    hint = NO_LOSS * (model.loss is None)
    names = ["its weights", *(f"mode {mode} ({name!r})" for mode, name in enumerate(model.mode_names))]
    for name, array in zip(names, [model.weights, *model.factors], strict=True):
        if array.min() < 0:
            raise InputError(f"The model has a negative entry in {name}, so it isn't a Poisson model of counts.{hint}")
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


def folded_in(model: CPModel, data: TensorData, mode: int, fresh: NDArray[np.bool_]) -> CPModel:
    """With the `fresh` rows of one factor fitted to the tensor by maximum likelihood, and all else as it is."""
    factors, tensor = list(model.factors), entries(data)
    factors[mode] = np.where(fresh[:, None], 1.0, factors[mode])
    usable = fresh[tensor.indices[:, mode]]
    if not all(factor.all() for n, factor in enumerate(factors) if n != mode):
        # No row can explain a cell at which the other factors leave nothing.
        usable &= CPModel(model.weights, factors).predict(tensor.indices) > 0
    factors[mode][fresh] = 0
    if tensor.values[usable].any():
        cells = with_values(data, tensor.indices[usable], tensor.values[usable], model.shape)
        factors[mode][fresh] = _fitted_rows(model, cells, mode)[fresh]
    return CPModel(model.weights, factors)


def _fitted_rows(model: CPModel, cells: TensorData, mode: int) -> Floats:
    """Each row is a convex problem of its own. It starts with its events shared as all events are."""
    factors = list(model.factors)
    events = slice_totals(tensor := entries(cells), tensor.values)[mode]
    factors[mode] = np.repeat(events[:, None] / model.weights.sum(), model.rank, axis=1)
    return _refitted(cells, CPModel(model.weights, factors), mode, "mu", _MOST_ITERATIONS)


def least_squares_aligned(
    model: CPModel, data: TensorData, modes: Sequence[AlignedMode], folded: int | None
) -> CPModel:
    """On the labels of `modes`, which are the tensor's. A new one gets zeros, or in mode `folded` a fitted row."""
    rows = [mode.rows for mode in modes]
    factors = [np.where(own[:, None] == UNSEEN, 0, f[own]) for f, own in zip(model.factors, rows, strict=True)]
    if folded is not None and data.nnz:
        others = [factor for mode, factor in enumerate(factors) if mode != folded]
        if (alive := (model.weights != 0) & np.all([factor.any(axis=0) for factor in others], axis=0)).any():
            start = CPModel(model.weights[alive], [factor[:, alive] for factor in factors])
            start.factors[folded][:] = 1
            fresh = rows[folded] == UNSEEN
            factors[folded][np.ix_(fresh, alive)] = _refitted(data, start, folded, "als", 1)[fresh]
    return CPModel(model.weights, factors)


def _refitted(data: TensorData, start: CPModel, mode: int, method: str, iterations: int) -> Floats:
    """One factor, for the weights and the other factors of `start`."""
    with warnings.catch_warnings():  # They are about a whole fit, such as of the slices that aren't being fitted here.
        warnings.simplefilter("ignore", UserWarning)
        fitted = decompose(
            data,
            start.rank,
            method=method,
            init=start,
            fixed_modes=[n for n in range(data.ndim) if n != mode],
            seed=0,
            max_iter=iterations,
            tol=_TOL,
            device=host_device(),
            progress=False,
        ).model
    return fitted.factors[mode] * (fitted.weights / start.weights)
