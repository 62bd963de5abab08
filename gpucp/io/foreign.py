"""Files of other programs: telling their format from their first bytes or their first line."""

import re
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import cast

from gpucp.errors import InputError
from gpucp.io.forks import fork_safe, require_polars
from gpucp.io.lines import MATRIX_MARKET, Lines
from gpucp.io.npy import read_npy
from gpucp.io.paths import reading
from gpucp.io.request import Request
from gpucp.io.shares import own_part
from gpucp.io.text import pieces
from gpucp.model import CPModel
from gpucp.processes import Processes
from gpucp.tensor import SparseTensor


def read_foreign(request: Request) -> SparseTensor | CPModel:
    """What the file holds, which is of the kind that was asked for."""
    if request.processes.count > 1 and not _is_list_of_entries(request.path):
        whole = read_foreign(replace(request, processes=Processes()))
        return own_part(cast(SparseTensor, whole), request.processes)
    start = _first_bytes(request.path)
    if start.startswith(b"\x93NUMPY"):
        request.check_kind("tensor")
        return read_npy(request)
    if start.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")):
        from gpucp.io.matlab import read_matlab  # SciPy is slow to import.

        return read_matlab(request)
    if not start:
        require_polars()
    return _read_text_file(request)


@fork_safe
def _read_text_file(request: Request) -> SparseTensor | CPModel:
    with closing(pieces(request.path)) as stream:
        return _read_text(request, Lines(request.path, stream))


def _is_list_of_entries(path: Path) -> bool:
    """FROSTT or `sptensor` text. The other formats can't be read in shares."""
    if _first_bytes(path).startswith((b"\x93NUMPY", b"MATLAB")):
        return False
    with closing(pieces(path)) as stream:
        first = Lines(path, stream).peek()
    return first is not None and (first.keyword == "sptensor" or not re.match("[a-z%]", first.keyword))


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():  # A look into a pipe would use them up.
        return b""
    with reading(path) as file:
        return file.read(16)


def _read_text(request: Request, lines: Lines) -> SparseTensor | CPModel:
    from gpucp.io import frostt, matrix_market, toolbox  # Polars is slow to import.

    if (first := lines.peek()) is None:
        raise InputError(f"{request.path}: the file is empty: it has no entries.")
    if first.keyword == "ktensor":
        request.check_kind("model")
        return toolbox.read_ktensor(lines)
    if first.keyword in toolbox.TENSOR_KEYWORDS:
        request.check_kind("tensor")
        return toolbox.read_toolbox_tensor(request, lines)
    if first.keyword in MATRIX_MARKET:
        request.check_kind("tensor")
        return matrix_market.read_matrix_market(request, lines)
    if request.kind == "model":
        first.expected("the keyword ktensor, as this is not a model file (.npz) that gpucp wrote")
    return frostt.read_frostt(request, lines, first)
