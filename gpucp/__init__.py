"""CP decomposition of large sparse tensors, above all count tensors made from event logs.

The public interface is what `__all__` lists here, and in `solvers`, `losses` and `multistart`. All else may change.
"""

from gpucp import losses, multistart, solvers
from gpucp.analysis.comparison.comparing import compare
from gpucp.analysis.findings.backtracking import backtrack
from gpucp.analysis.findings.scoring import anomalies
from gpucp.analysis.matching import factor_match_score
from gpucp.analysis.ranks.choosing import choose_rank
from gpucp.analysis.report.page import write_report
from gpucp.errors import InputError
from gpucp.fitting.decompose import decompose, objective
from gpucp.fitting.result import Result
from gpucp.io.events.building import from_events
from gpucp.io.events.modes import Mode
from gpucp.io.events.summary import event_summary
from gpucp.io.model_files import load_model
from gpucp.io.tensor_files import read_tensor, write_tensor
from gpucp.model import CPModel
from gpucp.tensor import SparseTensor, as_tensor

__version__ = "0.1.0"

__all__ = [
    "CPModel",
    "InputError",
    "Mode",
    "Result",
    "SparseTensor",
    "anomalies",
    "as_tensor",
    "backtrack",
    "choose_rank",
    "compare",
    "decompose",
    "event_summary",
    "factor_match_score",
    "from_events",
    "load_model",
    "losses",
    "multistart",
    "objective",
    "read_tensor",
    "solvers",
    "write_report",
    "write_tensor",
]
