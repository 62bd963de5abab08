"""The proximal steps of one mode's constraints, for a factor that carries the weights.

Each takes a target V to the B that minimises r(B) + Σ ρ (B − V)² / 2. ρ has a row for each of B's, or one for all.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpucp.backends.columns import smoother, to_device, to_host, with_one_peak
from gpucp.backends.protocols import Array, Device
from gpucp.constraints.base import Terms
from gpucp.solvers.problem import Problem, State
from gpucp.solvers.steps.cones import nearest_in_bounds

Prox = Callable[[Array], Array]


def proximal_steps(device: Device, terms: Terms, rho: Array, length: int) -> list[Prox]:
    """That of smoothness, and that of all else but a ridge, each if it is needed. The last one's result is allowed."""
    steps = [_smoothing(device, terms.smooth, rho, length)] if terms.smooth else []
    if terms.unimodal or terms.bounded:
        return [*steps, _shaping(device, terms, rho, length)]
    xp, cut = device.xp, _thresholds(device, terms, rho)
    if terms.nonnegative:
        return [*steps, lambda target: xp.maximum(target - cut if terms.l1 else target, 0)]
    return [*steps, lambda target: target - xp.clip(target, -cut, cut)] if terms.l1 else steps


def _thresholds(device: Device, terms: Terms, rho: Array) -> Array:
    largest = float(np.finfo(device.dtype).max)
    return device.xp.minimum(terms.l1 / rho.astype(np.float64), largest).astype(device.dtype) if terms.l1 else 0


def _smoothing(device: Device, strength: float, rho: Array, length: int) -> Prox:
    weights = to_host(device, rho) * np.ones(length)
    solve = smoother(weights, strength)
    return lambda target: to_device(device, solve(to_host(device, target) * weights))


def _shaping(device: Device, terms: Terms, rho: Array, length: int) -> Prox:
    """With bounds, ρ must be one row. The peak is then placed before they apply."""
    weights = to_host(device, rho) * np.ones(length)
    thresholds, cuts = np.full(len(weights), float(terms.l1)), terms.l1 / weights

    def prox(target: Array) -> Array:
        columns = to_host(device, target)
        if terms.bounded and (terms.nonnegative or terms.high <= 0):  # |x| is linear there.
            columns -= cuts if terms.nonnegative else -cuts
            columns = with_one_peak(device, columns, weights, 0 * thresholds, True) if terms.unimodal else columns
        elif terms.unimodal:
            columns = with_one_peak(device, columns, weights, thresholds, not terms.nonnegative)
        else:
            columns -= columns.clip(-cuts, cuts)
        if terms.bounded:
            columns = np.array([nearest_in_bounds(terms, column) for column in columns])
        return to_device(device, columns)

    return prox


def feasible(problem: Problem, state: State) -> State:
    """A model near this one that meets the constraints. Both have columns of standard length."""
    constraints, xp, device = problem.constraints, problem.xp, problem.device
    if set(constraints.demands) <= {"l1", "smooth", "ridge"} or not (modes := _restricted_modes(problem)):
        return state
    weights, factors, ones = state.weights, list(state.factors), xp.ones((1, problem.rank), problem.dtype)
    either = [mode for mode in problem.free_modes if mode not in modes]
    for mode in modes:
        terms, length = replace(constraints.terms[mode], l1=0, smooth=0), problem.shape[mode]
        (project,) = proximal_steps(device, terms, ones, length)
        # The sign that keeps more of a column is taken. The last mode that can answer for the signs has to.
        signs = xp.where(weights < 0, -ones[0], ones[0])
        if either or mode != modes[-1]:
            kept, flipped = (problem.objective.column_norms(project(own))[0] for own in (factors[mode], -factors[mode]))
            signs = xp.where(flipped > kept, -ones[0], ones[0])
        nearest = project(factors[mode] * signs)
        norms, of_ones = problem.objective.column_norms(nearest)
        flat = xp.full(nearest.shape, (1 if terms.high >= -terms.low else -1) / of_ones, problem.dtype)
        weights, factors[mode] = (
            (weights * signs * norms).astype(problem.dtype),
            device.normalised(nearest, norms, flat),
        )
    if either:
        factors[either[-1]] = factors[either[-1]] * xp.where(weights < 0, -ones[0], ones[0])
    weights = xp.abs(weights)
    return replace(state, weights=weights, factors=factors, objective=problem.objective.value(weights, factors))


def _restricted_modes(problem: Problem) -> list[int]:
    terms = problem.constraints.terms
    return [mode for mode in problem.free_modes if terms[mode].bounded or not terms[mode].symmetric]
