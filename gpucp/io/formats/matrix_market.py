"""Matrix Market text, and its extension to tensors."""

import math

import numpy as np
from numpy.typing import NDArray

from gpucp.base import InputError, shape_text
from gpucp.io.formats.assembly import Entries, Header, assemble, check_count
from gpucp.io.formats.entries import Layout, read_entries, read_values
from gpucp.io.formats.lines import Line, Lines
from gpucp.io.request import Request
from gpucp.tensor import SparseTensor

# What an entry is multiplied by across the diagonal. A real Hermitian matrix is symmetric.
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_BANNER_WORDS = (
    ("matrix", "tensor"),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern"),
    tuple(_MIRROR_SIGNS),
)


def read_matrix_market(request: Request, lines: Lines) -> SparseTensor | NDArray[np.float64]:
    kind, storage, field, symmetry = _banner(lines.take("its banner"))
    sign, sparse, sizes = _MIRROR_SIGNS[symmetry], storage == "coordinate", lines.take("the sizes")
    order = 2 if kind == "matrix" else sizes.checked_order(len(sizes.fields) - sparse)
    numbers = sizes.whole_numbers(order + sparse, "the shape and the number of entries" if sparse else "the shape")
    shape = sizes.checked_shape(numbers[:order])
    if sign and shape != (shape[0], shape[0]):
        sizes.refuse(f"a {symmetry} matrix must be square, but this one is {shape_text(shape)}")
    if not sparse:
        return _read_array(lines, sizes, shape, sign)
    header = Header(shape, numbers[-1], base=1, place=f"the header (line {sizes.number})")
    parts = read_entries(request, lines.body(), Layout(order, "the header calls for", valued=field != "pattern"))
    if sign:
        check_count(request, header, parts)
        _check_one_triangle(request, parts, symmetry)
        parts += [_mirrored(part, sign) for part in parts if (part.indices[:, 0] != part.indices[:, 1]).any()]
        header = Header(shape, base=1, place=header.place)
    return assemble(request, header, parts)


def _banner(line: Line) -> list[str]:
    words = [field.lower() for field in line.fields[1:]]
    if len(words) != len(_BANNER_WORDS):
        line.expected("a banner such as '%%MatrixMarket matrix coordinate real general'")
    for word, known in zip(words, _BANNER_WORDS, strict=True):
        if word not in known:
            line.refuse(f"{word[:60]!r} can't be read; the choices there are {', '.join(known)}")
    if words[1:3] == ["array", "pattern"]:
        line.refuse("an array can't be a pattern")
    return words


def _read_array(lines: Lines, sizes: Line, shape: tuple[int, ...], sign: int) -> NDArray[np.float64]:
    """Column by column; with a symmetry only the lower triangle, and if it is skew, not the diagonal."""
    count = shape[0] * (shape[0] + sign) // 2 if sign else math.prod(shape)
    authority = f"the header (line {sizes.number}) calls for"
    values = read_values(lines.path, lines.body(), count, authority, gaps=True).values
    if not sign:
        return values.reshape(shape, order="F")
    array = np.zeros(shape)
    columns, rows = np.triu_indices(shape[0], int(sign < 0))
    array[columns, rows], array[rows, columns] = sign * values, values
    return array


def _check_one_triangle(request: Request, parts: list[Entries], symmetry: str) -> None:
    """A file that lists both triangles would come out doubled."""
    side = 0
    for part in parts:
        sides = np.sign(part.indices[:, 0].astype(np.int64) - part.indices[:, 1])
        side = side or int(sides[np.abs(sides).argmax()])
        faults = {"both sides of the diagonal": sides * side < 0}
        if _MIRROR_SIGNS[symmetry] < 0:
            faults["the diagonal"] = (sides == 0) & (part.values != 0)
        for where, bad in faults.items():
            if bad.any():
                line = part.lines[int(bad.argmax())]
                raise InputError(f"{request.path}, line {line}: a {symmetry} file can't have entries on {where}.")


def _mirrored(part: Entries, sign: int) -> Entries:
    off = part.indices[:, 0] != part.indices[:, 1]
    return Entries(part.indices[off, ::-1], sign * part.values[off], np.asarray(part.lines)[off])
