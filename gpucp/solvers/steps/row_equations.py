"""Least squares where each row of a factor has its own R × R normal equations, as with missing cells."""

from typing import Any, cast

import numpy as np

from gpucp.backends.protocols import Array
from gpucp.base import traced
from gpucp.objectives import ObservedObjective
from gpucp.objectives.observed import RowGrams
from gpucp.solvers.problem import Problem

_SWEEPS = 3  # Over the columns, for a nonnegative row. Each costs far less than the row's matrix did.


@traced("phase", "row equations")
def solve_each_row(problem: Problem, mode: int, grams: RowGrams, rhs: Array, factor: Array) -> Array:
    """The next factor, under the problem's ridge and that mode's nonnegativity. `rhs` is used up."""
    xp, ridge, nonnegative = problem.xp, problem.constraints.ridge, problem.constraints.nonnegative_in(mode)
    counts = cast(ObservedObjective, problem.objective).observed_in(mode)
    # A slight pull to the present row makes every system regular, and leaves the fixed points as they are. A row with
    # too few cells to determine it is pulled to zero instead, which gives the solution of least norm.
    determined = counts >= (1 if nonnegative else problem.rank)
    for rows, matrices in grams.batches(to_solve=not nonnegative):
        anchors = factor[rows] * determined[rows]
        pull = float(np.finfo(problem.dtype).eps) ** 0.6 * xp.maximum(matrices.diagonal(0, 1, 2).mean(axis=1), 0)
        wanted = rhs[rows] + pull[:, None] * anchors
        if nonnegative:
            rhs[rows] = _coordinate_descent(xp, matrices, wanted, anchors, pull + ridge)
        else:
            solutions, failed = problem.device.solve_rows(
                matrices, wanted, xp.ones(wanted.shape, np.bool_), pull + ridge
            )
            rhs[rows] = xp.where(failed[:, None], anchors, solutions)
    return rhs


def _coordinate_descent(xp: Any, matrices: Array, rhs: Array, rows: Array, damping: Array) -> Array:
    rows, diagonals = rows.astype(np.float64), matrices.diagonal(0, 1, 2) + damping[:, None]
    steps = 1 / xp.where(diagonals > 0, diagonals, np.inf)
    residuals = rhs - (matrices @ rows[:, :, None])[:, :, 0]
    for k in [*range(rows.shape[1])] * _SWEEPS:
        change = xp.maximum((residuals[:, k] - damping * rows[:, k]) * steps[:, k], -rows[:, k])
        rows[:, k] += change
        residuals -= change[:, None] * matrices[:, k]
    return rows
