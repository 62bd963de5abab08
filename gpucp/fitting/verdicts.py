"""What is said of a start that has ended: its model's own objective, and whether it has truly converged."""

from gpucp.base import warn
from gpucp.fitting.degeneracy import is_degenerate
from gpucp.fitting.initialization import Initializer
from gpucp.fitting.result import STOP_REASONS, Result
from gpucp.fitting.runs import Run
from gpucp.fitting.stopping import NEARLY_EXACT
from gpucp.solvers.base import Problem, Solver, State

ROUNDING = 1e-13  # Of the zero model's objective: a smaller gain on it is none.
DEGENERATE_WARNING = "The fit is degenerate"


def settle_objective(problem: Problem, initializer: Initializer, run: Run) -> None:
    """An estimate, or a figure that rounding may have spoilt, is replaced by that of the model as it is returned."""
    best, penalty = run.best, run.merit - run.objective
    if not problem.objective.within_reach:
        return
    signed = not problem.constraints.nonnegative
    if run.estimated or problem.objective.is_in_doubt(run.objective, best.weights, best.factors, signed):
        model, upload = initializer.model(best), problem.device.upload
        run.objective = problem.objective.exact_value(upload(model.weights), list(map(upload, model.factors)), signed)
        run.merit, run.estimated = run.objective + penalty, False


def judged(problem: Problem, solver: Solver, run: Run, reason: str) -> str:
    """The reason to report, for a start that stopped for this one."""
    if not STOP_REASONS[reason][0]:
        return reason
    if not solver.has_prior and is_degenerate(problem, run, reason):
        return "degenerate"
    if is_stuck_at_zero(problem, solver, run.best):
        return "zero_model"
    return (
        "tol" if reason == "exact" and run.objective > 2 * NEARLY_EXACT * problem.objective.noise_at(0) > 0 else reason
    )


def is_stuck_at_zero(problem: Problem, solver: Solver, state: State) -> bool:
    """Whether the model is no better than all zeros, though there is a better one."""
    if not (zero := problem.zero_objective) or state.objective < zero * (1 - ROUNDING):
        return False
    if state.objective > zero * (1 + 1e-3):
        return zero > 0
    held = len(problem.free_modes) < len(problem.shape) or bool(solver.posed(problem).constraints.demands)
    return zero > 0 and not held and not (problem.constraints.nonnegative and problem.data.extremes.values.max() <= 0)


def warn_of(result: Result, constrained: bool) -> None:
    if result.degenerate and result.missing:
        warn(
            f"{DEGENERATE_WARNING}: some components grow in the missing cells or cancel each other, so the model's "
            "values in those cells mean little. Try more starts, a lower rank or a ridge. To predict the missing "
            "cells, use complete."
        )
    elif result.degenerate:
        warn(
            f"{DEGENERATE_WARNING}: some components grow while they cancel each other, so their weights and patterns "
            "mean little. Try a lower rank, nonnegative factors or a ridge. Method 'auto' adds a ridge by itself, if "
            "max_iter and max_time leave room."
        )
    if result.stop_reason == "zero_model":
        warn("The fit ended at a model that is no better than all zeros. Try another method, or another init.")
    elif constrained and result.iterations and not result.model.weights.any():
        warn(
            "The constraints leave no component: every weight is zero. Lower a penalty's strength, or check the signs."
        )
