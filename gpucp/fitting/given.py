"""Checks of a model that the caller gives: to start from, to hold fixed or to evaluate."""

from collections.abc import Iterable

from gpucp.base import InputError, whole_number
from gpucp.base.labels import check_same_labels
from gpucp.constraints.base import Constraints
from gpucp.model import CPModel, from_peer
from gpucp.tensor import TensorData


def checked_model(name: str, model: object, data: TensorData, nonnegative: bool) -> CPModel:
    """A fresh copy of a model that suits the tensor. Its arrays are checked again, as they can be written to."""
    model = from_peer(model)
    if not isinstance(model, CPModel):
        raise InputError(f"{name} must be a CPModel, not {type(model).__name__}.")
    copy = CPModel(model.weights, model.factors)
    if copy.shape != data.shape:
        raise InputError(f"{name} has shape {copy.shape}, but the tensor has shape {data.shape}.")
    check_same_labels(name, model.labels, "the tensor", data.labels)
    if nonnegative:
        for what, array in [("its weights", copy.weights), *((f"factor {n}", f) for n, f in enumerate(copy.factors))]:
            if array.min() < 0:
                raise InputError(f"{name} has a negative entry ({array.min():g}) in {what}, but must be nonnegative.")
    return copy


def checked_init(init: object, data: TensorData, rank: int, constraints: Constraints) -> CPModel | str | None:
    if isinstance(init, str):
        if init != "random":
            raise InputError(f"init must be 'random' or a CPModel, not {init!r}. Read a file with load_model.")
        return None
    model = checked_model("The start (init)", init, data, constraints.nonnegative)
    if model.rank != rank:
        raise InputError(f"The start (init) has rank {model.rank}, but rank {rank} was asked for.")
    return model


def checked_fixed_modes(modes: object, order: int, init: CPModel | str | None) -> tuple[int, ...]:
    if isinstance(modes, str) or not isinstance(modes, Iterable):
        raise InputError(f"fixed_modes must be a sequence of mode numbers, such as (0, 2), not {modes!r}.")
    fixed = tuple(sorted({whole_number("Each of fixed_modes", mode, 0) for mode in modes}))
    if fixed and fixed[-1] >= order:
        raise InputError(f"fixed_modes holds {fixed[-1]}, but the modes are numbered 0 to {order - 1}.")
    if fixed and not isinstance(init, CPModel):
        raise InputError("fixed_modes needs a model as init, to take the fixed factors from.")
    for mode in fixed:
        if isinstance(init, CPModel) and not (alive := init.factors[mode].any(axis=0)).all():
            raise InputError(f"Column {alive.argmin()} of the fixed factor {mode} is all zeros. Drop that component.")
    if len(fixed) == order:
        raise InputError("fixed_modes holds every mode, which leaves nothing to fit.")
    return fixed
