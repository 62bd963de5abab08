"""The variables of a MATLAB file of version 7.3, which is HDF5 with each array's axes in reverse.

An attribute names each node's class. A struct, an object of Tensor Toolbox and a sparse matrix are groups, and a cell
array holds references to nodes under `#refs#`.
"""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from gpucp.io.formats.variables import Fields, wanted
from gpucp.io.request import Request

_NUMERIC = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


def hdf5_variables(request: Request, plain: Path) -> Fields:
    with h5py.File(plain, "r", locking=False) as file:  # Many network file systems have no locks.
        return {name: _value(file[name]) for name in wanted(request, _members(file))}


def _members(group: Any) -> list[str]:
    """MATLAB makes no links, and one could lead to another file."""
    return [name for name in group if name[0] != "#" and isinstance(group.get(name, getlink=True), h5py.HardLink)]


def _value(node: Any) -> Any:
    """None for what holds no numbers of ours, such as a table or a function."""
    kind = node.attrs.get("MATLAB_class", "")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if isinstance(node, h5py.Group):
        if "MATLAB_sparse" in node.attrs:
            return _sparse(node)
        return None if kind == "function_handle" else {name: _value(node[name]) for name in _members(node)}
    if node.external or node.is_virtual:
        raise ValueError("an array's numbers are in another file")
    if node.attrs.get("MATLAB_empty"):  # Its content is then its shape.
        return np.empty((0, 0))
    if kind == "char":
        return "".join(map(chr, node[()].T.ravel().tolist()))
    if kind == "cell":
        return _cells(node)
    return _numbers(node).T if kind in _NUMERIC else None


def _numbers(node: Any) -> Any:
    array = np.asarray(node[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _cells(node: Any) -> Any:
    return np.fromiter((_value(node.file[reference]) for reference in node[()].T.ravel()), object)


def _sparse(group: Any) -> Any:
    """Compressed columns. A matrix of zeros has only its pointers."""
    pointers = _numbers(group["jc"]).ravel().astype(np.int64)
    values, rows = (_numbers(group[name]).ravel() if name in group else np.empty(0) for name in ("data", "ir"))
    shape = int(group.attrs["MATLAB_sparse"]), len(pointers) - 1
    return scipy.sparse.csc_array((values, rows.astype(np.int64), pointers), shape)
