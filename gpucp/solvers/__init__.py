"""The methods. Each is a frozen dataclass of its own options, to pass as `method=`.

Only the classes and their fields are public; their other members belong to the fitting loop.
"""

from gpucp.solvers import base
from gpucp.solvers.als import ALS
from gpucp.solvers.dgn import DGN
from gpucp.solvers.gcp_lbfgs import GCPLBFGS
from gpucp.solvers.gcp_stochastic import GCPSGD, GCPAdagrad, GCPAdam
from gpucp.solvers.ggn import GGN
from gpucp.solvers.hybrid import Hybrid
from gpucp.solvers.mirror import Mirror
from gpucp.solvers.mu import MU
from gpucp.solvers.pdnr import PDNR
from gpucp.solvers.popt import POPT
from gpucp.solvers.pqnr import PQNR
from gpucp.solvers.qnr import QNR
from gpucp.solvers.search.rounds import Search
from gpucp.solvers.svdrop import SVDrop

__all__ = [
    "ALS", "DGN", "GCPLBFGS", "GCPSGD", "GGN", "MU", "PDNR", "POPT", "PQNR", "QNR",
    "GCPAdagrad", "GCPAdam", "Hybrid", "Mirror", "SVDrop", "Search",
]  # fmt: skip

_IN_ORDER = (
    ALS, MU, POPT, PDNR, PQNR, QNR, DGN, GCPLBFGS, GGN, GCPAdam, GCPAdagrad, GCPSGD, Mirror, Hybrid, SVDrop, Search,
)  # fmt: skip
base.SOLVERS.update((solver.name, solver) for solver in _IN_ORDER)
