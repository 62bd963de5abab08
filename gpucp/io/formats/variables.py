"""The tensor or model among the named variables of a MATLAB file or an `.npz`.

A variable is an array, a sparse matrix, a dictionary for a struct or an object, or anything else, which is passed over.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.base import InputError, real_array, shape_text, warn
from gpucp.io.formats.assembly import Entries, Header, assemble, from_sparse
from gpucp.io.formats.lines import HIGHEST_ORDER
from gpucp.io.messages import naming, quoted
from gpucp.io.request import Request
from gpucp.model import CPModel
from gpucp.tensor import SparseTensor
from gpucp.tensor.coordinates import checked_shape
from gpucp.tensor.sparse import NAN_ADVICE

Fields = dict[str, Any]

_KINDS = {("subs", "vals"): "tensor", ("data", "size"): "tensor", ("lambda", "u"): "model"}
_SHAPE_NAMES = ("size", "shape", "dims", "siz", "sz")
_MOST_NAMED = 20
_USUAL_ORDER = 8  # A matrix with more columns than this is hardly a list of indices.


def from_variables(
    request: Request, variables: Fields, base: int | None = None
) -> SparseTensor | CPModel | NDArray[Any]:
    """`base` is where the format's indices start, if it has a rule."""
    fields = _choose(request, variables) if request.variable is None else _named(request, variables)
    request.check_kind(_kind(fields) or "tensor")
    if {"subs", "vals"} <= fields.keys():
        return _sparse(request, fields, base)
    with naming(request.path):
        if "data" not in fields:
            return CPModel(np.ravel(fields["lambda"]), list(np.ravel(fields["u"])))
        array = _dense(fields)
    return array if isinstance(array, np.ndarray) else from_sparse(request, array)


def wanted(request: Request, names: list[str]) -> list[str]:
    """Those of a file's variables that have to be loaded."""
    if request.variable is None:
        return names
    for name in (request.variable, request.variable.partition(".")[0]):
        if name in names:
            return [name]
    raise InputError(f"{request.path}: there is no variable {quoted(request.variable)}. It has {_listed(names)}.")


def _choose(request: Request, variables: Fields) -> Fields:
    """The fields of the one tensor or model. What is marked as such comes before plain arrays."""
    loose = _fields(variables)
    found = _candidates(request, {"the loose variables": variables, **variables}, "subs" not in loose)
    found = found or _candidates(request, dict(_walk(variables)), "subs" not in loose)
    if len(found) == 1:
        ((name, fields),) = found.items()
        _warn_of_indices(request, name, variables)
        return fields
    if found:
        remedy = "load_model(..., variable=) or 'gpucp convert'" if request.kind == "model" else "variable (--variable)"
        raise InputError(f"{request.path}: any of {_listed(list(found))} could be meant. Choose one with {remedy}.")
    raise InputError(
        f"{request.path}: expected subs and vals, an sptensor, tensor or ktensor, or one array, but found "
        f"{_listed(list(variables))}."
    )


def _candidates(request: Request, values: Fields, plain: bool) -> dict[str, Fields]:
    """Not `plain` arrays where there are indices without their values, which are no dense matrix."""
    marked = {name: fields for name, value in values.items() if _kind(fields := _fields(value))}
    asked = {name: fields for name, fields in marked.items() if _kind(fields) == request.kind}
    # MATLAB gives scalars and vectors two dimensions as well.
    arrays = {
        name: {"data": value}
        for name, value in values.items()
        if plain and _is_numeric(value) and sum(length > 1 for length in value.shape) >= 2
        if not name.lower().endswith(".subs")
    }
    return asked or marked or arrays


def _named(request: Request, variables: Fields) -> Fields:
    name, everything = request.variable or "", dict(_walk(variables))
    if name not in everything:
        raise InputError(f"{request.path}: there is no variable {quoted(name)}. It has {_listed(list(everything))}.")
    if _kind(fields := _fields(value := everything[name])):
        return fields
    if _is_numeric(value):
        return {"data": value}
    inner = [f"{name}.{field}" for field in value] if isinstance(value, dict) else []
    advice = f" Its fields are {_listed(inner)}." if inner else ""
    raise InputError(f"{request.path}: {quoted(name)} is no array of numbers, sptensor, tensor or ktensor.{advice}")


def _walk(variables: Fields, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The fields of structs too, under names such as `study.X`."""
    for name, value in variables.items():
        yield prefix + name, value
        if isinstance(value, dict):
            yield from _walk(value, f"{prefix}{name}.")


def _warn_of_indices(request: Request, name: str, variables: Fields) -> None:
    array = variables.get(name)
    if not isinstance(array, np.ndarray) or array.ndim != 2 or array.dtype.kind not in "iuf":
        return
    order, count = sorted(array.shape)
    lists = [own for own, other in variables.items() if _is_numeric(other) and other.size == count in other.shape]
    if lists and order <= _USUAL_ORDER and (array >= 0).all() and (array == np.floor(array)).all():
        warn(
            f"{request.path}: {quoted(name)} is read as a dense {shape_text(array.shape)} matrix, but it could hold "
            f"the indices of the values in {quoted(lists[0])}. If so, name the two subs and vals. If not, pass "
            "variable (--variable)."
        )


def _listed(names: list[str]) -> str:
    return ", ".join(map(quoted, names[:_MOST_NAMED])) + ", ..." * (len(names) > _MOST_NAMED) or "no variables"


def _fields(value: Any) -> Fields:
    return {name.lower(): field for name, field in value.items()} if isinstance(value, dict) else {}


def _kind(fields: Fields) -> str | None:
    return next((kind for names, kind in _KINDS.items() if fields.keys() >= set(names)), None)


def _is_numeric(value: Any) -> bool:
    return hasattr(value, "tocoo") or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc")


def _shape(fields: Fields) -> tuple[int, ...] | None:
    name = next((name for name in _SHAPE_NAMES if name in fields), None)
    if name is None:
        return None
    lengths = real_array(name, fields[name]).ravel().tolist()
    return checked_shape([int(length) if float(length).is_integer() else length for length in lengths])


def _dense(fields: Fields) -> Any:
    if hasattr(data := fields["data"], "tocoo"):
        return _checked_sparse(data)
    array = real_array("data", data)
    shape = _shape(fields) or array.shape
    # MATLAB drops the last modes of an array if their length is 1.
    if shape != array.shape + (1,) * (len(shape) - array.ndim) or len(shape) > HIGHEST_ORDER:
        raise InputError(f"data has the shape {array.shape}, but size is {shape}.")
    return array.reshape(shape)


def _checked_sparse(matrix: Any) -> Any:
    """SciPy's readers trust the file's pointers, and so does the compiled code that would follow them."""
    try:
        if hasattr(matrix, "indptr"):
            matrix.check_format(full_check=True)
            if (np.diff(matrix.indptr) < 0).any():  # SciPy skips this if the last pointer is 0.
                raise ValueError("its pointers decrease")
    except ValueError as error:
        raise InputError(f"the sparse matrix is damaged ({error}).") from None
    return matrix


def _sparse(request: Request, fields: Fields, base: int | None) -> SparseTensor:
    # So Tensor Toolbox and pydata `sparse` say that unlisted cells are missing.
    if "incomplete" in str(fields.get("type")) or str(fields.get("fill_value")) == "nan":
        request = replace(request, unlisted=request.unlisted or "missing")
    with naming(request.path):
        header = Header(_shape(fields), base=base, place="the file", unit="row")
        subs, vals = (real_array(name, fields[name]) for name in ("subs", "vals"))
        entries = _entries(subs, vals, gaps=request.unlisted == "missing")
    return assemble(request, header, entries)


def _entries(subs: NDArray[Any], vals: NDArray[Any], *, gaps: bool) -> list[Entries]:
    if subs.size == vals.size == 0:
        return []
    if subs.ndim != 2 or vals.shape not in ((len(subs),), (len(subs), 1), (1, len(subs))):
        raise InputError(f"subs needs a row for each of vals, but their shapes are {subs.shape} and {vals.shape}.")
    if not 2 <= subs.shape[1] <= HIGHEST_ORDER:
        raise InputError(f"subs needs 2 to {HIGHEST_ORDER} columns, one for each mode, but has {subs.shape[1]}.")
    with np.errstate(invalid="ignore"):
        indices, values = subs.astype(np.int64), vals.ravel().astype(np.float64)
    if (bad := indices != subs).any():
        row, mode = np.argwhere(bad)[0]
        raise InputError(f"row {row + 1} of subs has {subs[row, mode]}, which is not a whole number, or is too large.")
    if (bad := np.isinf(values) if gaps else ~np.isfinite(values)).any():
        advice = f" {NAN_ADVICE}." if np.isnan(found := values[bad][0]) else ""
        raise InputError(f"row {bad.argmax() + 1} of vals is {found}, but values must be finite.{advice}")
    return [Entries(indices, values, range(1, len(values) + 1))]
