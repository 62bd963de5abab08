"""CP decomposition of large sparse tensors, above all count tensors made from event logs.

The public interface is what `__all__` lists here, and in `solvers`, `losses`, `constraints` and `multistart`.
All else may change.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

from gpucp import constraints, losses, multistart, solvers
from gpucp.base import InputError
from gpucp.fitting.decompose import decompose, objective
from gpucp.fitting.result import Result
from gpucp.io.files import load_model, read_tensor, write_tensor
from gpucp.model import CPModel
from gpucp.tensor import SparseTensor, as_tensor

# These are imported on first use, which spares a fit some forty modules.
_ON_FIRST_USE = {
    "from_events": "gpucp.io.events.building",
    "Mode": "gpucp.io.events.modes",
    "event_summary": "gpucp.io.events.summary",
    "complete": "gpucp.fitting.completion",
    "compare": "gpucp.analysis.comparison.comparing",
    "backtrack": "gpucp.analysis.attribution.backtracking",
    "anomalies": "gpucp.analysis.anomalies.scoring",
    "factor_match_score": "gpucp.model.matching",
    "choose_rank": "gpucp.analysis.ranks.choosing",
    "core_consistency": "gpucp.analysis.consistency",
    "write_report": "gpucp.report.page",
}

if TYPE_CHECKING:
    from gpucp.analysis.anomalies.scoring import anomalies
    from gpucp.analysis.attribution.backtracking import backtrack
    from gpucp.analysis.comparison.comparing import compare
    from gpucp.analysis.consistency import core_consistency
    from gpucp.analysis.ranks.choosing import choose_rank
    from gpucp.fitting.completion import complete
    from gpucp.io.events.building import from_events
    from gpucp.io.events.modes import Mode
    from gpucp.io.events.summary import event_summary
    from gpucp.model.matching import factor_match_score
    from gpucp.report.page import write_report
else:

    def __getattr__(name: str) -> object:
        if name not in _ON_FIRST_USE:
            raise AttributeError(f"module 'gpucp' has no attribute {name!r}")
        return getattr(import_module(_ON_FIRST_USE[name]), name)

    def __dir__() -> list[str]:
        return [*globals(), *_ON_FIRST_USE]


# Stored pickles name these modules.
sys.modules.update({f"gpucp.{name}": import_module(f"gpucp.base.{name}") for name in ("errors", "periods")})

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
    "complete",
    "constraints",
    "core_consistency",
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
