"""The leading left singular vectors of a tensor's unfoldings, from the tensor as it is stored."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.cpu.threads import share_out
from gpucp.backends.dense.contraction import threads_for
from gpucp.backends.protocols import Array
from gpucp.base import real_array
from gpucp.model.scaling import Matrix
from gpucp.tensor import DenseData, SparseTensor, TensorData
from gpucp.tensor.coordinates import packed_keys
from gpucp.tensor.dense import beside, module_of, slabs

_LONGEST_EXACT = 1024  # Up to this length, X Xᵀ is formed. A longer mode takes subspace iteration.
_EXTRA_VECTORS, _MOST_ITERATIONS, _SETTLED = 10, 12, 1e-7
_BLOCK_ENTRIES = 2**18
_NULL = 1e-14  # An eigenvalue of X Xᵀ below this share of the largest is rounding error.

Product = Callable[[Matrix | None], Matrix]  # From V to X Xᵀ V, or from None to X Xᵀ.


def leading_vectors(data: TensorData, mode: int, count: int, generator: np.random.Generator, threads: int) -> Matrix:
    """Fewer than `count` if the unfolding's rank is lower. The largest entry of each is positive."""
    length, width = data.shape[mode], count + _EXTRA_VECTORS
    if isinstance(data, DenseData):
        product = _of_array(data, mode, width, threads)
    else:
        assert data.local
        product = _of_coordinates(data.local, mode)
    if length <= max(_LONGEST_EXACT, 2 * width):
        values, vectors = np.linalg.eigh(product(None))
    else:
        values, vectors = _iterated(product, generator.standard_normal((length, width)), count)
    vectors = vectors[:, values > _NULL * values[-1]][:, ::-1][:, :count]
    # Of entries that are equal but for rounding, the first decides, so every storage gives the same signs.
    largest = (abs(vectors) >= (1 - 1e-6) * abs(vectors).max(axis=0)).argmax(axis=0)
    signed: Matrix = vectors * np.sign(vectors[largest, np.arange(len(largest))])
    return signed


def _iterated(product: Product, image: Matrix, count: int) -> tuple[Matrix, Matrix]:
    """Ritz values and vectors, in ascending order. An initialization doesn't need them to the last digit."""
    for _ in range(_MOST_ITERATIONS):
        image = product(basis := np.linalg.qr(image)[0])
        values, rotation = np.linalg.eigh(basis.T @ image)
        residuals = image @ rotation[:, -count:] - basis @ (rotation[:, -count:] * values[-count:])
        if (np.linalg.norm(residuals, axis=0) <= _SETTLED * values[-count:] + 100 * _NULL * values[-1]).all():
            break
    return values, basis @ rotation


def _of_array(data: DenseData, mode: int, width: int, threads: int) -> Product:
    """Some columns of the unfolding at a time, wherever the array is."""
    xp, length = module_of(data.array), data.shape[mode]
    array = data.array.transpose(mode, *(n for n in data.modes if n != mode))
    columns = max(width, _BLOCK_ENTRIES * (16 if data.on_gpu else 1) // length)
    pieces, parts = list(slabs(array.shape[1:], columns)), 1 if data.on_gpu else threads_for(data.cells, threads)

    def blocks(own: Sequence[Any]) -> Iterator[Array]:
        for slab in own:
            block = array[:, *slab]
            if mode == data.modes[-1]:  # Its rows lie side by side, and are copied as they lie.
                yield xp.ascontiguousarray(xp.moveaxis(block, 0, -1), np.float64).reshape(-1, length).T
            else:
                yield xp.ascontiguousarray(block, np.float64).reshape(length, -1)

    def summed(own: Sequence[Any], vectors: Array) -> Array:
        return sum(block @ (block.T if vectors is None else block.T @ vectors) for block in blocks(own))

    def product(vectors: Matrix | None) -> Matrix:
        with beside(array):
            placed = None if vectors is None else xp.asarray(vectors)
            return real_array("X Xᵀ", sum(share_out(summed, [(pieces[n::parts], placed) for n in range(parts)])))

    return product


def _of_coordinates(tensor: SparseTensor, mode: int) -> Product:
    """The unfolding has a column only for each fibre that holds an entry."""
    import scipy.sparse  # It is slow to import.

    order, starts = _fibres(tensor, mode)
    length, count = tensor.shape[mode], len(starts) - 1
    fibres = scipy.sparse.csr_array((tensor.values[order], tensor.indices[order, mode], starts), (count, length))

    def product(vectors: Matrix | None) -> Matrix:
        if vectors is None:
            return real_array("X Xᵀ", (fibres.T @ fibres).toarray())
        size = max(length, _BLOCK_ENTRIES // vectors.shape[1])  # Nothing of size nnz × R is made.
        blocks = (fibres[first : first + size] for first in range(0, count, size))
        return real_array("X Xᵀ", sum(block.T @ (block @ vectors) for block in blocks))

    return product


def _fibres(tensor: SparseTensor, mode: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """An order of the entries that goes fibre by fibre; and where each fibre begins in it, and the last one ends."""
    keys = packed_keys(np.delete(tensor.indices, mode, axis=1), tensor.shape[:mode] + tensor.shape[mode + 1 :])
    order = np.lexsort(keys[::-1])
    changes = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    return order, np.flatnonzero(np.concatenate([[True], changes, [True]]))
