"""A short text that tells one tensor from another, however its nonzeros are spread over processes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.distributed.splitting import SplitTensor
from gpucp.base import real_array, shape_text
from gpucp.base.hashing import random_bits
from gpucp.tensor.data import Data
from gpucp.tensor.dense import DenseTensor, Slab, slabs
from gpucp.tensor.sparse import SparseTensor

_PIECE = 2**16


def fingerprint(data: Data) -> str:
    """Labels don't count. Checkpoints store it, so it must never change."""
    if isinstance(data, SplitTensor):
        total = sum(data.processes.gather(0 if data.idle else _sum_of_hashes(data.slab, data.origin)))
    elif isinstance(data, DenseTensor):
        total = sum(_of_slab(data, slab) for slab in slabs(data.shape, 16 * _PIECE))
    else:
        assert isinstance(data, SparseTensor)
        total = _sum_of_hashes(data, 0)
    return f"{shape_text(data.shape)} with {data.nnz:,} nonzeros (digest {total % 2**64:016x})"


def _sum_of_hashes(tensor: SparseTensor, origin: Any) -> int:
    pieces = (slice(first, first + _PIECE) for first in range(0, tensor.nnz, _PIECE))
    return sum(_hashed(tensor.indices[piece] + origin, tensor.values[piece]) for piece in pieces)


def _of_slab(dense: DenseTensor, slab: Slab) -> int:
    block = real_array("A dense tensor", dense.array[slab])[(None,) * (len(slab) - 1)]
    origin = [own.start if isinstance(own, slice) else own for own in slab] + [0] * (len(dense.shape) - len(slab))
    return _hashed(np.argwhere(block) + origin, block[block != 0].astype(np.float64))


def _hashed(indices: NDArray[Any], values: NDArray[np.float64]) -> int:
    """Values count to eight digits: a cell that is listed several times is summed in an order that may vary."""
    bits = random_bits(0, (values.view(np.uint64) + np.uint64(2**23)) >> np.uint64(24))
    for column in indices.T:
        bits = random_bits(0, bits ^ column.astype(np.uint64))
    return int(bits.sum())
