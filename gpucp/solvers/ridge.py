"""The solvers that `auto` goes on with when a fit degenerates."""

from dataclasses import dataclass

from gpucp.losses import Gaussian
from gpucp.solvers.als import ALS
from gpucp.solvers.base import Solver
from gpucp.solvers.dgn import DGN
from gpucp.solvers.gcp_lbfgs import GCPLBFGS
from gpucp.solvers.problem import Problem

_FEW_ENTRIES = 10**6


@dataclass(frozen=True)
class _RidgeLBFGS(GCPLBFGS):
    ridge: float = 0.0

    @property
    def _ridge(self) -> float:
        return self.ridge


def with_ridge(problem: Problem, solver: Solver, ridge: float) -> Solver:
    """One that needs no more memory than `solver`, unless that is little anyway. ALS is by far the slowest here."""
    if problem.loss != Gaussian():
        return _RidgeLBFGS(ridge=ridge)
    large = problem.rank * (sum(problem.shape) + len(problem.shape) * problem.rank) > _FEW_ENTRIES
    return ALS(ridge=ridge) if large and isinstance(solver, ALS) else DGN(ridge=ridge, cg_steps=15)
