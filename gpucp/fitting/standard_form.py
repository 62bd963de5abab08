"""A model on the device, as the caller gets it."""

from collections.abc import Mapping

import numpy as np

from gpucp.base import traced
from gpucp.constraints.base import Terms
from gpucp.model import CPModel, FitRecord
from gpucp.model.scaling import Matrix, column_norms, normalise, orient
from gpucp.solvers.problem import Problem, State


@traced("phase", "fetch model")
def standard_form(problem: Problem, state: State, fixed: Mapping[int, Matrix]) -> CPModel:
    """In standard form, heaviest first; or, with fixed modes, around the caller's factors and in their order."""
    data, counts = problem.data, problem.objective.loss.counts
    weights, factors = normalise(
        problem.device.download(state.weights), list(map(problem.device.download, state.factors)), counts
    )
    for mode, factor in fixed.items():
        norms = column_norms(factor, counts)
        weights, factors[mode] = weights / np.where(norms == 0, np.inf, norms), factor
    terms = problem.constraints.terms
    if either_sign := [mode for mode in problem.free_modes if terms[mode].symmetric]:
        weights = orient(weights, factors, either_sign)
    for mode in problem.free_modes:
        weights = weights * _fit_to_scale(terms[mode], factors[mode])
    if not fixed:
        order = np.argsort(-weights, kind="stable")
        weights, factors = weights[order], [factor[:, order] for factor in factors]
    model = CPModel(weights, factors, loss=problem.objective.loss, mode_names=data.mode_names)
    model.labels = data.labels  # There may be millions, and they have been checked.
    return model._with_record(FitRecord(recipe=data.recipe))


def _fit_to_scale(terms: Terms, factor: Matrix) -> Matrix | float:
    """Divide the columns in place, where constraints set their scale, and say by what. Rounding is clipped away."""
    sizes: Matrix | float = 1.0
    if terms.simplex:
        sizes = factor.sum(axis=0)
    elif terms.sets_scale(len(factor)):  # As large as the bounds allow.
        above = factor.max(axis=0) / terms.high if terms.high > 0 else 0
        sizes = np.maximum(above, factor.min(axis=0) / terms.low if terms.low < 0 else 0)
    if terms.simplex or terms.bounded:
        np.clip(factor / sizes, terms.low, terms.high, out=factor)
    return sizes
