"""How much memory each solver holds at its peak, besides the resident tensor."""

from typing import NamedTuple

from gpucp.solvers.base import Solver
from gpucp.solvers.pdnr import HESSIAN_ENTRIES
from gpucp.solvers.search.rounds import Search, widest_rank


class Appetite(NamedTuple):
    """Measured on the CPU, with the workspace. tests/fitting/test_memory.py holds the table to the solvers."""

    factors: float  # Copies of all factors in float64,
    longest: float  # and more of the longest one.
    in_float32: float  # The share of those that a float32 fit needs.
    numbers: int = 0  # For each nonzero.
    pools: int = 1  # Copies of the back end's Khatri-Rao tables.


_MU, _ADAM = Appetite(4, 2.1, 0.68), Appetite(12.2, 0.8, 0.92)
_BY_NAME = {
    "als": Appetite(3.8, 2.2, 0.68, pools=2),
    "mu": _MU,
    "svdrop": _MU,
    "popt": Appetite(15.4, 1.2, 0.88, 2, 2),
    "pdnr": Appetite(3.5, 12, 1),
    "pqnr": Appetite(3.8, 19.6, 1),
    "qnr": Appetite(8.5, 2.5, 0.64, pools=3),
    "dgn": Appetite(9, 3, 0.78, pools=3),
    "gcp-lbfgs": Appetite(12.3, 0.8, 0.72, 2, 2),
    "ggn": Appetite(14, 1.4, 0.96, 2, 2),
    "gcp-adam": _ADAM,
    "gcp-adagrad": _ADAM,
    "gcp-sgd": Appetite(15.2, 0.8, 0.94),
    "mirror": Appetite(7.4, 2.7, 1),
    "search": Appetite(8.6, 3.7, 0.6, pools=4),  # At its widest rank.
}


def square_entries(solver: Solver, rank: int, shape: tuple[int, ...], gaussian: bool) -> int:
    """Of its R × R matrices, which count where the rank is above the modes' lengths."""
    order = len(shape)
    grams, couplings = 4 * order + 3, 3 * order**2
    if solver.name == "pdnr":  # A batch of Hessians, and the kernels' copies of those at hand.
        return min(max(HESSIAN_ENTRIES, rank**2), max(shape) * rank**2) + (order + 2) * rank**2
    if solver.name == "search":
        return widest_rank(rank) ** 2 * (grams + couplings * gaussian)
    more = {"als": 0, "gcp-lbfgs": 0, "qnr": 6 * order, "dgn": couplings, "ggn": couplings}
    return rank**2 * (grams + more[solver.name] if solver.name in more else order + 2)


def appetite(solver: Solver, rank: int, nonnegative: bool) -> Appetite:
    """Of a solver that has no parts but itself."""
    own = _BY_NAME.get(solver.name, _MU)
    if isinstance(solver, Search):
        wider = widest_rank(rank) / rank
        return own._replace(factors=own.factors * wider, longest=own.longest * wider)
    pairs = getattr(solver, "memory", 0) if solver.name != "pqnr" else 0
    return own._replace(factors=own.factors + 2 * pairs + 2 * (nonnegative and solver.name in ("qnr", "dgn")))
