"""AO-ADMM (Huang, Sidiropoulos and Liavas, 2016), with momentum between the sweeps."""

from dataclasses import dataclass, replace

import numpy as np

from gpucp.backends.protocols import Array, product
from gpucp.base import whole_number
from gpucp.constraints import Bounds
from gpucp.constraints.base import MIXED_SIGNS, Constraints
from gpucp.losses import Gaussian, Loss
from gpucp.solvers.base import Footprint, Problem, Sizes, Solver, State
from gpucp.solvers.penalties import column_costs
from gpucp.solvers.steps.proximal import feasible
from gpucp.solvers.steps.subproblem import HELD_ENTRIES, Subproblem

_WARM_SWEEPS = 8
_LARGEST_RIDGE = 1e8  # It stands for that of a component of weight zero, which can then still come back.


@dataclass(frozen=True, kw_only=True)
class ADMMState(State):
    duals: list[list[Array]]  # Of each mode.
    descending: list[int]  # The modes where ADMM has failed.
    previous: list[Array]  # The factors before the last sweep,
    previous_weights: Array = None
    run: int = 0  # and the sweeps since momentum last failed.
    unrest: float = 0.0


@dataclass(frozen=True)
class ADMM(Solver):
    """Least squares under any constraints: one factor at a time, each by `inner` steps of ADMM.

    A sweep sets out from beyond the last one's model. If it ends higher than that, it is done again with more care.
    """

    inner: int = 5

    name = "admm"
    losses = (Gaussian(),)
    stores = (ADMMState,)
    scale_free = True

    def __post_init__(self) -> None:
        whole_number("inner", self.inner, 1)

    def honours(self, loss: Loss) -> tuple[str, ...]:
        return MIXED_SIGNS, "bounds", "unimodal", "l1", "smooth", "ridge"

    def footprint(self, fit: Sizes) -> Footprint:
        shape, terms = fit.data.shape, fit.terms
        copies = [bool(own.smooth) + bool(own.l1 or own.bounded or not own.symmetric) for own in terms]
        duals = float(np.average(copies, weights=shape))
        # In copies of the longest factor, what the costliest subproblem holds besides.
        most = max(length * own for length, own in zip(shape, copies, strict=True)) / max(shape)
        on_host = max(n * bool(own.smooth or own.unimodal or own.bounded) for n, own in zip(shape, terms, strict=True))
        on_cpu = fit.on_cpu(4 + 2.1 * duals, 6.2 + 1.4 * most + 3 * on_host / max(shape), 0.55)
        on_gpu = fit.on_gpu(2.8 + duals, own_mode=4.3 + 2.8 * most, wide_mode=2, earlier=1.3 + duals)
        rows = min(max(fit.data.shape), HELD_ENTRIES / fit.rank**2) if fit.data.missing else 0
        return Footprint(on_cpu, on_gpu, fit.grams + 2.3 * rows, sweeps=2, operations=300, tables=2, by_rows=rows > 0)

    def start(self, problem: Problem, state: State) -> ADMMState:
        """A random model has no shapes to keep, and a penalty could wipe it out. So it is first fitted a little."""
        begun = _begun(problem, state)
        if not set(problem.constraints.demands) - {MIXED_SIGNS}:
            return begun
        loose = problem.under(_signs_alone(problem.constraints))
        warm = _begun(loose, feasible(loose, state))
        for _ in range(_WARM_SWEEPS):
            warm = self.step(loose, warm)
        model = replace(state, weights=warm.weights, factors=warm.factors, objective=warm.objective)
        # Only a start that is a good fit already can be one to keep.
        good = state.objective < problem.zero_objective / 2
        warm = _begun(problem, feasible(problem, model))
        return begun if good and begun.merit <= warm.merit else warm

    def step(self, problem: Problem, state: ADMMState) -> ADMMState:
        if state.run:
            swept = _sweep(problem, state, self.inner, state.run / (state.run + 3))
            if swept.merit <= state.merit:
                return _accepted(problem, state, swept, state.run + 1)
        highest = state.merit + problem.objective.noise_at(state.objective)
        for more, descending in _attempts(problem, state.descending):
            swept = _sweep(problem, replace(state, descending=descending), more * self.inner, 0)
            if swept.merit <= highest:
                return _accepted(problem, state, swept, 1)
            state = replace(state, duals=swept.duals)
        return replace(state, run=0, settled=True, converged="stationary")


def _attempts(problem: Problem, descending: list[int]) -> list[tuple[int, list[int]]]:
    """For each sweep to try, its multiple of the steps, and the modes that give up ADMM for good.

    Descent is slow under a strong penalty on roughness, so those modes are the last to turn to it.
    """
    terms = problem.constraints.terms
    cycling = [mode for mode in problem.free_modes if not terms[mode].convex(problem.shape[mode])]
    rough = [mode for mode in cycling if mode in descending or not terms[mode].smooth]
    return [(1, descending), (4, rough), (16, rough), (64, cycling)]


def _begun(problem: Problem, state: State) -> ADMMState:
    model = {name: getattr(state, name) for name in ("weights", "factors", "objective", "key", "restarts")}
    penalty = problem.penalty_of(state)
    return ADMMState(**model, penalty=penalty, duals=[[] for _ in problem.shape], descending=[], previous=[])


def _signs_alone(constraints: Constraints) -> Constraints:
    """A peak is taken to be positive, as a column's sign has to be decided somehow."""
    signs = [
        (Bounds(high=0),) if own.high <= 0 else (Bounds(low=0),) if own.nonnegative or own.unimodal else ()
        for own in constraints.terms
    ]
    return replace(constraints, by_mode=tuple(signs))


def _accepted(problem: Problem, state: ADMMState, swept: ADMMState, run: int) -> ADMMState:
    """A small gain means convergence only if the subproblems had no more to give."""
    noise = problem.objective.noise_at(state.objective)
    return replace(swept, run=run, settled=swept.unrest <= 2 * abs(state.merit - swept.merit) + noise)


def _sweep(problem: Problem, state: ADMMState, steps: int, momentum: float) -> ADMMState:
    xp, terms, free = problem.xp, problem.constraints.terms, problem.free_modes
    weights, factors, duals, unrest = state.weights, list(state.factors), list(state.duals), 0.0
    if momentum:
        weights = xp.maximum(weights + momentum * (weights - state.previous_weights), weights / 2)
        for mode in free:
            factors[mode] = factors[mode] + momentum * (factors[mode] - state.previous[mode])
    grams = list(map(problem.gram, factors))
    costs = [column_costs(xp, own, factor) for own, factor in zip(terms, factors, strict=True)]
    for mode, gram, rhs in problem.gaussian.normal_equations(factors, grams, free):
        subproblem = Subproblem(problem, mode, gram, rhs, _ridges(problem, weights, costs[:mode] + costs[mode + 1 :]))
        start = factors[mode] * weights
        solution = subproblem.descent(start) if mode in state.descending else subproblem.admm(start, duals[mode], steps)
        inner_product = problem.dot(rhs, solution.factor) if mode == free[-1] else None
        norms = xp.sqrt(problem.gram(solution.factor).diagonal())
        factors[mode] = problem.device.normalised(solution.factor, norms, state.factors[mode])
        weights, grams[mode] = norms.astype(problem.dtype), problem.gram(factors[mode])
        duals[mode], unrest = solution.duals, unrest + solution.unrest
        costs[mode] = column_costs(xp, terms[mode], factors[mode])
    if not problem.gaussian.shares_grams:
        objective = problem.objective.value(weights, factors)
    else:
        overlaps = product(grams) * norms * norms[:, None]
        objective = problem.gaussian.from_products(inner_product, overlaps, factors, weights)
    swept = replace(
        state,
        weights=weights,
        factors=factors,
        objective=objective,
        duals=duals,
        previous=state.factors,
        previous_weights=state.weights,
        unrest=float(unrest),
    )
    return replace(swept, penalty=problem.penalty_of(swept))


def _ridges(problem: Problem, weights: Array, costs: list[tuple[Array, Array]]) -> Array:
    """What a ridge and the other modes' penalties come to for this one, which sets the weights that they depend on.

    Each is concave in the weight's square, so its tangent there is a bound that touches it: a ridge for each column.
    """
    xp, ridge, free = problem.xp, problem.constraints.ridge, len(problem.free_modes)
    if not (ridge or any(own.l1 or own.smooth for own in problem.constraints.terms)):
        return xp.zeros(problem.rank)
    sizes = xp.maximum(xp.abs(weights.astype(np.float64)), 1e-20 * problem.data.squared_norm**0.5)
    ridges = ridge * sizes ** (2 / free - 2) + sum(linear / sizes + square for linear, square in costs)
    return xp.minimum(ridges, _LARGEST_RIDGE)
