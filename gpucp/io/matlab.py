"""MATLAB's `.mat` of versions 5 to 7: `subs` and `vals`, an object of Tensor Toolbox, or a plain array."""

import struct
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from gpucp.coordinates import checked_shape
from gpucp.errors import InputError, real_array
from gpucp.io.archive import DAMAGE
from gpucp.io.assembly import Entries, Header, assemble, from_array
from gpucp.io.lines import HIGHEST_ORDER
from gpucp.io.matlab_elements import check_elements
from gpucp.io.messages import damaged, naming, quoted
from gpucp.io.paths import reading
from gpucp.io.request import Request
from gpucp.model import CPModel
from gpucp.tensor import SparseTensor

Fields = dict[str, Any]

_KINDS = {("subs", "vals"): "tensor", ("data", "size"): "tensor", ("lambda", "u"): "model"}
# On an array of an unknown class, SciPy stumbles over a variable of its own.
_DAMAGE = (*DAMAGE, struct.error, scipy.io.matlab.MatReadError, ArithmeticError, UnboundLocalError)
_SHAPE_NAMES = ("size", "shape", "dims", "siz", "sz")


def read_matlab(request: Request) -> SparseTensor | CPModel:
    fields = _choose(request, _variables(request.path))
    request.check_kind(_kind(fields) or "tensor")
    if {"subs", "vals"} <= fields.keys():
        return _sparse(request, fields)
    if "data" in fields:
        return from_array(request, _dense(request.path, fields))
    with naming(request.path):
        return CPModel(np.ravel(fields["lambda"]), list(np.ravel(fields["u"])))


def _variables(path: Path) -> Fields:
    with reading(path) as file:
        if file.peek(10).startswith(b"MATLAB 7.3"):
            raise InputError(f"{path}: MATLAB's version 7.3 (HDF5) can't be read. Save the file again with '-v7'.")
        try:
            check_elements(file.read())
            file.seek(0)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # SciPy remarks on variables that are of no use here.
                loaded = scipy.io.loadmat(file)
        except _DAMAGE as error:
            raise InputError(damaged(path, "MATLAB", error)) from None
    return {name: value for name, value in loaded.items() if not name.startswith("__")}


def _choose(request: Request, variables: Fields) -> Fields:
    """The fields of the one tensor or model. What is marked as such comes before plain arrays."""
    loose = {name.lower(): value for name, value in variables.items()}
    groups = {"the loose variables": loose, **{name: _fields(value) for name, value in variables.items()}}
    marked = {name: fields for name, fields in groups.items() if _kind(fields)}
    wanted = {name: fields for name, fields in marked.items() if _kind(fields) == request.kind}
    # Indices without their values are no dense matrix.
    plain = {name: {"data": value} for name, value in variables.items() if _is_array(value) and "subs" not in loose}
    found = wanted or marked or plain
    if len(found) == 1:
        return next(iter(found.values()))
    if found:
        names = ", ".join(map(quoted, found))
        raise InputError(f"{request.path}: any of {names} could be meant. Save the one that you want by itself.")
    raise InputError(
        f"{request.path}: expected subs and vals, an sptensor, tensor or ktensor, or one array, but found "
        f"{', '.join(map(quoted, variables)) or 'no variables'}."
    )


def _fields(value: Any) -> Fields:
    """Those of a single struct or object; none for anything else."""
    if not isinstance(value, np.ndarray) or not value.dtype.names or value.size != 1:
        return {}
    return {name.lower(): value[name].item() for name in value.dtype.names}


def _kind(fields: Fields) -> str | None:
    return next((kind for names, kind in _KINDS.items() if fields.keys() >= set(names)), None)


def _is_array(value: Any) -> bool:
    """MATLAB gives scalars and vectors two dimensions as well."""
    numeric = scipy.sparse.issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc")
    return numeric and sum(length > 1 for length in value.shape) >= 2


def _shape(fields: Fields) -> tuple[int, ...] | None:
    name = next((name for name in _SHAPE_NAMES if name in fields), None)
    if name is None:
        return None
    lengths = real_array(name, fields[name]).ravel().tolist()
    return checked_shape([int(length) if float(length).is_integer() else length for length in lengths])


def _dense(path: Path, fields: Fields) -> Any:
    with naming(path):
        if scipy.sparse.issparse(data := fields["data"]):
            return _checked_sparse(data)
        array = real_array("data", data)
        shape = _shape(fields) or array.shape
        # MATLAB drops the last modes of an array if their length is 1.
        if shape != array.shape + (1,) * (len(shape) - array.ndim) or len(shape) > HIGHEST_ORDER:
            raise InputError(f"data has the shape {array.shape}, but size is {shape}.")
        return array.reshape(shape)


def _checked_sparse(matrix: Any) -> Any:
    """SciPy's reader trusts the file's column pointers, and so does the compiled code that would follow them."""
    try:
        matrix.check_format(full_check=True)
    except ValueError as error:
        raise InputError(f"the sparse matrix is damaged ({error}).") from None
    return matrix


def _sparse(request: Request, fields: Fields) -> SparseTensor:
    with naming(request.path):
        if "incomplete" in str(fields.get("type")):
            raise InputError("this sptensor is incomplete, but missing values can't be modelled.")
        header = Header(_shape(fields), place="the file", unit="row")
        entries = _entries(real_array("subs", fields["subs"]), real_array("vals", fields["vals"]))
    return assemble(request, header, entries)


def _entries(subs: Any, vals: Any) -> list[Entries]:
    if subs.size == vals.size == 0:
        return []
    if subs.ndim != 2 or vals.shape not in ((len(subs), 1), (1, len(subs))):
        raise InputError(f"subs needs a row for each of vals, but their shapes are {subs.shape} and {vals.shape}.")
    if not 2 <= subs.shape[1] <= HIGHEST_ORDER:
        raise InputError(f"subs needs 2 to {HIGHEST_ORDER} columns, one for each mode, but has {subs.shape[1]}.")
    with np.errstate(invalid="ignore"):
        indices, values = subs.astype(np.int64), vals.ravel().astype(np.float64)
    if (bad := indices != subs).any():
        row, mode = np.argwhere(bad)[0]
        raise InputError(f"row {row + 1} of subs has {subs[row, mode]}, which is not a whole number, or is too large.")
    if (bad := ~np.isfinite(values)).any():
        raise InputError(f"row {bad.argmax() + 1} of vals is {values[bad][0]}, but values must be finite.")
    return [Entries(indices, values, range(1, len(values) + 1))]
