"""CP-APR with a projected damped Newton method for each row."""

from dataclasses import dataclass

from gpucp.backends.protocols import Array
from gpucp.base import real_number
from gpucp.objectives.poisson import RowLosses
from gpucp.solvers.base import Footprint, Problem, Sizes
from gpucp.solvers.steps.row_descent import Directions, Rows, RowSolver, rows_on_gpu

_HESSIAN_ENTRIES = 2**21  # Held at one time.


@dataclass(frozen=True)
class PDNR(RowSolver):
    """Alternating Poisson regression: up to `inner` damped Newton steps for each row of one factor at a time.

    A row is left alone once its KKT violation is below `kkt_tol`, as for `MU`. `damping` is each row's first λ, in
    units of one over its number of events.
    """

    damping: float = 1.0

    name = "pdnr"

    def __post_init__(self) -> None:
        super().__post_init__()
        real_number("damping", self.damping, positive=True)

    def footprint(self, fit: Sizes) -> Footprint:
        # A batch of Hessians, and the kernels' copies of those at hand.
        squares = min(max(_HESSIAN_ENTRIES / fit.rank**2, 1), max(fit.data.occupied_shape)) + fit.data.ndim + 2
        on_gpu = rows_on_gpu(fit, own=1.5, wide=0.5, wide_mode=6.1, row_numbers=31)
        return Footprint(fit.on_cpu(3.5, 12, 1), on_gpu, squares, sweeps=39, operations=1000, by_rows=True)

    def directions(self, problem: Problem, problems: RowLosses, rows: Rows) -> Directions:
        return _Newton(problem, problems, self.damping * problem.xp.ones(len(rows.points)))


class _Newton(Directions):
    def __init__(self, problem: Problem, problems: RowLosses, damping: Array) -> None:
        self._problem, self._problems, self._damping = problem, problems, damping

    def propose(self, rows: Rows) -> Array:
        size = max(1, _HESSIAN_ENTRIES // rows.points.shape[1] ** 2)
        batches = (slice(first, first + size) for first in range(0, len(rows.points), size))
        return self._problem.xp.concatenate([self._steps(rows.take(own), self._damping[own]) for own in batches])

    def _steps(self, rows: Rows, damping: Array) -> Array:
        xp, (_, points, _, gradients) = self._problem.xp, rows
        hessians, events = self._problems.hessians(rows.numbers, points), points.sum(axis=1)
        damping = damping / xp.where(events > 0, events, 1)
        # An entry is active if its own Newton step would take it past zero. It then goes there.
        active = gradients > points * (hessians.diagonal(0, 1, 2) + damping[:, None])
        steps, failed = self._problem.device.solve_rows(hessians, -gradients, ~active, damping)
        # A row that failed gets a multiplicative update now, and more damping next time.
        return xp.where(failed[:, None], -points * gradients, xp.where(active, -points, steps))

    def learn(self, before: Rows, after: Rows, lengths: Array) -> None:
        self._damping = self._damping * self._problem.xp.where(lengths == 1, 2 / 7, 7 / 2)

    def keep(self, chosen: Array) -> None:
        self._damping = self._damping[chosen]
