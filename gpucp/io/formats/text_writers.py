"""Writing FROSTT, `sptensor` and `ktensor` text, with every bit of each number."""

import gzip
import io
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gpucp.base import InputError, printable
from gpucp.base.forks import fork_safe
from gpucp.io.compression import library
from gpucp.io.formats.lines import HIGHEST_ORDER
from gpucp.io.formats.toolbox import BASE_WORDS
from gpucp.io.paths import PathLike, as_path, writing
from gpucp.model import CPModel
from gpucp.tensor import SparseTensor
from gpucp.tensor.coordinates import smallest_shape

_NUMBERS_PER_WRITE = 2**22


@fork_safe
def write_frostt(tensor: SparseTensor, path: PathLike, base: int) -> None:
    """The format has no header. A zero in the first cell tells every reader the base, and one in the last the shape."""
    first, last = _corners(tensor)
    zeros = [first] if base == 0 and tensor.indices.all() else []
    if not tensor.nnz or smallest_shape(tensor.indices) != tensor.shape:
        zeros.append(last)
    _write(path, tensor.shape, _entries(tensor, _fillers(tensor, zeros), base))


@fork_safe
def write_sptensor(tensor: SparseTensor, path: PathLike, base: int) -> None:
    """The base is spelled out, as GenTen would take it for 0 and pyttb for 1."""
    # pyttb fails on fewer than two entries, so zeros make up the number.
    taken = tensor.indices[:2].tolist()
    zeros = _fillers(tensor, [cell for cell in _corners(tensor) if cell not in taken][: 2 - len(taken)])
    header = _lines(["sptensor", BASE_WORDS[base]], [tensor.ndim], tensor.shape, [tensor.nnz + len(zeros)])
    _write(path, tensor.shape, chain([header], _entries(tensor, zeros, base)))


@fork_safe
def write_ktensor(model: CPModel, path: PathLike) -> None:
    # GenTen refuses a negative weight, so its sign moves into the first factor.
    factors = [model.factors[0] * np.where(model.weights < 0, -1, 1), *model.factors[1:]]
    header = _lines(["ktensor"], [len(factors)], model.shape, [model.rank], np.abs(model.weights).tolist())
    _write(path, model.shape, chain([header], *map(_matrix, factors)))


def _write(path: PathLike, shape: tuple[int, ...], blocks: Iterable[bytes]) -> None:
    if len(shape) > HIGHEST_ORDER:
        raise InputError(f"{path}: text may have {HIGHEST_ORDER} modes at most, not {len(shape)}. Write .npz.")
    with writing(path) as file, _compressing(file, as_path(path)) as out:
        for block in blocks:
            out.write(block)


@contextmanager
def _compressing(file: BinaryIO, path: Path) -> Iterator[Any]:
    """As the suffix asks. No date is stored, so the same tensor gives the same bytes."""
    with ExitStack() as stack:
        match path.suffix.lower():
            case ".gz":
                yield stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
            case ".zip":
                (member := zipfile.ZipInfo(printable(path.stem))).compress_type = zipfile.ZIP_DEFLATED
                archive = stack.enter_context(zipfile.ZipFile(file, "w"))
                yield stack.enter_context(archive.open(member, "w", force_zip64=True))
            case ".bz2" | ".xz" | ".zst" as suffix:
                codec = {".bz2": "bzip2", ".xz": "xz", ".zst": "zstd"}[suffix]
                yield stack.enter_context(library(codec, str(path)).open(file, "wb"))
            case _:
                yield file


def _corners(tensor: SparseTensor) -> tuple[list[int], list[int]]:
    return [0] * tensor.ndim, [length - 1 for length in tensor.shape]


def _fillers(tensor: SparseTensor, cells: list[list[int]]) -> list[list[int]]:
    """A zero in a missing cell would pass for a reading."""
    return cells if tensor.unlisted == "zero" else []


def _entries(tensor: SparseTensor, zeros: list[list[int]], base: int) -> Iterator[bytes]:
    indices, values = tensor.indices, tensor.values
    whole = bool((values == np.floor(values)).all() and np.abs(values).max(initial=0) < 2**53)
    for chunk in _chunks(tensor.nnz, tensor.ndim + 1):
        columns = [column.astype(np.int64) + base for column in indices[chunk].T]
        yield _table([*columns, values[chunk].astype(np.int64) if whole else values[chunk]])
    yield _lines(*([*(index + base for index in cell), 0] for cell in zeros))


def _matrix(factor: NDArray[np.float64]) -> Iterator[bytes]:
    yield _lines(["matrix"], [2], factor.shape)
    for chunk in _chunks(*factor.shape):
        yield _table(list(factor[chunk].T))


def _chunks(rows: int, columns: int) -> Iterator[slice]:
    size = max(1, _NUMBERS_PER_WRITE // columns)
    return (slice(first, first + size) for first in range(0, rows, size))


def _lines(*rows: Sequence[object]) -> bytes:
    return "".join(" ".join(map(str, row)) + "\n" for row in rows).encode()


def _table(columns: list[NDArray[Any]]) -> bytes:
    text = io.BytesIO()
    frame = pl.DataFrame({str(n): column for n, column in enumerate(columns)})
    frame.write_csv(text, include_header=False, separator=" ")
    return text.getvalue()
