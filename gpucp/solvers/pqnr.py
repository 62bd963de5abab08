"""CP-APR with a projected L-BFGS method for each row."""

from dataclasses import dataclass

from gpucp.backends.protocols import Array
from gpucp.base import whole_number
from gpucp.objectives.poisson import RowLosses
from gpucp.solvers.base import Footprint, Problem, Sizes
from gpucp.solvers.steps.lbfgs import Pair, remember, secant, two_loop
from gpucp.solvers.steps.row_descent import Directions, Rows, RowSolver, row_dot, rows_on_gpu

_LEAST_SCALE = 1e-3  # Of the row's mean, for an entry that ought to grow: a zero must be able to move.


@dataclass(frozen=True)
class PQNR(RowSolver):
    """Alternating Poisson regression: up to `inner` L-BFGS steps, with `memory` pairs, for each row of one factor.

    A row is left alone once its KKT violation is below `kkt_tol`, as for `MU`.
    """

    inner: int = 4
    memory: int = 3

    name = "pqnr"

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("memory", self.memory, 1)

    def footprint(self, fit: Sizes) -> Footprint:
        on_gpu = rows_on_gpu(fit, own=1.2, wide=0.45, wide_mode=13.1 + 2 * self.memory, row_numbers=20)
        return Footprint(fit.on_cpu(3.8, 19.6, 1), on_gpu, fit.data.ndim + 2, sweeps=28, operations=2400, by_rows=True)

    def directions(self, problem: Problem, problems: RowLosses, rows: Rows) -> Directions:
        return _QuasiNewton(problem, self.memory)


class _QuasiNewton(Directions):
    def __init__(self, problem: Problem, memory: int) -> None:
        self._xp, self._memory = problem.xp, memory
        self._pairs: tuple[Pair, ...] = ()

    def propose(self, rows: Rows) -> Array:
        """The first guess at the inverse Hessian is diag(b), with which a step is a multiplicative update."""
        xp, (_, points, _, gradients) = self._xp, rows
        least = _LEAST_SCALE / points.shape[1] * points.sum(axis=1)[:, None] / xp.maximum(1 - gradients, 1)
        scales = xp.maximum(points, least * (gradients < 0))
        free = scales > 0
        return free * two_loop(xp, row_dot, self._pairs, free * gradients, lambda v: scales * v)

    def learn(self, before: Rows, after: Rows, lengths: Array) -> None:
        trusted = tuple(pair._replace(weight=pair.weight * (lengths > 0)[:, None]) for pair in self._pairs)
        step, change = secant(before.points, after.points, before.gradients, after.gradients)
        self._pairs = remember(self._xp, row_dot, trusted, step, change, self._memory)

    def keep(self, chosen: Array) -> None:
        self._pairs = tuple(Pair(*(array[chosen] for array in pair)) for pair in self._pairs)
