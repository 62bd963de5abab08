"""`core_consistency`, after Bro and Kiers, "A new efficient method for determining the number of components in PARAFAC
models" (2003).

With A = U S Vᵀ for each factor, the least-squares core is G = X ×ₙ V S⁻¹ Uᵀ. The model alone would give the core
P = T ×ₙ V Vᵀ, which is the superdiagonal T if the factors have full rank. So ‖G − T‖² is
‖(X − M) ×ₙ S⁻¹ Uᵀ‖² + ‖T‖² − ‖P‖², to which a cell that is filled in by the model adds nothing.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.analysis.cells import Floats, axes_of, blocks, entries, suits_blocks
from gpucp.analysis.labelling import labelled_model
from gpucp.analysis.model_sums import mask_terms, uniform_modes
from gpucp.base import InputError, OutOfMemory, limits, size_text
from gpucp.fitting.inputs import checked_data
from gpucp.model import CPModel
from gpucp.tensor import TensorData
from gpucp.tensor.observed import MaskedData

_CHUNK_ENTRIES = 2**20
_COPIES = 3  # Of the core, while it is summed.
_SLOWER_THAN_BLAS = 50


def core_consistency(X: Any, model: CPModel, *, mask: Any = None) -> float:
    """Bro and Kiers's figure for whether the data has the model's multilinear structure: 100 at best.

    It is 100 (1 − ‖G − T‖² / R), where G is the Tucker core that fits `X` best with the model's factors, and T is the
    superdiagonal core of ones that a CP model assumes. It stays near 100 up to the right rank, and then drops, often
    far below zero. As in TLViz, the weights go into the first factor, and of several best cores the smallest is taken.

    `X` and `mask` are as for `decompose`. Missing cells are filled in by the model, which flatters it if they are many.

    >>> model = CPModel([2, 1], [np.eye(2)] * 3)
    >>> X = np.array([[[2, 0], [0, 0]], [[0, 0.5], [0, 1]]])
    >>> round(core_consistency(X, model), 6)
    87.5
    """
    data = checked_data(X, mask)
    model = labelled_model(model, axes_of(data))
    if not model._known_loss().models_mean:
        raise InputError(
            f"Core consistency is a least-squares figure, but under the loss {model.loss!r} the model's values aren't "
            "the data's means. Fit one with loss='gaussian'."
        )
    if (needed := 8 * _COPIES * (size := _core_size(data, model.rank))) > (memory := limits.host_limit()):
        raise OutOfMemory(
            f"The core of a rank-{model.rank} model with {data.ndim} modes has {size:,} entries and needs "
            f"{size_text(needed)}, but this machine has {size_text(memory)}. Judge so high a rank by choose_rank."
        )
    first, *others = model.factors
    maps, bases = zip(*map(_inverted, [first * model.weights, *others]), strict=True)
    if not all(basis.size for basis in bases):  # The model is zero, and so is the core.
        return 0.0
    out_of_reach = model.rank - float(np.prod([basis.T @ basis for basis in bases], axis=0).sum())
    error = _residual_core(data, model, maps, bases).ravel()
    return 100 * (1 - (float(error @ error) + max(out_of_reach, 0)) / model.rank)


def cost(data: TensorData, rank: int) -> tuple[int, int]:
    """The core's entries, and the work in multiplications by BLAS."""
    size, half = _core_size(data, rank), data.ndim // 2
    if suits_blocks(data):
        return size, data.cells * rank
    listed = entries(data).nnz + (rank * data.mask.size if isinstance(data, MaskedData) else 0)
    width = math.prod(min(length, rank) for length in data.shape[half:])
    return size, min(listed, math.prod(data.shape[:half])) * size + _SLOWER_THAN_BLAS * listed * width


def _core_size(data: TensorData, rank: int) -> int:
    return math.prod(min(length, rank) for length in data.shape)


def _inverted(factor: Floats) -> tuple[Floats, Floats]:
    """U S⁻¹ and Vᵀ, without the singular values that are only rounding errors."""
    left, values, right = np.linalg.svd(factor, full_matrices=False)
    kept = values > values[0] * max(factor.shape) * np.finfo(float).eps
    return left[:, kept] / values[kept], right[kept]


def _residual_core(data: TensorData, model: CPModel, maps: Sequence[Floats], bases: Sequence[Floats]) -> Floats:
    core = np.zeros([own.shape[1] for own in maps])
    if suits_blocks(data):
        for block in blocks(data):
            part = block.residuals(model)
            for own, rows in zip(maps[::-1], block.where[::-1], strict=True):
                part = np.tensordot(own[rows], part, (0, -1))
            core += part
        return core
    tensor = entries(data)
    if data.unlisted == "missing":
        return _listed_core(tensor.indices, tensor.values - model.predict(tensor.indices), maps)
    core += _listed_core(tensor.indices, tensor.values, maps)
    core -= _masked_model_core(data, model, maps) if data.missing else CPModel(np.ones(model.rank), bases).to_array()
    return core


def _masked_model_core(data: TensorData, model: CPModel, maps: Sequence[Floats]) -> Floats:
    """A component at a time, since each one's sum along a uniform mode is a single row of that mode's map."""
    core, summed = (
        np.zeros([own.shape[1] for own in maps]),
        {n: model.factors[n].T @ maps[n] for n in uniform_modes(data)},
    )
    for cells, terms in mask_terms(data, model):
        for r in range(model.rank):
            core += _listed_core(
                cells, terms[:, r], [summed[n][[r]] if n in summed else own for n, own in enumerate(maps)]
            )
    return core


def _listed_core(indices: NDArray[Any], values: Floats, maps: Sequence[Floats]) -> Floats:
    """Entries are sorted, so those that agree in the first half of the modes are summed before the halves meet."""
    from scipy.sparse import csr_array  # SciPy is slow to import.

    widths, half = [own.shape[1] for own in maps], len(maps) // 2
    core = np.zeros((math.prod(widths[:half]), math.prod(widths[half:])))
    count = max(64, _CHUNK_ENTRIES // max(core.shape))
    for first in range(0, len(values), count):
        cells, own = indices[first : first + count], values[first : first + count]
        starts = np.flatnonzero(np.append(True, (cells[1:, :half] != cells[:-1, :half]).any(axis=1)))
        sums = csr_array((own, np.arange(len(own)), np.append(starts, len(own))))
        core += _kronecker_rows(maps[:half], cells[starts, :half]).T @ (
            sums @ _kronecker_rows(maps[half:], cells[:, half:])
        )
    return core.reshape(widths)


def _kronecker_rows(maps: Sequence[Floats], cells: NDArray[Any]) -> Floats:
    rows: Floats = maps[0][cells[:, 0]]
    for own, column in zip(maps[1:], cells.T[1:], strict=True):
        rows = np.einsum("np,nq->npq", rows, own[column]).reshape(len(cells), -1)
    return rows
