"""Files of other programs: telling their format from their first bytes or their first line."""

import re
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from gpucp.base import InputError
from gpucp.base.forks import in_fresh_interpreter, polars_is_lost, require_polars
from gpucp.io.compression import on_disk, unpacked
from gpucp.io.formats.assembly import from_array
from gpucp.io.formats.lines import MATRIX_MARKET, Lines
from gpucp.io.formats.partition import own_part
from gpucp.io.formats.text import pieces
from gpucp.io.paths import reading
from gpucp.io.request import Request
from gpucp.model import CPModel
from gpucp.parallel import Processes
from gpucp.tensor import SparseTensor

Content: TypeAlias = SparseTensor | CPModel | NDArray[Any]

_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "npz": rb"PK\x03\x04",
    "mat": rb"MATLAB \d\.\d MAT|[^\0].{123}(\0[\1\2]IM|[\1\2]\0MI)",  # The text in front is the writer's choice.
    # Version 4 has none. It starts with its first array's type, shape, complex flag, and name's length and name.
    "mat4": rb"(.\0{3}.{8}[\0\1]\0{3}.\0{3}|\0\0[\3\4].{9}\0{3}[\0\1]\0{3}.)[A-Za-z]",
}


def read_foreign(request: Request) -> Content:
    """What the file holds, which is of the kind that was asked for. It is read only once, so a pipe will do."""
    path = request.path
    if request.processes.count > 1 and not _is_list_of_entries(path):
        whole = read_foreign(replace(request, processes=Processes()))
        return own_part(cast(SparseTensor, whole), request.processes)
    with reading(path) as file, unpacked(file, str(path)) as content:
        if binary := binary_format(content.peek()):
            with on_disk(content, path) as plain:
                found = _as_asked(request, _read_binary(request, plain, binary))
                # A map must not outlive a temporary file.
                return np.array(found) if isinstance(found, np.memmap) and plain != path else found
        request.check_no_variable()
        if polars_is_lost() and path.is_file() and request.processes.count == 1:
            return cast(Content, in_fresh_interpreter(read_foreign, request))
        require_polars()
        with closing(pieces(path, content)) as stream:
            return _as_asked(request, _read_text(request, Lines(path, stream)))


def _as_asked(request: Request, found: Content) -> Content:
    return from_array(request, found) if isinstance(found, np.ndarray) and not request.keeps_array else found


def binary_format(start: bytes) -> str | None:
    """Of a file whose unpacked content starts so."""
    return next((name for name, signature in _SIGNATURES.items() if re.match(signature, start, re.DOTALL)), None)


def _read_binary(request: Request, plain: Path, binary: str) -> Content:
    if binary in ("npy", "npz"):
        from gpucp.io.formats.numpy_files import read_npy, read_npz

        return (read_npy if binary == "npy" else read_npz)(request, plain)
    from gpucp.io.formats.matlab import read_matlab  # SciPy is slow to import.

    return read_matlab(request, plain)


def _is_list_of_entries(path: Path) -> bool:
    """FROSTT or `sptensor` text. The other formats can't be read in shares."""
    with reading(path) as file, unpacked(file, str(path)) as content:
        if binary_format(content.peek()):
            return False
        with closing(pieces(path, content)) as stream:
            first = Lines(path, stream).peek()
    return first is not None and (first.keyword == "sptensor" or not re.match("[a-z%]", first.keyword))


def _read_text(request: Request, lines: Lines) -> Content:
    from gpucp.io.formats import frostt, matrix_market, toolbox  # Polars is slow to import.

    if (first := lines.peek()) is None:
        raise InputError(f"{request.path}: the file is empty: it has no entries.")
    if first.keyword == "ktensor":
        request.check_kind("model")
        return toolbox.read_ktensor(lines)
    if first.keyword in (*toolbox.TENSOR_KEYWORDS, *MATRIX_MARKET):
        request.check_kind("tensor")
        read = matrix_market.read_matrix_market if first.keyword in MATRIX_MARKET else toolbox.read_toolbox_tensor
        return read(request, lines)
    if request.kind == "model":
        first.expected("the keyword ktensor, as this is not a model file (.npz) that gpucp wrote")
    return frostt.read_frostt(request, lines)
