"""CP-OPT-QNR: least squares by L-BFGS, with the line search of Ranadive and Baskaran (2020)."""

from dataclasses import dataclass

from gpucp.backends.protocols import Array
from gpucp.base import whole_number
from gpucp.solvers.als import LeastSquaresSolver
from gpucp.solvers.base import Footprint, Problem, Sizes, State
from gpucp.solvers.steps.bounds import split_at_bounds
from gpucp.solvers.steps.lbfgs import Pair, remember, secant, two_loop
from gpucp.solvers.steps.line_search import search_line
from gpucp.solvers.steps.points import Point, balanced, evaluate, model_fields

_REGULARISATION = 0.1  # Of the first guess. Without it, near-equal components get huge steps in opposite directions.
_LOCAL = 0.25
_NOTHING_LEFT = 1e-10  # Of the objective. Without it, fast convergence would go on until rounding errors decide.


@dataclass(frozen=True, kw_only=True)
class QuasiNewtonState(State):
    point: Point
    pairs: tuple[Pair, ...] = ()
    gain: float = 0.0  # Of the last step.


@dataclass(frozen=True)
class QNR(LeastSquaresSolver):
    """Least squares in all factors at once, by L-BFGS with `memory` pairs and an exact line search.

    `ridge` is as for `ALS`.
    """

    memory: int = 5

    name = "qnr"
    stores = QuasiNewtonState, Point, Pair

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("memory", self.memory, 1)

    def footprint(self, fit: Sizes) -> Footprint:
        pairs = 2 * self.memory
        on_gpu = fit.on_gpu(0.7 + pairs, 7.4, 1.55) if fit.nonnegative else fit.on_gpu(pairs - 0.5, 6.8, 1)
        on_cpu, squares = fit.on_cpu(8.5 + pairs + 2 * fit.nonnegative, 2.5, 0.64), fit.grams + 6 * fit.data.ndim
        return Footprint(on_cpu, on_gpu, squares, sweeps=2.5, operations=290, tables=3, pools=2)

    def start(self, problem: Problem, state: State) -> QuasiNewtonState:
        problem = self.posed(problem)
        point = evaluate(problem, balanced(problem, self.clear_of_zero(problem, state)))
        return QuasiNewtonState(**model_fields(problem, point))

    def step(self, problem: Problem, state: QuasiNewtonState) -> QuasiNewtonState:
        problem = self.posed(problem)
        point, _ = search_line(problem, state.point, self._direction(problem, state))
        return after_step(problem, state, point, self.memory)

    def _direction(self, problem: Problem, state: QuasiNewtonState) -> Array:
        matrix = problem.objective.squares_matrix(state.point.x)
        diagonal, ridge = matrix.diagonal(), problem.constraints.ridge
        free, to_bounds = split_at_bounds(problem, state.point, diagonal + ridge)
        inverse = matrix.block_inverse(ridge + _REGULARISATION * diagonal)
        if free is None:
            return two_loop(problem.xp, problem.dot, state.pairs, state.point.gradient, inverse)
        step = two_loop(
            problem.xp, problem.dot, state.pairs, free * state.point.gradient, lambda v: free * inverse(free * v)
        )
        return free * step + to_bounds


def after_step(problem: Problem, state: QuasiNewtonState, point: Point, memory: int) -> QuasiNewtonState:
    """A step that failed is tried again without the pairs. If that fails too, nothing will do better."""
    if point is state.point:
        converged = None if state.pairs else "stationary"
        return QuasiNewtonState(**model_fields(problem, point), converged=converged, settled=False)
    step, change = secant(state.point.x, point.x, state.point.gradient, point.gradient)
    # A step as large as the factors themselves says nothing about the curvature where it ends.
    local = float(problem.dot(step, step) - _LOCAL * problem.dot(point.x, point.x)) < 0
    pairs = remember(problem.xp, problem.dot, state.pairs, step, change, memory) if local else ()
    # A gain that drops all at once comes from a poor direction, not from an optimum, unless little was left to gain.
    gain = state.merit - point.merit
    settled = gain >= state.gain / 10 or state.gain <= _NOTHING_LEFT * abs(point.merit)
    return QuasiNewtonState(**model_fields(problem, point), pairs=pairs, gain=gain, settled=settled)
