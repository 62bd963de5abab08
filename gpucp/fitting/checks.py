"""Turning the arguments of `decompose` into checked values, before any work is done."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.dense.cells import MOST_CELLS, visits_cells
from gpucp.base import InputError, OutOfMemory, shape_text
from gpucp.constraints import Nonnegative
from gpucp.constraints.base import Constraints
from gpucp.fitting.memory import limits
from gpucp.losses import Beta, Gaussian, Loss, Poisson, as_loss
from gpucp.solvers import ADMM, ALS, GCPLBFGS, MU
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
    data: TensorData, solver: Solver | None, loss: object, nonnegative: object, asked: Constraints | None = None
) -> tuple[Solver, Loss, bool]:
    """And whether all factors are nonnegative, whatever is `asked` for each."""
    if nonnegative is not None and not isinstance(nonnegative, bool | np.bool_):
        raise InputError(f"nonnegative must be True, False or None, not {nonnegative!r}.")
    parts, asked = solver.parts if solver else [], asked or Constraints.on_all(data.ndim)
    signs_wanted = nonnegative is not None and not nonnegative
    if signs_wanted and asked.nonnegative:
        raise InputError("nonnegative is False, but the constraints keep every factor nonnegative. Leave it unset.")
    given = _default_loss(data, parts, signs_wanted, asked) if loss is None else as_loss(loss)
    chosen = given.simplest()
    by_default = given.nonnegative or any(part.only_nonnegative for part in parts)
    bounded = by_default if nonnegative is None else bool(nonnegative)
    constraints = asked.adding(Nonnegative()) if bounded else asked
    for part in parts:
        _check_solver(part, given, data, signs_wanted)
    if chosen.nonnegative and signs_wanted:
        raise InputError(f"The {given.name} loss needs nonnegative factors. Leave nonnegative unset, or use 'als'.")
    usual = MU(), ADMM() if constraints.demands else ALS(), GCPLBFGS()
    solver = solver or next((own for own in usual if can(own, chosen, constraints)), None)
    if solver is None or not can(solver, chosen, constraints):
        raise _not_honoured(solver, given, constraints)
    return solver, chosen, bounded


def _default_loss(data: TensorData, parts: list[Solver], signs_wanted: bool, asked: Constraints) -> Loss:
    """Counts get the Poisson loss, unless only least squares offers what is asked."""
    counts = holds_counts(data.extremes) and not signs_wanted
    fitting = counts and _able(Poisson(), asked.adding(Nonnegative()))
    return next((part.losses[0] for part in parts if len(part.losses) == 1), Poisson() if fitting else Gaussian())


def can(solver: Solver, loss: Loss, constraints: Constraints) -> bool:
    """Whether it minimises that loss under those constraints."""
    return solver.takes(loss) and all(set(constraints.demands) <= set(part.honours(loss)) for part in solver.parts)


def _able(loss: Loss, constraints: Constraints) -> list[str]:
    return [name for name, kind in SOLVERS.items() if can(kind(), loss, constraints)]


def _not_honoured(solver: Solver | None, loss: Loss, constraints: Constraints) -> InputError:
    wanted = f"these constraints ({', '.join(constraints.demands)}) under the {loss.name} loss"
    if solver and (able := _able(loss.simplest(), constraints)):
        return InputError(f"Method {solver.name!r} can't honour {wanted}. These can: {', '.join(able)}.")
    able = _able(Gaussian(), constraints)
    return InputError(f"No method can honour {wanted}. Under the gaussian loss, these can: {', '.join(able)}.")


def _check_solver(solver: Solver, loss: Loss, data: TensorData, signs_wanted: bool) -> None:
    solver.check(data.ndim)
    takers = [own for own in (kind() for kind in SOLVERS.values()) if own.takes(loss.simplest())]
    if not solver.takes(loss.simplest()):
        able = ", ".join(own.name for own in takers)
        lacking = ", as it has no curvature function" if solver.needs_curvature else ""
        raise InputError(f"Method {solver.name!r} can't minimise the {loss.name} loss{lacking}. These can: {able}.")
    if data.missing and not solver.takes_missing:
        able = ", ".join(own.name for own in takers if all(part.takes_missing for part in own.parts))
        raise InputError(
            f"Method {solver.name!r} can't fit a tensor with missing cells. Under the {loss.name} loss, these "
            f"can: {able}."
        )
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
    if loss.domain == "positive" and (zeros := data.observed_zeros):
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
