"""The text of Tensor Toolbox, pyttb, SparTen and GenTen: a keyword, the sizes, and then the numbers."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from gpucp.base import shape_text, warn
from gpucp.io.formats.assembly import Header
from gpucp.io.formats.entries import Values, read_values
from gpucp.io.formats.frostt import read_declared
from gpucp.io.formats.lines import Line, Lines
from gpucp.io.messages import counted, naming
from gpucp.io.request import Request
from gpucp.model import CPModel
from gpucp.tensor import SparseTensor

MATRIX_KEYWORDS = ("matrix", "facmatrix")
TENSOR_KEYWORDS = ("sptensor", "tensor", *MATRIX_KEYWORDS)
BASE_WORDS = ("indices-start-at-zero", "indices-start-at-one")

_NEXT_FACTOR = re.compile(r"^[^\S\n]*(fac)?matrix", re.MULTILINE | re.IGNORECASE)


def read_toolbox_tensor(request: Request, lines: Lines) -> SparseTensor | NDArray[np.float64]:
    first = lines.take("its keyword")
    base = _declared_base(first)
    shape, sizes = lines.take_shape()
    if first.keyword == "sptensor":
        if base is not None and request.index_base not in (None, base):
            first.refuse(f"the file says that its indices start at {base}, but index_base is {request.index_base}")
        count, _ = lines.take_number("the number of entries")
        return read_declared(request, lines, Header(shape, count, base, either_base=True))
    body = read_values(lines.path, lines.body(), math.prod(shape), _authority(sizes, shape), gaps=True)
    if first.keyword == "tensor":
        return body.values.reshape(shape, order="F")
    _check_rows(sizes, shape, body)
    if len(shape) == 2 and min(shape) > 1 and body.per_line[0] == 1:
        warn(
            f"{lines.path}: a matrix with one value a line is read row by row, as pyttb writes it. If MATLAB wrote it, "
            "it goes column by column: change its keyword to 'tensor'."
        )
    return body.values.reshape(shape)


def read_ktensor(lines: Lines) -> CPModel:
    _declared_base(lines.take("its keyword"))
    shape, _ = lines.take_shape()
    weights = _weights(lines)
    factors = [_factor(lines, mode, (length, len(weights))) for mode, length in enumerate(shape)]
    if extra := lines.peek():
        extra.refuse(f"more factors follow than the {len(shape)} that the header declares")
    with naming(lines.path):
        return CPModel(weights, factors)


def _declared_base(line: Line) -> int | None:
    words = " ".join(line.fields[1:]).lower()
    if words and words not in BASE_WORDS:
        line.expected(f"{line.keyword} alone, or followed by {' or '.join(BASE_WORDS)}")
    return BASE_WORDS.index(words) if words else None


def _weights(lines: Lines) -> NDArray[np.float64]:
    """Older files of SparTen have no line for the rank."""
    line, following = lines.take("the rank"), lines.peek()
    if following and following.keyword in MATRIX_KEYWORDS:
        rank, rows = len(line.fields), [line]
    else:
        (rank,), rows = line.whole_numbers(1, "the rank"), []
        if rank == 0:
            line.refuse("the rank is 0, but a model needs a component")
    found = sum(len(row.fields) for row in rows)
    while found < rank and (row := lines.peek()) and row.keyword not in MATRIX_KEYWORDS:
        rows.append(lines.take("the weights"))
        found += len(row.fields)
    pieces = ((row.number, row.text + "\n") for row in rows)
    return read_values(lines.path, pieces, rank, f"the rank on line {line.number} calls for").values


def _factor(lines: Lines, mode: int, expected: tuple[int, int]) -> NDArray[np.float64]:
    first = lines.take(f"factor {mode}")
    if first.keyword not in MATRIX_KEYWORDS:
        first.expected(f"the keyword matrix, to start factor {mode}")
    _declared_base(first)
    shape, sizes = lines.take_shape()
    if shape != expected:
        sizes.refuse(f"factor {mode} is {shape_text(shape)}, but the header calls for {shape_text(expected)}")
    body = read_values(lines.path, lines.body(until=_NEXT_FACTOR), math.prod(shape), _authority(sizes, shape))
    _check_rows(sizes, shape, body)
    return body.values.reshape(shape)


def _authority(sizes: Line, shape: tuple[int, ...]) -> str:
    return f"the shape {shape_text(shape)} on line {sizes.number} calls for"


def _check_rows(sizes: Line, shape: tuple[int, ...], body: Values) -> None:
    """With the right total in rows of the wrong length, the header may have its rows and columns swapped."""
    wrong = body.per_line % shape[-1] != 0
    if wrong.any() and (body.per_line > 1).any():
        at = int(wrong.argmax())
        found = counted(body.per_line[at], "value")
        sizes.refuse(f"the shape {shape_text(shape)} has rows of {shape[-1]}, but line {body.lines[at]} has {found}")
