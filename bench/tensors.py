"""The tensors to measure on."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import gpucp

_NONZEROS = 2_000_000
_LANL1 = 1433, 22_077, 534_687, 58_389, 11


def load(name: str) -> gpucp.SparseTensor:
    """A file, or a generated tensor in which no modes pair up, as a check on tuning to real data."""
    generator = np.random.default_rng(0)
    columns: list[NDArray[Any]]
    if name == "uniform":
        columns = [generator.integers(size, size=_NONZEROS) for size in (3000, 2000, 1000)]
    elif name == "hypersparse":  # Shaped and skewed like a day of network flows.
        columns = _skewed_columns(_NONZEROS, generator)
    elif name.startswith("hypersparse:"):
        return _hypersparse(int(float(name.partition(":")[2])), generator)
    else:
        return gpucp.read_tensor(name)
    return gpucp.SparseTensor(np.column_stack(columns), generator.integers(1, 5, _NONZEROS))


def _skewed_columns(count: int, generator: np.random.Generator) -> list[NDArray[np.int32]]:
    """The k-th most frequent index of a mode has a share of about 1 / k."""
    return [generator.permutation(n).astype(np.int32)[(n ** generator.random(count)).astype(int) - 1] for n in _LANL1]


def _hypersparse(nnz: int, generator: np.random.Generator) -> gpucp.SparseTensor:
    """Some cells are drawn twice, so it draws more and keeps exactly `nnz`."""
    draws = nnz + nnz // 20
    more = gpucp.SparseTensor(np.column_stack(_skewed_columns(draws, generator)), generator.integers(1, 5, draws))
    kept = generator.permutation(more.nnz) < nnz
    return gpucp.SparseTensor(more.indices[kept], more.values[kept], _LANL1)


def short_name(name: str) -> str:
    return Path(name).name.split(".")[0].split(":")[0]
