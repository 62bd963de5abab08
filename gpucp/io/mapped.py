"""A `.npy` file as an array that stays on disk."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.io.archive import DAMAGE
from gpucp.io.paths import PathLike, as_path


def mapped_array(path: PathLike) -> NDArray[Any] | None:
    """None for any file but a sound, uncompressed `.npy` tensor. `read_tensor` reads the rest, or says why not."""
    file = as_path(path)
    with suppress(*DAMAGE, OSError, OverflowError), np.errstate(over="ignore"):
        if file.is_file():  # A pipe can be read only once.
            array = np.lib.format.open_memmap(file, mode="r")
            is_whole = file.stat().st_size == array.offset + array.nbytes
            return array if is_whole and array.ndim >= 2 and array.size and array.dtype.kind in "biuf" else None
    return None
