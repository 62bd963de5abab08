"""From a file's entries to a tensor: settling the index base, and holding the entries to the header."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.base import InputError, real_array, warn
from gpucp.io.messages import counted, naming
from gpucp.io.request import Request
from gpucp.tensor import SparseTensor
from gpucp.tensor.coordinates import LONGEST_MODE, checked_coordinates, checked_shape, smallest_shape
from gpucp.tensor.sparse import check_dense_shape, from_dense, repeats_warning

_AVERAGING = "For their mean, read the file as a table with reduce='mean' ('gpucp build --reduce mean')."


@dataclass(frozen=True)
class Entries:
    indices: NDArray[Any]  # (count, order), as written.
    values: NDArray[np.float64]
    lines: Sequence[int] | NDArray[Any]

    @property
    def order(self) -> int:
        return int(self.indices.shape[1])


@dataclass(frozen=True)
class Header:
    """What a file says of its entries. None where it is silent."""

    shape: tuple[int, ...] | None = None
    count: int | None = None
    base: int | None = None
    place: str = "the header"
    either_base: bool = False  # The programs that write this format disagree on where indices start.
    unit: str = "line"  # What `Entries.lines` counts.
    names: list[str] | None = None  # Of the modes.


def assemble(request: Request, header: Header, parts: list[Entries]) -> SparseTensor:
    """`parts` are this process's own. The list is emptied, to free its memory before the sort."""
    processes = request.processes
    check_count(request, header, parts)
    if (order := processes.first(parts[0].order if parts else None)) is None:
        raise InputError(f"{request.path}: the tensor is empty: the file has no entries.")
    if header.shape:
        request.check_shape(header.shape)
    shape = header.shape or request.shape
    if shape and len(shape) != order:
        raise InputError(f"{request.path}: the entries have {order} indices, but the shape has {len(shape)} modes.")
    stated = header.base if request.index_base is None else request.index_base
    base, warning = _guess_base(request, header, parts) if stated is None else (stated, None)
    for part in parts:
        _check_range(request, header, part, base)
    if warning and processes.number == 0:
        warn(f"{warning} Pass index_base (--index-base) to say so yourself.")
    indices, values = _joined(parts, order, base)
    shape = shape or tuple(map(max, zip(*processes.gather(smallest_shape(indices)), strict=True)))
    labels = [range(base, size + base) for size in shape]
    return _tensor(request, indices, values, shape, labels=labels, mode_names=header.names)


def _tensor(request: Request, indices: NDArray[Any], values: NDArray[Any], shape: Any, **names: Any) -> SparseTensor:
    with naming(request.path):
        tensor = SparseTensor([], [], shape, **names, unlisted=request.unlisted or "zero")
        repeats = tensor._take(np.ascontiguousarray(indices, tensor.indices.dtype), values)
    if (repeats := sum(request.processes.gather(repeats))) and request.processes.number == 0:
        warn(f"{request.path}: {repeats_warning(repeats, _AVERAGING)}")
    return _not_empty(request, tensor)


def _joined(parts: list[Entries], order: int, base: int) -> tuple[NDArray[Any], NDArray[np.float64]]:
    """Each part is let go as soon as it is copied."""
    end = sum(len(part.values) for part in parts)
    kind = np.result_type(np.int32, *{part.indices.dtype for part in parts})
    indices, values = np.empty((end, order), kind), np.empty(end)
    while parts:
        part = parts.pop()
        place = slice(end - len(part.values), end)
        indices[place], values[place], end = part.indices - base, part.values, place.start
    return indices, values


def from_sparse(request: Request, matrix: Any) -> SparseTensor:
    """One of SciPy's. The zeros that it stores are listed."""
    request.check_shape(matrix.shape)
    entries = matrix.tocoo()
    with naming(request.path):
        indices, shape = checked_coordinates(np.column_stack(entries.coords), checked_shape(matrix.shape))
        values = real_array("values", entries.data).astype(np.float64)
    return _tensor(request, indices, values, shape)


def from_array(request: Request, array: NDArray[Any]) -> SparseTensor:
    check_array(request, array)
    with naming(request.path):
        tensor = from_dense(array, request.unlisted or "zero")
    return _not_empty(request, tensor)


def check_array(request: Request, array: NDArray[Any]) -> None:
    request.check_shape(array.shape)
    with naming(request.path):
        check_dense_shape(real_array("A dense tensor", array).shape)
    if request.unlisted == "missing" and not np.isnan(array.min()):
        warn(
            f"{request.path}: a dense file lists every cell, zeros too, so unlisted='missing' leaves none out. Write "
            "NaN in those that are missing, or give a mask (--mask)."
        )


def check_count(request: Request, header: Header, parts: list[Entries]) -> None:
    found = sum(request.processes.gather(sum(len(part.values) for part in parts)))
    if header.count is not None and header.count != found:
        cause = "the file is cut off or its header is wrong" if found < header.count else "one of the two is wrong"
        raise InputError(
            f"{request.path}: {header.place} declares {counted(header.count, 'entry', 'entries')}, but the file has "
            f"{found:,}; {cause}."
        )


def _not_empty(request: Request, tensor: SparseTensor) -> SparseTensor:
    if not any(request.processes.gather(tensor.nnz)):
        raise InputError(f"{request.path}: the tensor is empty: all its values are {tensor.unlisted}.")
    return tensor


def _guess_base(request: Request, header: Header, parts: list[Entries]) -> tuple[int, str | None]:
    """The base, and what to tell the user of it. An index 0 means 0, and one equal to a declared length means 1."""
    zero = _first_line(request, parts, 0)
    lengths = header.shape if zero or header.either_base else None
    last = _first_line(request, parts, np.array(lengths)) if lengths else None
    if zero and last:
        raise InputError(
            f"{request.path}, {header.unit} {zero}: an index is 0, but one in {header.unit} {last} equals its mode's "
            f"length in {header.place}, so the indices fit the shape {header.shape} neither from 0 nor from 1."
        )
    if zero:
        return 0, f"{request.path}, {header.unit} {zero}: an index is 0, so the whole file is read as counting from 0."
    if header.either_base and not last:
        return 1, f"{request.path}: no index is 0 or equals its mode's length; the file is read as counting from 1."
    return 1, None


def _first_line(request: Request, parts: list[Entries], index: int | NDArray[Any]) -> int | None:
    found = ((part, part.indices == index) for part in parts)
    own = next((int(part.lines[int(hits.argmax()) // part.order]) for part, hits in found if hits.any()), None)
    return min((line for line in request.processes.gather(own) if line is not None), default=None)


def _check_range(request: Request, header: Header, part: Entries, base: int) -> None:
    def refuse(bad: NDArray[np.bool_], reason: str) -> None:
        row, mode = map(int, np.unravel_index(bad.argmax(), bad.shape))
        where = f"{header.unit} {part.lines[row]}: index {part.indices[row, mode]} in mode {mode} (field {mode + 1})"
        raise InputError(f"{request.path}, {where}{reason.format(length=lengths[mode])}.")

    lengths = header.shape or request.shape or (LONGEST_MODE,) * part.order
    if (lowest := part.indices.min()) < 0:
        refuse(part.indices < 0, " is negative")
    if lowest < base:
        refuse(part.indices < base, ", but indices start at 1. If this file counts from 0, pass --index-base 0")
    if part.indices.max() >= min(lengths) + base and (beyond := part.indices >= np.array(lengths) + base).any():
        shape = f"the shape in {header.place}" if header.shape else "the shape"
        refuse(beyond, f" is beyond {shape}: that mode has length {{length}}, and indices start at {base}")
