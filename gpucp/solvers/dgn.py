"""CP-OPT-DGN (Ranadive and Baskaran, 2020)."""

import math
from dataclasses import dataclass

import numpy as np

from gpucp.backends.protocols import Array
from gpucp.base import InputError, real_number, whole_number
from gpucp.solvers.als import LeastSquaresSolver
from gpucp.solvers.base import Footprint, Problem, Sizes, State
from gpucp.solvers.steps.bounds import split_at_bounds
from gpucp.solvers.steps.cg import conjugate_gradients, plus_diagonal
from gpucp.solvers.steps.line_search import search_line
from gpucp.solvers.steps.points import Point, balanced, evaluate, model_fields

_FIRST_DAMPING, _MOST_DAMPING = 1e-3, 1e6  # Of a typical entry of the diagonal.
_LEAST_DAMPING = 1e-10  # Of each entry of the diagonal: JᵀJ itself is singular.
_PAPERS_PROGRESS = 1e-6  # The paper doesn't give its threshold.


@dataclass(frozen=True, kw_only=True)
class DGNState(State):
    point: Point
    damping: float  # Infinite for a step along the gradient.


@dataclass(frozen=True)
class DGN(LeastSquaresSolver):
    """Least squares in all factors at once, by steps from (JᵀJ + λI) s = −g and an exact line search.

    `damping` is the first λ. With `rule="levenberg-marquardt"` it adapts, and None scales it to the data. With
    `rule="paper"` it stays, None is 1, and a step that gains little is followed by one along the gradient. CG stops
    once its residual has shrunk by `cg_tol`, or after `cg_steps`. `ridge` is as for `ALS`.
    """

    damping: float | None = None
    rule: str = "levenberg-marquardt"
    cg_tol: float = 1e-2
    cg_steps: int = 6

    name = "dgn"
    stores = DGNState, Point

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.damping is not None:
            real_number("damping", self.damping, positive=True)
        real_number("cg_tol", self.cg_tol, positive=True)
        whole_number("cg_steps", self.cg_steps, 1)
        if self.rule not in ("levenberg-marquardt", "paper"):
            raise InputError(f"rule must be 'levenberg-marquardt' or 'paper', not {self.rule!r}.")

    def footprint(self, fit: Sizes) -> Footprint:
        on_gpu = fit.on_gpu(wide=8, wide_mode=2, earlier=2.8) if fit.nonnegative else fit.on_gpu(wide=7.2, wide_mode=3)
        on_cpu, squares = fit.on_cpu(9 + 2 * fit.nonnegative, 3, 0.78), fit.grams + 3 * fit.data.ndim**2
        return Footprint(on_cpu, on_gpu, squares, sweeps=3, operations=620, tables=3, pools=2)

    def start(self, problem: Problem, state: State) -> DGNState:
        problem = self.posed(problem)
        point = evaluate(problem, balanced(problem, self.clear_of_zero(problem, state)))
        default = 1.0 if self.rule == "paper" else _FIRST_DAMPING * _typical_diagonal(problem, point)
        return DGNState(**model_fields(problem, point), damping=float(self.damping or default))

    def step(self, problem: Problem, state: DGNState) -> DGNState:
        problem, before = self.posed(problem), state.point
        step = -before.gradient if state.damping == math.inf else self._direction(problem, before, state.damping)
        point, length = search_line(problem, before, step)
        if self.rule == "paper":
            gained = before.merit - point.merit > _PAPERS_PROGRESS * before.merit
            exhausted = state.damping == math.inf
            damping = float(self.damping or 1) if gained or exhausted else math.inf
        else:
            # The line search says how far the model held: for the whole step, or for only a part.
            damping = state.damping * (1 / 3 if length > 0.75 else 1 if length > 0.4 else 3 if length else 1000)
            typical = _typical_diagonal(problem, point)
            damping, exhausted = min(damping, _MOST_DAMPING * typical), state.damping > typical
        converged = "stationary" if exhausted and not length else None
        return DGNState(
            **model_fields(problem, point), damping=damping or state.damping, converged=converged, settled=length > 0
        )

    def _direction(self, problem: Problem, point: Point, damping: float) -> Array:
        matrix = problem.objective.squares_matrix(point.x)
        diagonal = matrix.diagonal()
        shift = _LEAST_DAMPING * diagonal + (problem.constraints.ridge + damping)
        free, to_bounds = split_at_bounds(problem, point, diagonal + shift)
        inverse = matrix.block_inverse(shift)
        del diagonal
        step, _ = conjugate_gradients(
            problem,
            lambda v: plus_diagonal(problem, matrix.product(v), shift, v),
            -point.gradient.astype(np.float64, copy=False),
            inverse if free is None else lambda v: free * inverse(free * v),
            self.cg_tol,
            self.cg_steps,
        )
        return step + to_bounds


def _typical_diagonal(problem: Problem, point: Point) -> float:
    """Of JᵀJ, if equal components shared all of the data."""
    return float((problem.data.squared_norm / point.x.shape[1]) ** (1 - 1 / len(problem.free_modes)))
