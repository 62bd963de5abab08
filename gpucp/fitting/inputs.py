"""From what the caller passes as a tensor, and a mask, to the data of a fit."""

from typing import Any, cast

import numpy as np

from gpucp.backends.dense.cells import visits_cells
from gpucp.backends.protocols import ListedKernels
from gpucp.base import InputError, printable, warn
from gpucp.base.labels import label_text
from gpucp.fitting.spreading import split
from gpucp.fitting.storage import stored_for
from gpucp.losses import Custom, Gaussian, Loss
from gpucp.parallel.processes import Processes
from gpucp.solvers.als import ALS
from gpucp.solvers.base import Solver
from gpucp.tensor import DenseData, SparseData, SparseTensor, TensorData, as_tensor
from gpucp.tensor.masks import masked, unmasked
from gpucp.tensor.observed import ListedData, MaskedData

_DENSE_SPEEDUP = 8  # Of a cell of an array over a listed cell.
_FEW_CELLS, _FEW_HOLES = 2**15, 10**7


def checked_data(X: Any, mask: Any = None, rank: int = 1, holders: Processes | None = None) -> TensorData:
    """An array stays dense for now. `holders` are the processes that each pass a part."""
    if isinstance(X, TensorData) and mask is None:  # The command splits first, to let go of what it has read.
        return X
    if holders and holders.count > 1:
        return split(_own_part(X, mask), rank, holders)
    if isinstance(X, TensorData):
        raise InputError("A mask can't be added to a tensor that is split over processes. List the observed cells.")
    data = unmasked(X) if mask is None else masked(X, mask)
    if data.missing == data.cells:
        cause = "The mask hides every cell that has a value" if mask is not None else "Every cell is missing"
        raise InputError(
            f"{cause}, so there is nothing to fit." + " It must be true where a cell is observed." * (mask is not None)
        )
    return data


def suited(data: TensorData, solver: Solver | None, loss: Loss) -> TensorData:
    """In the form that is quickest for this method, or for the objective alone."""
    needs_list = solver is not None and any(ListedKernels in part.needs for part in solver.parts)
    if needs_list and not data.missing:
        raise InputError(
            "No cell is missing, so there is nothing to complete. Mark the missing ones with NaN, a mask or "
            "unlisted='missing'. If zeros stand for them, the mask is X != 0."
        )
    if not isinstance(data, MaskedData):
        return stored_for(data, solver, loss) if solver else data
    whole = stored_for(data.whole, solver or ALS(), loss) if loss == Gaussian() else data.whole
    # Σ m over whole fibres or slices is a product of column sums, so those need not be listed cell by cell.
    folds = loss.counts and data.missing > _FEW_HOLES and data.mask.size < data.cells
    work = data.cells / _DENSE_SPEEDUP if whole.is_dense and loss == Gaussian() else data.nnz
    work += data.missing * (not folds) + data.cells * visits_cells(whole, loss)
    needs_list |= solver is not None and any(part.only_samples for part in solver.parts)
    if needs_list or isinstance(loss, Custom) or loss.domain == "positive" or _lists_observed(data, work):
        return ListedData(data.observed_entries())
    if isinstance(whole, DenseData) and loss != Gaussian():
        whole = SparseData(as_tensor(whole.array))
    data = MaskedData(cast(SparseData, whole), data.mask)
    return data if folds else data.spelled_out()


def _lists_observed(data: TensorData, work_otherwise: float) -> bool:
    """A sum over the observed cells keeps more digits than a difference of two sums, so it is preferred."""
    return data.cells - data.missing <= max(1.5 * work_otherwise, _FEW_CELLS)


def warn_of_unobserved(data: TensorData) -> None:
    for mode in range(data.ndim * bool(data.missing)):
        if len(empty := np.flatnonzero(data.observed_in(mode) == 0)):
            shown = ", ".join(printable(label_text(data.labels[mode][row])) for row in empty[:3].tolist())
            warn(
                f"Nothing is observed in {len(empty):,} of the {data.shape[mode]:,} slices of mode {mode} "
                f"({printable(data.mode_names[mode])}): {shown}{' and others' * (len(empty) > 3)}. The data say "
                "nothing about their rows of the factor, so don't trust the model's values there."
            )


def _own_part(X: Any, mask: Any) -> SparseTensor:
    if mask is not None or isinstance(X, np.ma.MaskedArray):
        raise InputError(
            "A mask can't be spread over processes. Let each pass its observed cells as a SparseTensor with "
            "unlisted='missing', or use spread='starts'."
        )
    return as_tensor(X)
