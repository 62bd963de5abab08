"""NumPy's `.npy`: one dense array."""

from pathlib import Path

import numpy as np

from gpucp.base import InputError
from gpucp.io.archive import DAMAGE
from gpucp.io.assembly import from_array
from gpucp.io.messages import damaged
from gpucp.io.request import Request
from gpucp.tensor import SparseTensor


def read_npy(request: Request, plain: Path) -> SparseTensor:
    request.check_kind("tensor")
    request.check_no_variable()
    path = request.path
    try:
        # Mapped, the zeros take no memory, and neither does a header that claims more than the file has.
        with np.errstate(over="ignore"):
            array = np.lib.format.open_memmap(plain, mode="r")
    except (*DAMAGE, OverflowError) as error:
        if "Python objects" in str(error):
            raise InputError(f"{path}: this array holds pickled Python objects, which are never loaded.") from None
        raise InputError(damaged(path, "NumPy", error)) from None
    if spare := plain.stat().st_size - array.offset - array.nbytes:
        raise InputError(f"{path}: {spare:,} bytes follow the array of shape {array.shape} that the header declares.")
    return from_array(request, array)
