"""Multiplicative updates of a factor B under the Poisson loss and a penalty on its columns' shapes.

The gradient is cost − gain, with the loss's part d − Φ, where d is the exposure. A shape doesn't depend on the column's
scale, so each update ends at the best scale, and the model keeps the data's total.
"""

import numpy as np

from gpucp.backends.columns import smoother, to_device, to_host
from gpucp.backends.protocols import Array, Factors
from gpucp.base import traced
from gpucp.solvers.problem import Problem

_FAINTEST = 1e-10  # Of an average component.
_NEGLIGIBLE = 1e-3  # Of the smallest value, over the rank. No nonzero rests on entries that explain so little.


@traced("phase", "penalised updates")
def penalised_updates(problem: Problem, factors: Factors, mode: int, steps: int) -> Array:
    """The next factor, in place of `factors[mode]`, which carries the weights."""
    xp, sums, terms = problem.xp, problem.device.column_sums, problem.constraints.terms[mode]
    exposures, seen = problem.poisson.exposures(factors, mode), problem.seen_rows(mode)
    updates, factor = problem.poisson.updates(factors, mode), factors[mode].astype(np.float64)
    share, least = problem.data.total / problem.rank, _NEGLIGIBLE * problem.smallest_value / problem.rank
    for step in range(steps):
        # The penalty still judges a dying component's shape, so that is kept in range.
        sizes = sums(factor * seen)
        factor *= xp.maximum(_FAINTEST * share / xp.where(sizes > 0, sizes, np.inf), 1)
        sizes = xp.maximum(sizes, _FAINTEST * share)
        gain, cost = updates.phi_at(factor.astype(problem.dtype)).astype(np.float64) * exposures, exposures
        explained, counted = factor * gain, factor * seen
        if terms.l1:  # The tangent bounds log ‖B‖₁, and Jensen's inequality −log ‖B‖₂.
            gain += terms.l1 * share * counted / xp.maximum(sums(counted * counted), (_FAINTEST**2 * share) ** 2)
            cost = cost + terms.l1 * share / sizes
        if terms.smooth:
            factor = _smoothed(problem, factor, gain, cost, terms.smooth * share / sizes, seen / sizes)
        else:
            # Multiplying neither reaches zero nor leaves it.
            ratios = gain / cost
            factor = factor * ratios * ((ratios >= 1) | (explained >= least))
            factor = factor if step else xp.where((factor == 0) & (ratios > 1), least, factor)
        expected = sums(factor * exposures)
        factor *= sums(explained) / xp.where(expected > 0, expected, np.inf)
    return factor.astype(problem.dtype)


def _smoothed(problem: Problem, factor: Array, gain: Array, cost: Array, strengths: Array, shares: Array) -> Array:
    """A Newton step in y = √B on (cost + 2 strength DᵀD) y = gain B / y + strength φ y, where φ is the roughness.

    The matrix is an M-matrix, so y stays positive.
    """
    device, roots = problem.device, problem.xp.sqrt(factor)
    steps = roots[1:] - roots[:-1]
    rhs = 2 * (gain + strengths * (steps * steps).sum(axis=0) * shares) * roots
    solve = smoother(to_host(device, cost + gain) + 1e-100, 2 * to_host(device, strengths[None]))
    return to_device(device, solve(to_host(device, rhs)), np.float64) ** 2
