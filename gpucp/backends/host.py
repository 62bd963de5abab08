"""What the back ends that work in main memory have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpucp.backends.precision import narrowed
from gpucp.base import real_array

# OpenBLAS multiplies matrices up to these sizes without first copying them into its own layout. At a low rank, that
# copy is half of the time. The second limit is on the result, where the large matrix is transposed.
_SMALL_PRODUCT, _SMALL_RESULT = 10**6, 1200
_STRIP_STEP = 16


class HostDevice(ABC):
    xp: Any = np
    sync_interval = 1
    tile_cells = 2**15
    threads = 1
    product_cells = 2**22, 2**17

    def __init__(self, dtype: DTypeLike) -> None:
        self.dtype: np.dtype[Any] = np.dtype(dtype)

    def upload(self, array: NDArray[Any]) -> NDArray[Any]:
        return np.array(array, order="C")

    download = upload

    @abstractmethod
    def by_rows(self, function: Callable[..., Any], *matrices: NDArray[Any]) -> Any: ...

    def column_sums(self, matrix: NDArray[Any]) -> Any:
        # A product is several times faster than a sum down the columns of a tall matrix.
        return self.by_rows(lambda block: np.ones(len(block)) @ block.astype(np.float64, copy=False), matrix)

    def uniform(self, generator: np.random.Generator, shape: tuple[int, int]) -> NDArray[np.float64]:
        return generator.random(shape)

    def placed(self, array: Any, precision: np.dtype[Any]) -> NDArray[Any]:
        return real_array("A dense tensor", array)

    def in_parallel(self, function: Callable[[Any], Any], tasks: Sequence[Any], threads: int) -> list[Any]:
        return list(map(function, tasks))

    def multiply(self, table: NDArray[Any], tile: NDArray[Any], out: NDArray[Any]) -> None:
        width = _SMALL_PRODUCT // table.size
        if tile.shape[2] == 1:
            tile, out = tile.transpose(2, 1, 0), out.transpose(0, 2, 1)
            width = min(width, _SMALL_RESULT // len(table))
        width, (slices, depth, length) = width - width % _STRIP_STEP, tile.shape
        if 2 * _STRIP_STEP <= width < length:
            whole = length - length % width
            strips = tile[:, :, :whole].reshape(slices, depth, -1, width).transpose(0, 2, 1, 3)
            results = out[:, :, :whole].reshape(len(table), slices, -1, width).transpose(1, 2, 0, 3)
            np.matmul(table, strips, out=results)
            tile, out = tile[:, :, whole:], out[:, :, whole:]
        np.matmul(table, tile, out=out.transpose(1, 0, 2))

    def _narrowed(self, array: NDArray[Any]) -> NDArray[Any]:
        result: NDArray[Any] = narrowed(array, self.dtype)
        return result
