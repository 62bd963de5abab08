"""Generalized Gauss-Newton with a trust region, for any loss."""

import math
from dataclasses import dataclass

import numpy as np

from gpucp.backends.protocols import Array
from gpucp.base import real_number, whole_number
from gpucp.solvers.base import Footprint, Problem, Sizes, Solver, State
from gpucp.solvers.steps.bounds import GaussNewtonMatrix, stepped
from gpucp.solvers.steps.cg import conjugate_gradients
from gpucp.solvers.steps.line_search import search_path
from gpucp.solvers.steps.points import Point, balanced, evaluate, model_fields, movable

_SHRINKINGS = 25
_ACCEPTED = 1e-4  # Of the decrease that the model forecasts.


@dataclass(frozen=True, kw_only=True)
class GGNState(State):
    point: Point
    radius: float | None = None


@dataclass(frozen=True)
class GGN(Solver):
    """All factors at once, by Gauss-Newton steps that weigh each cell by the loss's curvature there, if it is positive.

    CG stops at the edge of the trust region, once its residual has shrunk by `cg_tol`, or after `cg_steps`.
    """

    cg_tol: float = 3e-2
    cg_steps: int = 25

    name = "ggn"
    stores = GGNState, Point
    needs_curvature = True

    def __post_init__(self) -> None:
        real_number("cg_tol", self.cg_tol, positive=True)
        whole_number("cg_steps", self.cg_steps, 1)

    def footprint(self, fit: Sizes) -> Footprint:
        on_cpu, on_gpu, squares = fit.on_cpu(14, 1.4, 0.96), fit.on_gpu(2, 11.1), fit.grams + 3 * fit.data.ndim**2
        return Footprint(on_cpu, on_gpu, squares, sweeps=18, operations=610, tables=2, pools=3, numbers=2)

    def start(self, problem: Problem, state: State) -> GGNState:
        return GGNState(**model_fields(problem, evaluate(problem, balanced(problem, state))))

    def step(self, problem: Problem, state: GGNState) -> GGNState:
        point, matrix = state.point, GaussNewtonMatrix(problem, state.point)
        scales, rhs = matrix.scales(), -point.gradient.astype(np.float64, copy=False)
        inverse = (movable(problem, point) & (scales > 0)) / problem.xp.where(scales > 0, scales, 1)
        # At first, the share of a step in every variable on its own that they can all take together.
        radius = state.radius or math.sqrt(float(problem.dot(rhs, inverse * rhs))) / len(problem.free_modes)

        def apply(direction: Array) -> Array:
            return matrix.product(direction) + matrix.barrier * direction

        step, _ = conjugate_gradients(
            problem, apply, rhs.copy(), lambda v: inverse * v, self.cg_tol, self.cg_steps, radius
        )
        size = math.sqrt(float(problem.dot(step, scales * step)))
        slope, curvature = -float(problem.dot(step, rhs)), float(problem.dot(step, matrix.product(step)))
        for share in (0.25**shrinkings for shrinkings in range(_SHRINKINGS)):
            if not -(forecast := share * slope + share**2 * curvature / 2) > problem.objective.resolution(
                point.objective
            ):
                break
            trial = evaluate(problem, stepped(problem, point.x, share * step))
            if (agreement := (trial.objective - point.objective) / forecast) > _ACCEPTED:
                next_radius = _next_radius(radius, share * size, agreement, whole=share == 1)
                # A step that the region cut short is small whether or not the optimum is near.
                return GGNState(**model_fields(problem, trial), radius=next_radius, settled=next_radius <= radius)
        # The model is of no use here, as where the loss is flat or steep beyond range. The gradient may still be.
        lower = search_path(problem, point, inverse * rhs)
        return GGNState(**model_fields(problem, lower), converged="stationary" if lower is point else None)


def _next_radius(radius: float, size: float, agreement: float, *, whole: bool) -> float:
    if agreement < 0.25:
        return size / 2
    if not whole:
        return size
    return max(radius, 2 * size) if agreement > 0.75 else radius
