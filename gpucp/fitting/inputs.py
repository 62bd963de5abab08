"""From what the caller passes as a tensor, and a mask, to the data of a fit."""

from typing import Any

from gpucp.fitting.spreading import split
from gpucp.parallel.processes import Processes
from gpucp.tensor import TensorData, as_tensor
from gpucp.tensor.dense import as_dense


def checked_data(X: Any, mask: Any, rank: int, holders: Processes) -> TensorData:
    """An array stays dense for now. `holders` are the processes that each pass a part."""
    if isinstance(X, TensorData):  # The command splits first, so that it can let go of what it has read.
        return X
    return (as_dense(X) if holders.count == 1 else None) or split(as_tensor(X), rank, holders)
