"""Whether a loss can be used on a tensor."""

from typing import Any

from numpy.typing import NDArray

from gpucp.backends.dense.cells import MOST_CELLS, visits_cells
from gpucp.base import InputError
from gpucp.losses import Loss
from gpucp.tensor import TensorData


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
