"""What a fit gives back, and what it shows its callback."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

from gpucp.base import hooks, shape_text
from gpucp.model import CPModel, Record

# Each reason to stop: whether it means convergence, and how it reads.
STOP_REASONS = {
    "tol": (True, "converged, the objective changes by less than tol"),
    "kkt": (True, "converged, the KKT conditions hold"),
    "exact": (True, "converged, the model fits the data exactly"),
    "stationary": (True, "converged, no step lowers the objective"),
    "stalled": (True, "converged, epochs at ever lower rates no longer lower the objective"),
    "max_iter": (False, "not converged, reached max_iter"),
    "max_time": (False, "not converged, reached max_time"),
    "callback": (False, "stopped by the callback"),
    "interrupted": (False, "interrupted"),
    "diverged": (False, "not converged, a step left the range of floating-point numbers"),
    "degenerate": (False, "not converged, components grow while they cancel"),
    "zero_model": (False, "not converged, stuck at a model that is no better than all zeros"),
}


@dataclass(frozen=True)
class StartOutcome:
    """How one start ended."""

    start: int
    objective: float
    iterations: int
    seconds: float
    stop_reason: str
    restarts: int = 0

    @property
    def converged(self) -> bool:
        return STOP_REASONS[self.stop_reason][0]


@dataclass(frozen=True)
class Iteration(Record):
    """What a callback is given after each iteration."""

    start: int
    _make_model: Callable[[], CPModel] = field(repr=False, compare=False)

    @cached_property
    def model(self) -> CPModel:
        """This iteration's model. It is made only when asked for."""
        return self._make_model()


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """The best model of all starts. `iterations` and `history` are that start's; `seconds` covers them all."""

    model: CPModel
    method: str
    loss: str
    device: str
    seed: int
    objective: float
    fit: float | None  # 1 − ‖X − M‖ / ‖X‖, over the observed cells, or None where M isn't the data's mean.
    iterations: int
    seconds: float
    stop_reason: str
    history: tuple[Record, ...]
    starts: tuple[StartOutcome, ...]
    estimated: bool = False  # Whether `objective` comes from a sample.
    restarts: tuple[int, ...] = ()  # The iterations at which the best start began again from a random model.
    degenerate: bool = False  # Whether components grow without bound while they cancel, or in missing cells.
    ridge: float = 0.0  # What `auto` added so that they don't.
    missing: int = 0  # The cells that were left out.

    @property
    def converged(self) -> bool:
        return STOP_REASONS[self.stop_reason][0]

    def __repr__(self) -> str:
        best_of = f" (best of {len(self.starts)} starts)" if len(self.starts) > 1 else ""
        estimate = ", estimated from a sample" if self.estimated else ""
        restarts = f", {len(self.restarts)} restart{'s' * (len(self.restarts) != 1)}" if self.restarts else ""
        fit = f"  fit        {self.fit:.4f}\n" if self.loss == "gaussian" else ""
        ridge = f"  ridge      {self.ridge:.3g}, added since the fit was degenerate without it\n" if self.ridge else ""
        degenerate = "\n  warning    degenerate: large components cancel each other" if self.degenerate else ""
        degenerate += ", or grow in the missing cells" * bool(self.degenerate and self.missing)
        observed = (cells := math.prod(self.model.shape)) - self.missing
        missing = f"  missing    {self.missing:,} cells; {observed:,} are observed ({100 * observed / cells:.3g}%)\n"
        return (
            f"Rank-{self.model.rank} model of a {shape_text(self.model.shape)} tensor\n{missing * bool(self.missing)}"
            f"  method     {self.method}, {self.loss} loss, on {self.device}, seed {self.seed}\n"
            f"  objective  {self.objective:.10g}{estimate}{best_of}\n{fit}{ridge}"
            f"  time       {self.seconds:.3g} s, {self.iterations} iteration{'s' * (self.iterations != 1)}{restarts}\n"
            f"  stopped    {STOP_REASONS[self.stop_reason][1]}{degenerate}"
        )

    def _repr_html_(self) -> str | None:
        return cast("str | None", hooks.model_html(self.model, repr(self)))
