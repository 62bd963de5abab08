"""CP-POPT-GDGN (Ranadive and Baskaran, 2021). Line, equation and condition numbers are the paper's."""

import math
from dataclasses import dataclass

from gpucp.backends.protocols import Array, LossKernels, unstack
from gpucp.base import real_number, traced, whole_number
from gpucp.losses import Poisson
from gpucp.solvers.base import Footprint, Problem, Sizes, Solver, State
from gpucp.solvers.steps.cg import conjugate_gradients, plus_diagonal
from gpucp.solvers.steps.points import Point, balanced, evaluate, model_fields, movable

_KAPPA = 1e-5  # Of the mode's mean entry at the start.
_SMALLEST_KAPPA_SHARE = 1e-2
_DAMPING_RANGE = (1e-12, 1e15)
_SUFFICIENT = 0.01  # The share of its first-order decrease that a Cauchy step must achieve on the model.
_HALVINGS = 30
_DIAGONAL_FLOOR = 1e-6  # Of the mode's mean.


class QuadraticModel:
    """f + gᵀs + ½ sᵀHs, for a step s from `centre`."""

    def __init__(self, problem: Problem, centre: Point) -> None:
        self._problem, self.centre = problem, centre
        self._matrix = problem.poisson.gauss_newton(unstack(centre.x, problem.shape))

    def forecast(self, step: Array) -> tuple[float, float]:
        """The first-order change in the objective, and the model's whole change."""
        slope = float(self._problem.dot(step, self.centre.gradient))
        return slope, slope + float(self._matrix.quadratic(step)) / 2

    @traced("phase", "Cauchy point")
    def cauchy_point(self) -> Point:
        """A low point on the projected path of steepest descent, or the centre if none is lower.

        The first minimiser on that path is found one breakpoint at a time, so this backtracks instead.
        """
        xp, centre = self._problem.xp, self.centre
        direction = -centre.gradient * movable(self._problem, centre)
        if not 0 < (largest := float(xp.abs(direction).max())) < math.inf:
            return centre
        direction /= largest  # Keeps the curvature in range.
        slope = float(self._problem.dot(direction, centre.gradient))
        curvature = float(self._matrix.quadratic(direction))
        # Without curvature the objective is linear, and falls until every entry has reached zero.
        length = min(-slope / curvature if curvature > 0 else math.inf, 1e3 * float(centre.x.max()))
        for _ in range(_HALVINGS):
            x = xp.maximum(centre.x + length * direction, 0)
            slope, change = self.forecast(x - centre.x)
            if -slope <= self._problem.objective.noise_at(centre.objective):
                break
            if change <= _SUFFICIENT * slope and (point := evaluate(self._problem, x)).objective < centre.objective:
                return point
            length /= 2
        return centre

    def damped_step(self, free: Array, damping: float, tol: float, max_steps: int) -> tuple[Array, bool]:
        """Solve (H + damping D) s = −g in the `free` entries, and say whether CG converged."""
        shift, inverse = self._damped_diagonal(free, damping)

        def apply(direction: Array) -> Array:
            image = self._matrix.product(direction.astype(self._problem.dtype, copy=False))
            return plus_diagonal(self._problem, image, shift, direction)

        step, converged = conjugate_gradients(
            self._problem, apply, -self.centre.gradient, lambda v: inverse * v, tol, max_steps
        )
        return step.astype(self._problem.dtype, copy=False), converged

    def _damped_diagonal(self, free: Array, damping: float) -> tuple[Array, Array]:
        """damping D, and the inverse of the whole diagonal in the `free` entries."""
        xp, diagonal = self._problem.xp, self._matrix.diagonal()
        blocks = unstack(diagonal, self._problem.shape)
        shift = xp.concatenate([xp.maximum(block, _DIAGONAL_FLOOR * block.mean()) for block in blocks])

        def invert(entries: Array, shifts: Array, chosen: Array) -> None:
            shifts *= damping
            total = entries + shifts
            entries[...] = (chosen & (total > 0)) / xp.where(total > 0, total, 1)

        self._problem.device.by_rows(invert, diagonal, shift, free)
        return shift, diagonal


@dataclass(frozen=True, kw_only=True)
class POPTState(State):
    point: Point
    damping: float
    first_kappa: Array  # One for each row.
    kappa_share: float  # How much of `first_kappa` is still used.


@dataclass(frozen=True)
class Trial:
    """A candidate for the next iterate, and how it did."""

    point: Point
    eta: float  # Equation (7): the decrease, over the model's forecast of it.
    lower: bool  # C1
    excellent: bool  # C1 to C4

    @property
    def modelled(self) -> bool:
        """C5"""
        return self.eta > 1e-4


@dataclass(frozen=True)
class POPT(Solver):
    """All factors at once: an active-set trust-region method with damped Gauss-Newton steps.

    `damping` is the first λ. An entry below `kappa` that ought to grow is set to it before a step; None takes 1e-5
    of the mode's mean entry. CG stops once its residual has shrunk by `cg_tol`, or after `cg_steps`.
    """

    damping: float = 1e3
    kappa: float | None = None
    cg_tol: float = 1e-2
    cg_steps: int = 50

    name = "popt"
    losses = (Poisson(),)
    needs = (LossKernels,)
    stores = POPTState, Point

    def __post_init__(self) -> None:
        real_number("damping", self.damping, positive=True)
        real_number("cg_tol", self.cg_tol, positive=True)
        whole_number("cg_steps", self.cg_steps, 1)
        if self.kappa is not None:
            real_number("kappa", self.kappa)

    def footprint(self, fit: Sizes) -> Footprint:
        on_cpu, on_gpu = fit.on_cpu(15.4, 1.2, 0.88), fit.on_gpu(own=2.55, wide=9.15, own_mode=1.35, earlier=0.65)
        return Footprint(on_cpu, on_gpu, fit.data.ndim + 2, sweeps=14, operations=390, tables=2, pools=4, numbers=2)

    def start(self, problem: Problem, state: State) -> POPTState:
        x = balanced(problem, state)
        kappa = problem.xp.empty((len(x), 1), problem.dtype)
        for rows, factor in zip(unstack(kappa, problem.shape), unstack(x, problem.shape), strict=True):
            rows[...] = _KAPPA * factor.mean() if self.kappa is None else self.kappa
        point, damping = evaluate(problem, x), float(self.damping)
        return POPTState(**vars(state), point=point, damping=damping, first_kappa=kappa, kappa_share=1.0)

    def step(self, problem: Problem, state: POPTState) -> POPTState:
        kappa = state.first_kappa * state.kappa_share
        cauchy = QuadraticModel(problem, state.point).cauchy_point()  # Line 3
        model = QuadraticModel(problem, _perturbed(problem, cauchy, kappa))  # Line 4
        free = movable(problem, cauchy)
        step, solved = model.damped_step(free, state.damping, self.cg_tol, self.cg_steps)  # Line 5
        trial = _best_trial(problem, model, step, cauchy, kappa)  # Lines 6 to 13
        accepted = trial.lower and trial.modelled
        point = trial.point if accepted else cauchy  # Lines 14 to 18
        kappa_too_large = trial.modelled and not trial.lower  # Line 19
        kappa_share = max(state.kappa_share / math.sqrt(10), _SMALLEST_KAPPA_SHARE) if kappa_too_large else None
        damping = _next_damping(state.damping, trial, solved)
        stuck = point is state.point and damping == _DAMPING_RANGE[1]
        return POPTState(
            **model_fields(problem, point),
            converged="stationary" if stuck else None,
            # A step that was rejected or damped by choice is short whether or not the optimum is near.
            settled=accepted and (state.damping < 1 or damping > state.damping),
            damping=damping,
            first_kappa=state.first_kappa,
            kappa_share=kappa_share or state.kappa_share,
        )


def _perturbed(problem: Problem, point: Point, kappa: Array) -> Point:
    """Equation (8)."""
    raised = (point.x < kappa) & (point.gradient < 0)
    return evaluate(problem, problem.xp.where(raised, kappa, point.x)) if raised.any() else point


@traced("phase", "trial point")
def _best_trial(problem: Problem, model: QuadraticModel, step: Array, cauchy: Point, kappa: Array) -> Trial:
    """The projected step, or its perturbed form where that is better.

    The paper drops a perturbed point that isn't excellent. But a projection often zeroes the model at some nonzero,
    and then only the perturbed point has a finite objective.
    """
    plain = _judged(problem, model, evaluate(problem, problem.xp.maximum(model.centre.x + step, 0)), cauchy)
    if plain.excellent or (point := _perturbed(problem, plain.point, kappa)) is plain.point:
        return plain
    perturbed = _judged(problem, model, point, cauchy)
    return perturbed if perturbed.excellent or point.objective < plain.point.objective else plain


def _judged(problem: Problem, model: QuadraticModel, point: Point, cauchy: Point) -> Trial:
    step = point.x - model.centre.x
    slope, change = model.forecast(step)
    eta = (point.objective - model.centre.objective) / change if change < 0 else -math.inf
    lower = point.objective < cauchy.objective
    # C4's two alternatives come to one: the slope at the far end is below 0.9 of the descent at the near end.
    excellent = lower and eta > 0.75 and slope < 0 and float(problem.dot(step, point.gradient)) < 0.9 * -slope
    return Trial(point, eta, lower, excellent)


def _next_damping(damping: float, trial: Trial, solved: bool) -> float:
    if trial.excellent and solved:
        return max(damping / 1.25, _DAMPING_RANGE[0])
    return damping if trial.eta >= 0.25 and trial.lower and solved else min(damping * 2.5, _DAMPING_RANGE[1])
