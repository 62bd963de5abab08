"""Adding and dropping the components of a least-squares model."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.protocols import product
from gpucp.constraints import Ridge
from gpucp.solvers.als import ALS, ALSState
from gpucp.solvers.base import Problem, Sizes, State
from gpucp.solvers.dgn import DGN, DGNState
from gpucp.solvers.hybrid import Hybrid
from gpucp.solvers.search.moves import Fit, Model, Moves

_RIDGE = 1e-9  # Keeps a singular Gram matrix invertible. A component that others can replace then costs nothing.
_TINY = 1e-300
_LEAST_GAIN = 1e-8
_UNEXPLAINED = 0.1  # Of the model's weakest direction, in squared norm.


class _BriefDGN(DGN):
    """At an optimum its steps go on for ever, made of rounding errors. This one hands over there."""

    def step(self, problem: Problem, state: DGNState) -> DGNState:
        stepped = super().step(problem, state)
        gain = state.objective - stepped.objective
        done = stepped.settled and gain <= _LEAST_GAIN * stepped.objective + problem.objective.noise_at(
            stepped.objective
        )
        return replace(stepped, converged="tol") if done else stepped


class _CautiousALS(ALS):
    """With missing cells, a young model would chase single cells with components that are huge in the others.

    So it gets the ridge of a prior that its entries are of the usual size, if what it misses is noise.
    """

    def step(self, problem: Problem, state: ALSState) -> ALSState:
        if (data := problem.data).missing:
            observed, order = data.cells - data.missing, len(data.shape)
            noise = min(2 * state.objective, data.squared_norm) / observed
            usual = (data.squared_norm / observed / problem.rank) ** (1 / order)
            return replace(super().step(problem.adding(Ridge(noise / usual)), state), penalty=0.0)
        return super().step(problem, state)


class SquareMoves(Moves):
    first, grown, shrinking = Fit(_CautiousALS(), 10), Fit(_CautiousALS(), 6), Fit(_CautiousALS(), 2)
    shrunk = Fit(Hybrid(first=_CautiousALS(), first_iter=2, second=DGN()), 10)
    polish = Hybrid(first=_BriefDGN(cg_steps=15), first_iter=100, second=ALS())

    @staticmethod
    def footprint(fit: Sizes, widest: Sizes) -> tuple[float, float, int]:
        """It takes turns of `als` at the widest rank, and of `dgn`."""
        als, dgn = ALS().footprint(widest), DGN().footprint(fit)
        return max(als.on_gpu, dgn.on_gpu) + fit.on_gpu(own=2), dgn.squares, dgn.pools

    def grow(self, model: Model, rank: int) -> Model:
        """New components are random, and of weight zero."""
        problem, xp, weights, factors = self.problem, self.problem.xp, self.download(model.weights), []
        count = rank - len(weights)
        for mode, factor in enumerate(model.factors):
            lowest = 0.0 if problem.constraints.nonnegative_in(mode) else -1.0
            drawn = self.uniform(lowest, 1, (int(problem.data.occupied(mode).sum()), count))
            drawn /= xp.sqrt(problem.device.column_sums(drawn * drawn))
            added = xp.zeros((len(factor), count), factor.dtype)
            added[problem.objective.occupied(mode)[:, 0]] = drawn
            factors.append(xp.concatenate([factor, added], axis=1))
        return Model(self.upload(np.pad(weights, (0, count))), factors)

    def shrink(self, model: Model, rank: int) -> Model:
        """One component at a time goes, and one factor makes up for it. The Gram matrices tell which, and how."""
        weights, grams = self.download(model.weights), [self.download(self.problem.gram(f)) for f in model.factors]
        mixings = [np.eye(len(weights)) for _ in grams]
        while len(weights) > rank:
            mode, kept, mixing = cheapest_drop(weights, grams, self.problem.constraints.nonnegative)
            weights = np.sqrt(np.maximum(((grams[mode] @ mixing) * mixing).sum(axis=0), 0))
            mixing = np.where(weights > 0, mixing / (weights + _TINY), kept)
            for n, own in enumerate(mixing if n == mode else kept for n in range(len(grams))):
                mixings[n], grams[n] = mixings[n] @ own, own.T @ grams[n] @ own
        factors = [factor @ self.upload(own) for factor, own in zip(model.factors, mixings, strict=True)]
        return Model(self.upload(weights), factors)

    def leaves_nothing_to_find(self, state: State) -> bool:
        """Whether the residual is far below the R-th singular value of each of the model's unfoldings.

        A better model lies within twice the residual, which is then too near to trade one component for another.
        With missing cells, the Gram matrices don't tell what the model explains.
        """
        problem, unexplained = self.problem, 2 * state.objective / _UNEXPLAINED
        if problem.data.missing or unexplained > problem.data.squared_norm / problem.rank:
            return False
        weights, grams = self.download(state.weights), [self.download(problem.gram(f)) for f in state.factors]
        squares = [gram * np.outer(weights, weights) @ product(grams, without=n) for n, gram in enumerate(grams)]
        return bool(unexplained < np.linalg.eigvals(squares).real.min())

    def forget(self, model: Model, count: int) -> Model:
        weights = self.download(model.weights)
        kept = self.generator.permutation(len(weights))[count:]
        keeping = self.upload(np.eye(len(weights))[:, kept])
        return Model(self.upload(weights[kept]), [factor @ keeping for factor in model.factors])


def cheapest_drop(
    weights: NDArray[Any], grams: list[NDArray[Any]], nonnegative: bool
) -> tuple[int, NDArray[Any], NDArray[Any]]:
    """The mode that makes up for it; the matrix that picks the other columns; and the one that gives that mode's.

    With Γ the product of the other modes' Gram matrices, dropping component r and solving for this mode again moves
    the model by weights[r]² / Γ⁻¹[r, r] in squared norm.
    """
    identity = np.eye(len(weights))
    inverses = np.linalg.inv([product(grams, without=mode) + _RIDGE * identity for mode in range(len(grams))])
    costs = weights**2 / np.abs(np.diagonal(inverses, axis1=1, axis2=2))
    mode, gone = map(int, np.unravel_index(costs.argmin(), costs.shape))
    passed_on, mixing = -inverses[mode, gone] / inverses[mode, gone, gone], identity.copy()
    mixing[gone] = np.maximum(passed_on, 0) if nonnegative else passed_on
    return mode, np.delete(identity, gone, axis=1), np.delete(weights[:, None] * mixing, gone, axis=1)
