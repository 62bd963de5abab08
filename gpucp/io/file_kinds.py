"""What an existing file holds, told from its first bytes, so that an output doesn't replace something else."""

import codecs
import re
from pathlib import Path

from gpucp.base import InputError
from gpucp.io.archive import archive_kind
from gpucp.io.compression import unpacked
from gpucp.io.formats.detection import binary_format
from gpucp.io.paths import reading

_START_BYTES = 2**14
_FOREIGN = {"npy": "NumPy array", "npz": "workbook or set of arrays", "mat": "MATLAB file", "mat4": "MATLAB file"}
_COMMENTS = rb"(\s*[#%][^\n]*\n)*+\s*"
# The first that fits decides.
_SIGNATURES = {
    "picture": rb"\x89PNG|%PDF|(<\?xml[^>]*>\s*)?<(!DOCTYPE )?svg",
    "page": rb"\s*<(!doctype )?html",
    "model": _COMMENTS + rb"ktensor\b",
    "tensor": rb"%+MatrixMarket|"
    + _COMMENTS
    + rb"((sp)?tensor\b|(fac)?matrix\s|\d+([ \t]+[-+.\de]+)*[ \t]*\r?\n\s*(\d|$))",
    "table of factors": rb'"?mode"?,"?index"?,"?label"?,"?component0',
    "table of findings": rb'[^\n]*(expected"?,"?(log_p|share)|line"?,"?share)\b',
    "table": rb"PAR1|ARROW1|#separator|\s*\[?\s*\{|[^\n\0]*[,;|\t][^\n\0]*\n\s*\S",
}


def file_kind(path: Path) -> str | None:
    """A noun, such as "tensor", "model", "checkpoint" or "table". None if it is damaged or can't be told."""
    try:
        if kind := archive_kind(path):
            return kind
        with reading(path) as file, unpacked(file, str(path)) as content:
            start = content.read(_START_BYTES)
    except InputError:
        return None
    if binary := binary_format(start):
        return _FOREIGN[binary]
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        start = start.decode("utf-16", "replace").encode()
    start = start.removeprefix(codecs.BOM_UTF8)
    return next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, start, re.IGNORECASE)), None)
