"""Checks of a model that the caller gives: to start from, to hold fixed or to evaluate."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.distributed.splitting import SplitData
from gpucp.base import InputError, real_array, whole_number
from gpucp.base.interop import unwrapped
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
        if init not in ("random", "svd"):
            raise InputError(
                f"init must be 'random', 'svd', a CPModel or a list of factors, not {init!r}. Read a file with "
                "load_model."
            )
        if init == "svd" and isinstance(data, SplitData):
            raise InputError(
                "init='svd' needs the whole tensor in one process. Use init='random', spread='starts', or a model "
                "from a fit with init='svd' and max_iter=0 in one process."
            )
        return None if init == "random" else init
    given = _from_factors(init, data.ndim) if isinstance(init, list | tuple) else init
    model = checked_model("The start (init)", given, data, constraints.nonnegative)
    if model.rank != rank:
        raise InputError(f"The start (init) has rank {model.rank}, but rank {rank} was asked for.")
    return model


def _from_factors(given: Sequence[Any], order: int) -> CPModel:
    """One for each mode, with weights of 1; or the pair of weights and factors that a model unpacks to."""
    weights = None
    if len(given) == 2 and (given[0] is None or _numbers("init[0]", given[0]).ndim == 1):
        weights, given = given if isinstance(given[1], list | tuple) else (None, given)
    if len(given) != order:
        raise InputError(f"init must have a factor for each of the tensor's {order} modes, but has {len(given)}.")
    factors = [_numbers(f"Factor {mode} of init", factor) for mode, factor in enumerate(given)]
    if any(factor.ndim != 2 or factor.shape[1] != factors[0].shape[1] for factor in factors):
        shapes = ", ".join(str(factor.shape) for factor in factors)
        raise InputError(f"Each factor of init must have shape (length of its mode, rank), but they have {shapes}.")
    return CPModel(np.ones(factors[0].shape[1]) if weights is None else weights, factors)


def _numbers(name: str, value: object) -> NDArray[Any]:
    return real_array(name, unwrapped(value))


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
