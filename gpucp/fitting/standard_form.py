"""A model on the device, as the caller gets it."""

from collections.abc import Mapping

import numpy as np

from gpucp.base import traced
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
    if not problem.constraints.nonnegative:
        weights = orient(weights, factors, problem.free_modes)
    if not fixed:
        order = np.argsort(-weights, kind="stable")
        weights, factors = weights[order], [factor[:, order] for factor in factors]
    model = CPModel(weights, factors, loss=problem.objective.loss, mode_names=data.mode_names)
    model.labels = data.labels  # There may be millions, and they have been checked.
    return model._with_record(FitRecord(recipe=data.recipe))
