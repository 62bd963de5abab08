"""The search's schedule: rounds of fits at changing ranks, and then a polish of the best model."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

from gpucp.base import InputError, whole_number
from gpucp.base.hashing import random_key
from gpucp.losses import Gaussian, Loss, Poisson
from gpucp.solvers.base import Footprint, Problem, Sizes, Solver, State
from gpucp.solvers.search.counts import CountMoves
from gpucp.solvers.search.extrapolated import ExtrapolatedState
from gpucp.solvers.search.moves import Fit, Model, Moves
from gpucp.solvers.search.squares import SquareMoves
from gpucp.solvers.steps.points import normalised

_MOVES: tuple[type[Moves], ...] = CountMoves, SquareMoves
_DOUBLED_UP_TO = 16  # A larger model grows by this many components, or by half.
_HALFWAY = 0.4  # The share of the added components that is left for one more fit.
_PROGRESS = 1e-3  # A round that gains a smaller share of the objective has found no new optimum,
_RECORD = 1e-5  # and one that beats the best model by less than this doesn't renew the search's patience.


class Stage(NamedTuple):
    rank: int
    fit: str  # The name of one of the `Moves`' fits. A state holds no solver, so that it can be stored.


@dataclass(frozen=True, kw_only=True)
class SearchState(State):
    """Its own model is the best so far, until the polish begins."""

    trial: State  # Of the first of `stages`, or else of the polish.
    stages: tuple[Stage, ...]  # What is left of the round.
    done: int = 0  # Iterations of the first of them.
    rounds: int = 0
    began_at: float = math.inf  # The objective that this round set out from.
    record: float = math.inf  # The best objective when patience was last renewed,
    idle: int = 0  # and the rounds since then.


@dataclass(frozen=True, kw_only=True)
class Search(Solver):
    """Each round adds components, refits, and merges or drops those that are missed least.

    After a round that gains little, the next starts from the best model with half its components forgotten. The search
    ends after `rounds`, or after `patience` in a row without a better model, or once a least-squares model leaves
    far less unexplained than any of its components explains. The best is then fitted to convergence.
    """

    rounds: int = 16
    patience: int = 6

    name = "search"
    losses = (Poisson(), Gaussian())
    stores = SearchState, Stage, ExtrapolatedState
    scale_free = True

    def __post_init__(self) -> None:
        whole_number("rounds", self.rounds, 0)
        whole_number("patience", self.patience, 1)

    def footprint(self, fit: Sizes) -> Footprint:
        *others, _ = (stage.rank for stage in _stages_of_round(fit.rank))
        widest = replace(fit, rank=others[0])
        on_gpu, squares, pools = _kind(fit.loss).footprint(fit, widest)
        on_cpu, squares = widest.on_cpu(8.6, 3.7, 0.6), squares * (widest.rank / fit.rank) ** 2
        return Footprint(on_cpu, on_gpu, squares, 13, 420, tables=4, pools=pools, other_ranks=tuple(others))

    def start(self, problem: Problem, state: State) -> SearchState:
        if len(problem.free_modes) < len(problem.shape):
            raise InputError("Method 'search' replaces whole components, so it can't hold modes fixed. Use 'auto'.")
        first = Stage(problem.rank, "first")
        return SearchState(**vars(state), trial=_fit(problem, first).solver.start(problem, state), stages=(first,))

    def step(self, problem: Problem, state: SearchState) -> SearchState:
        if state.stages and state.done == _fit(problem, state.stages[0]).iterations:
            state = self._next_stage(problem, state) if state.stages[1:] else self._next_round(problem, state)
        if not state.stages:
            trial = _moves(problem, state.key).polish.step(problem, state.trial)
            state = replace(state, trial=trial, converged=trial.converged, settled=trial.settled, ended=trial.ended)
            return _showing(state, trial)
        rank, solver = state.stages[0].rank, _fit(problem, state.stages[0]).solver
        trial = solver.step(problem.at_rank(rank), state.trial)
        state = replace(state, trial=trial, done=state.done + 1, settled=False)
        return _showing(state, trial) if rank == problem.rank and trial.objective < state.objective else state

    def _next_stage(self, problem: Problem, state: SearchState) -> SearchState:
        smaller = _moves(problem, state.key).shrink(_model(problem, state.trial), state.stages[1].rank)
        return _entered(problem, state, smaller, state.stages[1:])

    def _next_round(self, problem: Problem, state: SearchState) -> SearchState:
        moves, reached = _moves(problem, random_key(state.key, state.rounds)), state.trial.objective
        noise = problem.objective.noise_at(state.objective)
        if state.objective < state.record * (1 - _RECORD) - noise:
            state = replace(state, record=state.objective, idle=0)
        over = state.rounds == self.rounds or state.idle == self.patience or state.objective <= noise
        if over or (problem.may_converge and moves.leaves_nothing_to_find(state)):
            return replace(state, trial=moves.polish.start(problem, normalised(problem, state)), stages=())
        if reached < state.began_at * (1 - _PROGRESS):
            model = _model(problem, state.trial)
        else:
            model, reached = _model(problem, state), math.inf
            model = moves.forget(model, problem.rank // 2) if problem.rank > 1 else model
        stages = _stages_of_round(problem.rank)
        state = replace(state, rounds=state.rounds + 1, idle=state.idle + 1, began_at=reached)
        return _entered(problem, state, moves.grow(model, stages[0].rank), stages)


def _stages_of_round(rank: int) -> tuple[Stage, ...]:
    widest = rank + min(rank, max(_DOUBLED_UP_TO, rank // 2))
    halfway = rank + round(_HALFWAY * (widest - rank))
    between = [Stage(halfway, "shrinking")] if halfway > rank else []
    return Stage(widest, "grown"), *between, Stage(rank, "shrunk")


def _moves(problem: Problem, key: int) -> Moves:
    return _kind(problem.objective.loss)(problem, key)


@cache
def _kind(loss: Loss) -> type[Moves]:
    return next(kind for kind in _MOVES if kind.first.solver.takes(loss))


def _fit(problem: Problem, stage: Stage) -> Fit:
    fit: Fit = getattr(_kind(problem.objective.loss), stage.fit)
    return fit


def _model(problem: Problem, state: State) -> Model:
    unit = normalised(problem, state)
    return Model(unit.weights, unit.factors)


def _entered(problem: Problem, state: SearchState, model: Model, stages: tuple[Stage, ...]) -> SearchState:
    begun = State(weights=model.weights, factors=model.factors, objective=math.inf)
    trial = _fit(problem, stages[0]).solver.start(problem.at_rank(stages[0].rank), begun)
    return replace(state, trial=trial, stages=stages, done=0)


def _showing(state: SearchState, trial: State) -> SearchState:
    return replace(state, weights=trial.weights, factors=trial.factors, objective=trial.objective)
