"""The methods. Each is a frozen dataclass of its own options, to pass as `method=`.

Only the classes and their fields are public; their other members belong to the fitting loop.
"""

from gpucp.solvers import base

# The registry: a line for each method, in the order in which messages list them.
# isort: off
from gpucp.solvers.als import ALS as ALS
from gpucp.solvers.admm import ADMM as ADMM
from gpucp.solvers.mu import MU as MU
from gpucp.solvers.popt import POPT as POPT
from gpucp.solvers.pdnr import PDNR as PDNR
from gpucp.solvers.pqnr import PQNR as PQNR
from gpucp.solvers.qnr import QNR as QNR
from gpucp.solvers.dgn import DGN as DGN
from gpucp.solvers.gcp_lbfgs import GCPLBFGS as GCPLBFGS
from gpucp.solvers.ggn import GGN as GGN
from gpucp.solvers.gcp_stochastic import GCPAdam as GCPAdam
from gpucp.solvers.gcp_stochastic import GCPAdagrad as GCPAdagrad
from gpucp.solvers.gcp_stochastic import GCPSGD as GCPSGD
from gpucp.solvers.mirror import Mirror as Mirror
from gpucp.solvers.hybrid import Hybrid as Hybrid
from gpucp.solvers.svdrop import SVDrop as SVDrop
from gpucp.solvers.search.rounds import Search as Search
# isort: on

base.SOLVERS.update(
    (own.name, own) for own in [*globals().values()] if isinstance(own, type) and issubclass(own, base.Solver)
)
__all__ = [kind.__name__ for kind in base.SOLVERS.values()]
