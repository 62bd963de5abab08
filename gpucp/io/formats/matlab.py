"""MATLAB's `.mat`: versions 4 to 7 through SciPy, and version 7.3 through h5py."""

import io
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from gpucp.base import InputError
from gpucp.io.archive import DAMAGE
from gpucp.io.formats.matlab_elements import checked_files
from gpucp.io.formats.variables import Fields, from_variables, wanted
from gpucp.io.messages import damaged
from gpucp.io.paths import reading
from gpucp.io.request import Request
from gpucp.model import CPModel
from gpucp.tensor import SparseTensor

# On an array of an unknown class, SciPy stumbles over a variable of its own.
_DAMAGE = (*DAMAGE, struct.error, scipy.io.matlab.MatReadError, ArithmeticError, UnboundLocalError)
_HDF5_VERSION = (b"\0\2IM", b"\2\0MI")  # The header's last four bytes.


def read_matlab(request: Request, plain: Path) -> SparseTensor | CPModel:
    with reading(plain) as file, _reporting_damage(request.path):
        header = file.read(128)
        file.seek(0)
        is_hdf5 = header.startswith(b"MATLAB 7.3") or (0 not in header[:4] and header[124:] in _HDF5_VERSION)
        variables = _hdf5_variables(request, plain) if is_hdf5 else _variables(request, file)
    return from_variables(request, variables)


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(damaged(path, "MATLAB", error)) from None


def _variables(request: Request, file: Any) -> Fields:
    content = file.read()
    loaded: Fields = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy remarks on variables that are of no use here.
        for part in [content] if 0 in content[:4] else checked_files(content):  # Version 4 has no elements.
            loaded |= scipy.io.loadmat(io.BytesIO(part))
    names = wanted(request, [name for name in loaded if not name.startswith("__")])
    return {name: _with_dictionaries(loaded[name]) for name in names}


def _with_dictionaries(value: Any) -> Any:
    """In place of single structs and objects."""
    if not isinstance(value, np.ndarray) or not value.dtype.names or value.size != 1:
        return value
    return {name: _with_dictionaries(value[name].item()) for name in value.dtype.names}


def _hdf5_variables(request: Request, plain: Path) -> Fields:
    try:
        from gpucp.io.formats.matlab_hdf5 import hdf5_variables
    except ImportError as error:
        raise InputError(
            f"{request.path}: MATLAB's version 7.3 needs h5py ({error}). Install the extra with "
            "\"pip install 'gpucp[matlab]'\", or save the file again with '-v7'."
        ) from None
    return hdf5_variables(request, plain)
