"""What decides the course of a fit, checked and with the defaults filled in."""

import hashlib
from dataclasses import MISSING, dataclass, fields, is_dataclass
from numbers import Real
from typing import Any

import numpy as np

from gpucp.constraints import Nonnegative, Simplex
from gpucp.constraints.base import Constraints
from gpucp.fitting import checks
from gpucp.fitting.asked_constraints import asked_constraints, check_fixed, check_room, described
from gpucp.fitting.checks import check_reach, check_zeros
from gpucp.losses import Loss
from gpucp.model import CPModel
from gpucp.solvers.base import Solver
from gpucp.solvers.search.rounds import Search
from gpucp.tensor import TensorData


@dataclass(frozen=True, kw_only=True)
class Settings:
    rank: int
    solver: Solver
    automatic: bool  # The solver is our choice.
    loss: Loss
    constraints: Constraints
    asked: str | None  # In words, the constraints that no other setting implies.
    dtype: np.dtype[Any]
    init: CPModel | str | None  # A model, or the name of a way to make one. None is random.
    fixed_modes: tuple[int, ...]
    starts: int
    seed: int | None
    max_iter: int
    tol: float

    def __post_init__(self) -> None:
        for mode in self.fixed_modes if self.asked else ():
            assert isinstance(self.init, CPModel)
            check_fixed(self.constraints.terms[mode], mode, self.init.factors[mode])

    @property
    def may_search(self) -> bool:
        """Whether `auto` should take `search` if there is the memory, and `solver` only if not."""
        return (
            self.automatic and not isinstance(self.init, CPModel) and checks.can(Search(), self.loss, self.constraints)
        )

    def facts(self) -> dict[str, Any]:
        """As plain values, which checkpoints store and processes compare."""
        return {
            "rank": self.rank,
            "method": "auto" if self.automatic else _described(self.solver),
            "loss": self.loss.label,
            "nonnegative": self.constraints.nonnegative,
            "constraints": self.asked,
            "dtype": self.dtype.name,
            "init": f"a model with digest {_digest(self.init)}"
            if isinstance(self.init, CPModel)
            else self.init or "random",
            "fixed_modes": list(self.fixed_modes),
            "starts": self.starts,
            "seed": self.seed,
            "max_iter": self.max_iter,
            "tol": self.tol,
        }


def checked_method(
    data: TensorData, named: Solver | None, loss: object, nonnegative: object, constraints: object, dtype: Any
) -> dict[str, Any]:
    """The fields of `Settings` that the tensor's values bear on."""
    asked = asked_constraints(constraints, data)
    solver, chosen, bounded = checks.choose_method(data, named, loss, nonnegative, asked)
    precision = checks.checked_dtype(dtype)
    checks.check_values(data, chosen, precision)
    check_zeros(data, chosen)
    if not all(part.only_samples for part in solver.parts):
        check_reach(data, chosen)
    checked = asked.adding(Nonnegative()) if bounded else asked
    checked = checked.adding(Simplex(), [mode for part in solver.parts for mode in part.simplex_modes])
    check_room(checked, data)
    method = {"solver": solver, "automatic": named is None, "loss": chosen, "dtype": precision}
    return method | {"constraints": checked, "asked": described(asked)}


def _described(value: Any) -> str:
    """A solver by its name and the options that it changes, so that a new option leaves old descriptions true."""
    if isinstance(value, tuple):
        return f"({', '.join(map(_described, value))})"
    if not (isinstance(value, Solver) and is_dataclass(value)):
        return repr(float(value)).removesuffix(".0") if isinstance(value, Real) else str(value)
    options = {field.name: (getattr(value, field.name), field.default) for field in fields(value)}
    described = {name: map(_described, pair) for name, pair in options.items() if pair[1] is not MISSING}
    changed = ", ".join(f"{name}={own}" for name, (own, default) in described.items() if own != default)
    return f"{value.name}({changed})" if changed else value.name


def _digest(model: CPModel) -> str:
    digest = hashlib.sha256()
    for array in model.weights, *model.factors:
        digest.update(np.ascontiguousarray(array, "<f8").data)
    return digest.hexdigest()[:16]
