"""A `Position` as JSON and named arrays, and back. Nothing is pickled.

The names of the stored classes and of their fields are part of the checkpoint format. A new field needs a default,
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
from gpucp.solvers.base import SOLVERS, Solver, State

Classes = Mapping[str, Any]


def stored_classes(*solvers: Solver) -> Classes:
    """Any of our methods may run within a fit, as a stage or a remedy. `solvers` may be of other packages."""
    listed: list[Any] = [*SOLVERS.values(), *solvers, *(part for solver in solvers for part in solver.parts)]
    kinds = {Position, Run, Record, StartOutcome, State}.union(*(solver.stores for solver in listed))
    if len(classes := {kind.__name__: kind for kind in kinds}) < len(kinds):
        name = next(kind.__name__ for kind in kinds if classes[kind.__name__] is not kind)
        raise TypeError(f"A checkpoint tells classes apart by their names, but two are called {name}.")
    return classes


def encoded(position: Position, classes: Classes) -> tuple[Any, dict[str, Array]]:
    """Each value but a plain one becomes [kind, content]. An array that occurs twice is stored once."""
    named: dict[int, tuple[str, Array]] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.generic):
            return ["number", [value.dtype.name, value.item()]]
        if value is None or isinstance(value, int | float | str):
            return value
        if classes.get(kind := type(value).__name__) is type(value):
            names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
            return [kind, {name: encode(getattr(value, name)) for name in names}]
        if type(value) in (list, tuple, dict):
            return [kind, list(map(encode, value.items() if type(value) is dict else value))]
        if not hasattr(value, "dtype"):
            raise TypeError(f"A checkpoint can't hold a {kind}, unless the solver lists it in `stores`.")
        return ["array", named.setdefault(id(value), (f"array{len(named)}", value))[0]]

    return encode(position), dict(named.values())


def decoded(tree: Any, arrays: Mapping[str, Any], classes: Classes, upload: Callable[[Any], Array]) -> Position:
    uploaded: dict[str, Array] = {}

    def decode(value: Any) -> Any:
        if not isinstance(value, list):
            return value
        kind, content = value
        if kind == "number":
            return np.dtype(content[0]).type(content[1])
        if kind == "array":
            return uploaded[content] if content in uploaded else uploaded.setdefault(content, upload(arrays[content]))
        if kind in classes:
            return classes[kind](**{name: decode(own) for name, own in content.items()})
        return {"list": list, "tuple": tuple, "dict": dict}[kind](map(decode, content))

    position: Position = decode(tree)
    return position
