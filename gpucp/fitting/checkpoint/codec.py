"""A `Position` as JSON and named arrays, and back. Nothing is pickled.

The names of the classes below and of their fields are part of the checkpoint format. A new field needs a default,
and any other change a new format version with a migration.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from gpucp.backends.protocols import Array
from gpucp.fitting.result import StartOutcome
from gpucp.fitting.runs import Position, Run
from gpucp.model import Record
from gpucp.solvers.als import ALSState
from gpucp.solvers.base import State
from gpucp.solvers.dgn import DGNState
from gpucp.solvers.ggn import GGNState
from gpucp.solvers.hybrid import HybridState
from gpucp.solvers.mu import MUState
from gpucp.solvers.popt import POPTState
from gpucp.solvers.qnr import QuasiNewtonState
from gpucp.solvers.search.extrapolated import ExtrapolatedState
from gpucp.solvers.search.rounds import SearchState, Stage
from gpucp.solvers.steps.epochs import EpochState
from gpucp.solvers.steps.lbfgs import Pair
from gpucp.solvers.steps.points import Point

_STORED = (
    Position, Run, Record, StartOutcome, Point, Pair, Stage, State, ALSState, DGNState, EpochState, ExtrapolatedState,
    GGNState, HybridState, MUState, POPTState, QuasiNewtonState, SearchState,
)  # fmt: skip
CLASSES: dict[str, Any] = {kind.__name__: kind for kind in _STORED}


def packed(position: Position) -> tuple[Any, dict[str, Array]]:
    """Each value but a plain one becomes [kind, content]. An array that occurs twice is stored once."""
    named: dict[int, tuple[str, Array]] = {}

    def pack(value: Any) -> Any:
        if isinstance(value, np.generic):
            return ["number", [value.dtype.name, value.item()]]
        if value is None or isinstance(value, int | float | str):
            return value
        if CLASSES.get(kind := type(value).__name__) is type(value):
            names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
            return [kind, {name: pack(getattr(value, name)) for name in names}]
        if type(value) in (list, tuple, dict):
            return [kind, list(map(pack, value.items() if type(value) is dict else value))]
        if not hasattr(value, "dtype"):
            raise TypeError(f"A checkpoint can't hold a {kind}.")
        return ["array", named.setdefault(id(value), (f"array{len(named)}", value))[0]]

    return pack(position), dict(named.values())


def unpacked(tree: Any, arrays: Mapping[str, Any], upload: Callable[[Any], Array]) -> Position:
    uploaded: dict[str, Array] = {}

    def unpack(value: Any) -> Any:
        if not isinstance(value, list):
            return value
        kind, content = value
        if kind == "number":
            return np.dtype(content[0]).type(content[1])
        if kind == "array":
            return uploaded[content] if content in uploaded else uploaded.setdefault(content, upload(arrays[content]))
        if kind in CLASSES:
            return CLASSES[kind](**{name: unpack(own) for name, own in content.items()})
        return {"list": list, "tuple": tuple, "dict": dict}[kind](map(unpack, content))

    position: Position = unpack(tree)
    return position
