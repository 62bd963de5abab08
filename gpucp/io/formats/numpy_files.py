"""NumPy's `.npy`, and another program's `.npz`: arrays from `numpy.savez`, or a sparse array of SciPy or `sparse`."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.base import InputError
from gpucp.io.archive import DAMAGE, is_ours
from gpucp.io.formats.variables import Fields, from_variables, wanted
from gpucp.io.messages import damaged, naming, quoted, reporting_damage
from gpucp.io.request import Request
from gpucp.model import CPModel
from gpucp.tensor import SparseTensor

_DAMAGE = (*DAMAGE, OverflowError)
_SCIPY_FORMATS = ("csr", "csc", "bsr", "dia", "coo")
_INDEX_NAMES = ("subs", "indices", "coords", "coordinates", "idx", "inds")
_VALUE_NAMES = ("vals", "values", "data", "counts", "count")


def read_npy(request: Request, plain: Path) -> NDArray[Any]:
    request.check_kind("tensor")
    request.check_no_variable()
    path = request.path
    try:
        # Mapped, the zeros take no memory, and neither does a header that claims more than the file has.
        with np.errstate(over="ignore"):
            array = np.lib.format.open_memmap(plain, mode="r")
    except _DAMAGE as error:
        if "Python objects" in str(error):
            raise InputError(f"{path}: this array holds pickled Python objects, which are never loaded.") from None
        raise InputError(damaged(path, "NumPy", error)) from None
    if spare := plain.stat().st_size - array.offset - array.nbytes:
        raise InputError(f"{path}: {spare:,} bytes follow the array of shape {array.shape} that the header declares.")
    return array


def read_npz(request: Request, plain: Path) -> SparseTensor | CPModel | NDArray[Any]:
    with reporting_damage(request.path, "NumPy", _DAMAGE), np.load(plain, allow_pickle=False) as archive:
        variables = _variables(request, archive, plain)
    if request.variable is None:
        with naming(request.path):
            variables = _with_subs_and_vals(variables)
    return from_variables(request, variables, base=0)


def _variables(request: Request, archive: Any, plain: Path) -> Fields:
    path = request.path
    if not all(name.endswith(".npy") for name in archive.zip.namelist()):
        raise InputError(f"{path}: this is a workbook or another document. 'gpucp build' reads tables of events.")
    if is_ours(archive):
        raise InputError(f"{path}: gpucp's own .npz can't be read from a pipe. Name the file itself.")
    if {"format", "shape", "data"} <= set(archive) and archive["format"].astype(str).item() in _SCIPY_FORMATS:
        import scipy.sparse  # It is slow to import.

        request.check_no_variable()
        return {"matrix": scipy.sparse.load_npz(plain)}
    variables = {name: _array(archive, name) for name in wanted(request, list(archive))}
    if variables and all(value is None for value in variables.values()):
        name = quoted(next(iter(variables)))
        raise InputError(f"{path}: {name} holds pickled Python objects, which are never loaded.")
    return variables


def _array(archive: Any, name: str) -> Any:
    """None for pickled objects, such as labels that were saved beside the tensor."""
    try:
        return archive[name]
    except ValueError as error:
        if "allow_pickle" in str(error):
            return None
        raise


def _with_subs_and_vals(variables: Fields) -> Fields:
    """The usual names of a list of entries become MATLAB's, with a row of indices for each value."""
    arrays = {name.lower(): value for name, value in variables.items() if isinstance(value, np.ndarray)}
    if (values := next((arrays[name] for name in _VALUE_NAMES if name in arrays), None)) is None:
        return variables
    if {"row", "col"} <= arrays.keys() and arrays["row"].shape == arrays["col"].shape == values.shape == (values.size,):
        arrays["subs"] = np.column_stack([arrays["row"], arrays["col"]])
    name = next((name for name in _INDEX_NAMES if name in arrays and arrays[name].ndim == 2), None)
    if name is None or values.size not in values.shape:
        return variables
    if np.any(fill := arrays.get("fill_value", 0)) and np.all(fill == fill):
        raise InputError(f"this sparse array has the fill value {fill}, but it must be zero or NaN.")
    indices, by_column = arrays[name], "fill_value" in arrays  # As pydata `sparse` keeps them.
    if indices.shape == (values.size,) * 2 and name != "subs" and not by_column:
        raise InputError(
            f"{quoted(name)} is square, so an entry could be a row or a column of it. Save it as subs, with a row for "
            "each entry."
        )
    return arrays | {"subs": indices.T if by_column or len(indices) != values.size else indices, "vals": values}
