"""GCP (Hong, Kolda and Duersch, 2020) with exact gradients, by projected L-BFGS."""

from dataclasses import dataclass

from gpucp.base import whole_number
from gpucp.losses import Loss
from gpucp.solvers.base import Footprint, Problem, Sizes, Solver, State
from gpucp.solvers.qnr import QuasiNewtonState, after_step
from gpucp.solvers.steps.bounds import GaussNewtonMatrix
from gpucp.solvers.steps.lbfgs import Pair, two_loop
from gpucp.solvers.steps.line_search import search_path
from gpucp.solvers.steps.points import Point, balanced, evaluate, model_fields, movable


@dataclass(frozen=True)
class GCPLBFGS(Solver):
    """All factors at once, for any loss, by L-BFGS with `memory` pairs and projection onto the bounds."""

    memory: int = 5

    name = "gcp-lbfgs"
    stores = QuasiNewtonState, Point, Pair

    def __post_init__(self) -> None:
        whole_number("memory", self.memory, 1)

    def honours(self, loss: Loss) -> tuple[str, ...]:
        return ("ridge",)

    def footprint(self, fit: Sizes) -> Footprint:
        on_cpu, on_gpu = fit.on_cpu(12.3 + 2 * self.memory, 0.8, 0.72), fit.on_gpu(3.4 + 2 * self.memory, 7.5)
        return Footprint(on_cpu, on_gpu, fit.grams, sweeps=5, operations=190, tables=2, numbers=2)

    def start(self, problem: Problem, state: State) -> QuasiNewtonState:
        return QuasiNewtonState(**model_fields(problem, evaluate(problem, balanced(problem, state))))

    def step(self, problem: Problem, state: QuasiNewtonState) -> QuasiNewtonState:
        point, scales = state.point, GaussNewtonMatrix(problem, state.point).scales()
        free = movable(problem, point) & (scales > 0)
        # Every mode would correct the same error in full, so each takes its share.
        inverse = free / problem.xp.where(free, scales * len(problem.free_modes), 1)
        step = free * two_loop(problem.xp, problem.dot, state.pairs, free * point.gradient, lambda v: inverse * v)
        return after_step(problem, state, search_path(problem, point, step), self.memory)
