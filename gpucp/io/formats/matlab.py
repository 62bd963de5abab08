"""MATLAB's `.mat`: versions 4 to 7 through SciPy, and version 7.3 through h5py.

SciPy's reader trusts a file's structure, and damage can crash the whole process, so that is checked first. After a
header of 128 bytes, the file is a row of elements: a type, a size and that many bytes, padded to 8. An array is an
element made of elements: its flags, its shape, its name, and then its numbers or the arrays that it holds.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from gpucp.base import InputError
from gpucp.io.archive import DAMAGE
from gpucp.io.formats.variables import Fields, from_variables, wanted
from gpucp.io.messages import reporting_damage
from gpucp.io.paths import reading
from gpucp.io.request import Request
from gpucp.model import CPModel
from gpucp.tensor import SparseTensor

# On an array of an unknown class, SciPy stumbles over a variable of its own.
_DAMAGE = (*DAMAGE, struct.error, scipy.io.matlab.MatReadError, ArithmeticError, UnboundLocalError)
_HDF5_VERSION = (b"\0\2IM", b"\2\0MI")  # The header's last four bytes.
_HEADER_BYTES = 128
_ARRAY, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CONTAINER_CLASSES = {1, 2, 3}  # Cell, struct and object.
# How many plain elements make up a real array of each class: text, sparse, and the numeric ones.
_PARTS = {4: 4, 5: 6, **dict.fromkeys(range(6, 16), 4)}
_COMPLEX_FLAG = 0x800


def read_matlab(request: Request, plain: Path) -> SparseTensor | CPModel | NDArray[Any]:
    with reading(plain) as file, reporting_damage(request.path, "MATLAB", _DAMAGE):
        header = file.read(_HEADER_BYTES)
        file.seek(0)
        is_hdf5 = header.startswith(b"MATLAB 7.3") or (0 not in header[:4] and header[124:] in _HDF5_VERSION)
        variables = _hdf5_variables(request, plain) if is_hdf5 else _variables(request, file)
    return from_variables(request, variables)


def _variables(request: Request, file: Any) -> Fields:
    content = file.read()
    loaded: Fields = {}
    with warnings.catch_warnings(action="ignore"):  # SciPy remarks on variables that are of no use here.
        for part in [content] if 0 in content[:4] else _checked_files(content):  # Version 4 has no elements.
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


def _checked_files(content: bytes) -> Iterator[bytes]:
    """Files for SciPy that hold the same variables. What had to be inflated for the check needn't be so again.

    Raises a `ValueError`, `struct.error` or `zlib.error` unless every element is whole and in its place.
    """
    header = content[:_HEADER_BYTES]
    if (mark := header[_HEADER_BYTES - 2 :]) not in (b"IM", b"MI"):
        raise ValueError("its header is incomplete")
    endian = "<" if mark == b"IM" else ">"
    elements = list(_elements(memoryview(content)[_HEADER_BYTES:], endian))
    for kind, data in elements:
        if kind != _COMPRESSED:
            _check_array(data, endian)
    if all(kind != _COMPRESSED for kind, _ in elements):
        yield content
        return
    for kind, data in elements:
        if kind == _COMPRESSED:
            yield header + _inflated(data, endian)
        else:
            yield header + struct.pack(f"{endian}II", kind, len(data)) + data


def _inflated(data: memoryview, endian: str) -> bytes:
    """Some writers leave out the stream's end marker. A stream that is really cut off shows in its elements' sizes."""
    if not (inflated := zlib.decompressobj().decompress(data)):
        raise ValueError("a compressed element is empty")
    for kind, array in _elements(memoryview(inflated), endian):
        if kind != _ARRAY:
            raise ValueError("a compressed element holds no array")
        _check_array(array, endian)
    return inflated


def _elements(data: memoryview, endian: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{endian}II", data, at)
        start, end = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # Up to four bytes of data share the tag.
            kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        if kind not in _PLAIN_TYPES and kind not in (_ARRAY, _COMPRESSED):
            raise ValueError(f"an element has the unknown type {kind}")
        if start + size > min(end, len(data)):
            raise ValueError("an element is longer than what holds it")
        yield kind, data[start : start + size]
        at = end


def _check_array(data: memoryview, endian: str) -> None:
    if not (parts := list(_elements(data, endian))):
        return  # An empty array may have no parts at all.
    (flags,) = struct.unpack_from(f"{endian}I", parts[0][1])
    if expected := _PARTS.get(flags & 0xFF):
        if len(parts) < expected + bool(flags & _COMPLEX_FLAG) or any(kind not in _PLAIN_TYPES for kind, _ in parts):
            raise ValueError("an array lacks some of its parts")
    elif flags & 0xFF in _CONTAINER_CLASSES:
        lengths = [length for (length,) in struct.iter_unpack(f"{endian}I", parts[1][1])]
        if math.prod(lengths) > len(data):
            raise ValueError("an array's shape is larger than its content")
    for kind, part in parts:
        if kind == _ARRAY:
            _check_array(part, endian)
