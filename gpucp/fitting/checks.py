"""Turning the arguments of `decompose` into checked values, before any work is done."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.dense.cells import MOST_CELLS, visits_cells
from gpucp.base import InputError, OutOfMemory, shape_text, whole_number
from gpucp.base.labels import check_same_labels
from gpucp.fitting.memory import limits
from gpucp.losses import Beta, Gaussian, Loss, Poisson, as_loss
from gpucp.model import CPModel, from_peer
from gpucp.solvers import ALS, GCPLBFGS, MU
from gpucp.solvers.base import SOLVERS, Solver, named_solver
from gpucp.tensor import TensorData
from gpucp.tensor.statistics import holds_counts

METHODS = ("auto", *SOLVERS)

# Within these magnitudes the sums and squares of a fit neither overflow nor vanish.
_VALUE_RANGE = {"float64": (1e-60, 1e60), "float32": (1e-18, 1e18)}


def checked_solver(method: object) -> Solver | None:
    """None for "auto"."""
    return None if isinstance(method, str) and method == "auto" else named_solver(method, ("auto",))


def choose_method(
    data: TensorData, solver: Solver | None, loss: object, nonnegative: object
) -> tuple[Solver, Loss, bool]:
    if nonnegative is not None and not isinstance(nonnegative, bool | np.bool_):
        raise InputError(f"nonnegative must be True, False or None, not {nonnegative!r}.")
    parts = solver.parts if solver else []
    signs_wanted = nonnegative is not None and not nonnegative
    if loss is not None:
        given = as_loss(loss)
    else:
        by_data = Poisson() if holds_counts(data.extremes) and not signs_wanted else Gaussian()
        given = next((part.losses[0] for part in parts if len(part.losses) == 1), by_data)
    chosen = given.simplest()
    solver = solver or next(own for own in (MU(), ALS(), GCPLBFGS()) if own.takes(chosen))
    for part in parts:
        _check_solver(part, given, data, signs_wanted)
    if chosen.nonnegative and signs_wanted:
        raise InputError(f"The {given.name} loss needs nonnegative factors. Leave nonnegative unset, or use 'als'.")
    by_default = given.nonnegative or any(part.only_nonnegative for part in parts)
    return solver, chosen, by_default if nonnegative is None else bool(nonnegative)


def _check_solver(solver: Solver, loss: Loss, data: TensorData, signs_wanted: bool) -> None:
    solver.check(data.ndim)
    if not solver.takes(loss.simplest()):
        able = ", ".join(name for name, other in SOLVERS.items() if other().takes(loss.simplest()))
        lacking = ", as it has no curvature function" if solver.needs_curvature else ""
        raise InputError(f"Method {solver.name!r} can't minimise the {loss.name} loss{lacking}. These can: {able}.")
    if solver.only_nonnegative and signs_wanted:
        raise InputError(f"Method {solver.name!r} needs nonnegative factors. Leave nonnegative unset.")
    if solver.only_nonnegative and data.extremes.values.min(initial=0) < 0:
        check_domain(data, Beta())


def checked_dtype(dtype: Any) -> np.dtype[Any]:
    try:
        name: str = np.dtype(dtype).name
        if name in _VALUE_RANGE:
            return np.dtype(name)
    except (TypeError, ValueError):
        pass
    raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")


def check_values(data: TensorData, loss: Loss, dtype: np.dtype[Any]) -> None:
    if data.nnz == 0:
        raise InputError("The tensor is empty: it has no nonzeros.")
    values = data.extremes.values
    check_domain(data, loss)
    largest, (low, high) = max(values.max(), -values.min()), _VALUE_RANGE[dtype.name]
    if not low <= largest <= high:
        raise InputError(
            f"The largest value has magnitude {largest:g}, but a {dtype.name} fit needs it between {low:g} and "
            f"{high:g}. Rescale the values{' or use float64' * (dtype != np.float64)}."
        )


def check_size(data: TensorData, rank: int) -> None:
    """Refuse factors that can't fit in memory: most often an index column holds raw identifiers."""
    needed = 8 * rank * (4 * sum(data.shape) + rank)
    if needed > limits.main_memory() and needed > (memory := limits.host_limit()):
        raise OutOfMemory(
            f"Rank {rank} on shape {shape_text(data.shape)} needs at least {needed / 1e9:,.0f} GB for the factors "
            f"and their R x R matrices, but this machine has {memory / 1e9:,.0f} GB. Lower the rank, or number each "
            "mode's indices without gaps."
        )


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


def checked_init(init: object, data: TensorData, rank: int, nonnegative: bool) -> CPModel | None:
    if isinstance(init, str):
        if init != "random":
            raise InputError(f"init must be 'random' or a CPModel, not {init!r}. Read a file with load_model.")
        return None
    model = checked_model("The start (init)", init, data, nonnegative)
    if model.rank != rank:
        raise InputError(f"The start (init) has rank {model.rank}, but rank {rank} was asked for.")
    return model


def checked_fixed_modes(modes: object, order: int, init: CPModel | None) -> tuple[int, ...]:
    if isinstance(modes, str) or not isinstance(modes, Iterable):
        raise InputError(f"fixed_modes must be a sequence of mode numbers, such as (0, 2), not {modes!r}.")
    fixed = tuple(sorted({whole_number("Each of fixed_modes", mode, 0) for mode in modes}))
    if fixed and fixed[-1] >= order:
        raise InputError(f"fixed_modes holds {fixed[-1]}, but the modes are numbered 0 to {order - 1}.")
    if fixed and init is None:
        raise InputError("fixed_modes needs a model as init, to take the fixed factors from.")
    for mode in fixed:
        if init and not (alive := init.factors[mode].any(axis=0)).all():
            raise InputError(f"Column {alive.argmin()} of the fixed factor {mode} is all zeros. Drop that component.")
    if len(fixed) == order:
        raise InputError("fixed_modes holds every mode, which leaves nothing to fit.")
    return fixed


def check_domain(data: TensorData, loss: Loss) -> None:
    """Of the nonzeros."""
    indices, values = data.extremes

    def refuse(bad: NDArray[Any], fault: str, remedy: str) -> None:
        if bad.any():
            where = tuple(indices[bad.argmax()].tolist())
            raise InputError(
                f"The value at {where} is {fault.format(values[bad.argmax()])}, but the {loss.name} loss {remedy}."
            )

    if loss.domain == "binary":
        refuse(
            values != 1, "{:g}", "needs zeros and ones. For counts, use the 'poisson' loss, or set every nonzero to 1"
        )
    if loss.domain != "real":
        refuse(values < 0, "negative ({:g})", "takes none. For data with signs, use method 'als' or the 'huber' loss")
    if loss.domain == "counts":
        refuse(values < 1, "{:g}", "needs counts. For fractions, use the 'poisson' loss")


def check_zeros(data: TensorData, loss: Loss) -> None:
    if loss.domain == "positive" and (zeros := data.cells - data.nnz):
        first = data.first_zero()
        raise InputError(
            f"The tensor has {zeros:,} zeros, the first at {first}, but the {loss.label} loss has no minimum at a zero "
            "and needs positive data. Use the 'poisson' loss, or 'beta' with β above 0."
        )


def check_reach(data: TensorData, loss: Loss) -> None:
    """For whatever needs the exact objective."""
    if (cells := data.cells) > MOST_CELLS and visits_cells(data, loss):
        raise InputError(
            f"The {loss.name} loss has no closed form over the zeros, so an exact method must visit every cell, and "
            f"this tensor's {cells:,} are too many cells (the limit is {MOST_CELLS:,}). Use method 'gcp-adam', which "
            "samples; or the 'poisson', 'zero-truncated-poisson' or 'gaussian' loss, which cost only the nonzeros."
        )
