"""What the back ends that work in main memory have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpucp.backends.precision import narrowed


class HostDevice(ABC):
    xp: Any = np
    sync_interval = 1
    tile_cells = 2**15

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

    def _narrowed(self, array: NDArray[Any]) -> NDArray[Any]:
        result: NDArray[Any] = narrowed(array, self.dtype)
        return result
