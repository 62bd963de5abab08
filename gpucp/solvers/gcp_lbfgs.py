"""GCP (Hong, Kolda and Duersch, 2020) with exact gradients, by projected L-BFGS."""

from dataclasses import dataclass

from gpucp.base import whole_number
from gpucp.solvers.base import Solver, State
from gpucp.solvers.problem import Problem
from gpucp.solvers.qnr import QuasiNewtonState, after_step
from gpucp.solvers.steps.curvature import Curvature
from gpucp.solvers.steps.lbfgs import two_loop
from gpucp.solvers.steps.path_search import search_path
from gpucp.solvers.steps.points import balanced, evaluate, model_fields, movable


@dataclass(frozen=True)
class GCPLBFGS(Solver):
    """All factors at once, for any loss, by L-BFGS with `memory` pairs and projection onto the bounds."""

    memory: int = 5

    name = "gcp-lbfgs"

    def __post_init__(self) -> None:
        whole_number("memory", self.memory, 1)

    @property
    def _ridge(self) -> float:
        return 0.0

    def start(self, problem: Problem, state: State) -> QuasiNewtonState:
        return QuasiNewtonState(**model_fields(problem, evaluate(problem, balanced(problem, state), self._ridge)))

    def step(self, problem: Problem, state: QuasiNewtonState) -> QuasiNewtonState:
        point, scales = state.point, Curvature(problem, state.point).scales()
        free = movable(problem, point) & (scales > 0)
        # Every mode would correct the same error in full, so each takes its share.
        inverse = free / problem.xp.where(free, scales * len(problem.free_modes), 1)
        step = free * two_loop(problem.xp, problem.dot, state.pairs, free * point.gradient, lambda v: inverse * v)
        return after_step(problem, state, search_path(problem, point, step, self._ridge), self.memory)
