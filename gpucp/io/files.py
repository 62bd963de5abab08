"""Reading and writing tensors and models: choosing the format, and what our own `.npz` holds."""

from collections.abc import Sequence
from dataclasses import astuple, fields, replace
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from gpucp.base import InputError, real_array
from gpucp.base.labels import labels_from_json, labels_to_json
from gpucp.io.archive import Arrays, archive_kind, is_bare_model, read_archive, write_archive
from gpucp.io.formats.assembly import check_array
from gpucp.io.formats.detection import Content, read_foreign
from gpucp.io.formats.partition import check_shared, own_columns
from gpucp.io.messages import naming
from gpucp.io.paths import PathLike, as_path, format_suffix
from gpucp.io.request import Request, checked_request
from gpucp.model import CPModel, FitRecord, Record
from gpucp.parallel import joined
from gpucp.tensor import SparseTensor, as_tensor
from gpucp.tensor.coordinates import smallest_shape
from gpucp.tensor.sparse import adopted


def read_tensor(
    path: PathLike,
    *,
    index_base: int | None = None,
    shape: Sequence[int] | None = None,
    variable: str | None = None,
    unlisted: str | None = None,
    comm: Any = None,
) -> SparseTensor:
    """Read a tensor. The content decides the format, not the name.

    The formats are our labelled `.npz`, NumPy's `.npy` and `.npz`, SciPy's sparse `.npz`, MATLAB's `.mat`, and text:
    FROSTT (also as CSV), Tensor Toolbox (`sptensor`, `tensor`, `matrix`) and Matrix Market. Each may be packed with
    gzip, bzip2, xz, zstd or zip. `variable` chooses among several arrays in a `.mat` or an `.npz`.

    The file counts its indices from `index_base`. None means what the file declares, else 1, unless an index 0
    occurs: then the whole file is taken as 0-based, with a warning. Without a `shape`, given here or in the file, each
    mode ends at its largest index. Where a file has index numbers and no labels, those numbers become the labels.
    If `shape` has a length for every field of a line, the lines have no values, and each stands for a 1.

    With `unlisted="missing"`, the cells that the file doesn't list are unknown. Listed zeros are then kept, and a cell
    whose value is NaN or empty is missing too. None means what the file says, else "zero". A dense file lists every
    cell, and its NaN are always missing.

    With `comm`, an mpi4py communicator, each of its processes gets a share of the entries, with the whole's shape and
    labels: the part that `decompose` takes.
    """
    with joined(comm) as processes:
        request = checked_request(path, "tensor", index_base, shape, variable, unlisted)
        if processes.count > 1:
            check_shared(replace(request, processes=processes))
        tensor = cast(SparseTensor, _read(replace(request, processes=processes)))
        processes.gather(None)  # A Ctrl-C takes effect at an exchange.
        return tensor


def _read(request: Request) -> Content:
    if archive_kind(request.path) is None:
        return read_foreign(request)
    request.check_no_variable()
    tensor = read_archive(request.path, "tensor", partial(_tensor_from_archive, request))
    request.check_shape(tensor.shape)
    return tensor


def read_array_or_tensor(path: PathLike, **options: Any) -> SparseTensor | NDArray[Any]:
    """As `read_tensor`, but a dense file gives its array, and a plain `.npy` a read-only map of it."""
    request = checked_request(path, "tensor", **options)
    content = _read(replace(request, keeps_array=True))
    if isinstance(content, np.ndarray):
        check_array(request, content)
    return cast("SparseTensor | NDArray[Any]", content)


def read_mask(path: PathLike, shape: tuple[int, ...], **options: Any) -> SparseTensor | NDArray[np.bool_]:
    """True at the file's nonzeros. A list of entries has the tensor's `shape`; an array need only broadcast to it."""
    request = replace(checked_request(path, "tensor", shape=shape, **options), keeps_array=True)
    if isinstance(content := _read(request), SparseTensor):
        return adopted(content.indices, (content.values != 0).astype(np.float64), shape)
    with naming(request.path):
        array = real_array("A mask", content)
        if (array != array).any():
            raise InputError("a mask can't hold NaN. It must be 0 where a cell is missing, and nonzero elsewhere.")
    return np.asarray(array != 0)


def write_tensor(X: Any, path: PathLike, *, index_base: int = 1) -> None:
    """Write `.npz`, which keeps labels and mode names, or text, which can't: FROSTT `.tns` or Toolbox `.sptensor`.

    The suffix decides, and a further `.gz`, `.bz2`, `.xz`, `.zst` or `.zip` compresses text. Text counts its indices
    from `index_base`. Only `.npz` can say that unlisted cells are missing. The file is written whole or not at all.
    """
    if index_base not in (0, 1):
        raise InputError(f"index_base must be 0 or 1, not {index_base!r}.")
    tensor, suffix = as_tensor(X), format_suffix(path)
    if as_path(path).name.lower().endswith(".npz"):
        _write_npz(tensor, path)
    elif suffix in (".tns", ".sptensor"):
        from gpucp.io.formats.text_writers import write_frostt, write_sptensor  # Polars is slow to import.

        (write_frostt if suffix == ".tns" else write_sptensor)(tensor, path, int(index_base))
        shape = f" and the shape {tensor.shape}" * (suffix == ".tns" and smallest_shape(tensor.indices) != tensor.shape)
        advice = f" Read it with unlisted='missing' (--unlisted missing){shape}, or write .npz."
        tensor._warn_if_missing(f"{path}: this format", advice)
    else:
        raise InputError(
            f"{path}: the name must end in .npz, .tns, .tns.gz, .sptensor or .sptensor.gz, to say which format to "
            "write."
        )


def _write_npz(tensor: SparseTensor, path: PathLike) -> None:
    labels = labels_to_json(tensor.labels)
    header: dict[str, Any]
    header = {"shape": tensor.shape, "mode_names": tensor.mode_names, "labels": labels, "recipe": tensor._recipe}
    if tensor.unlisted == "missing":
        header["unlisted"] = tensor.unlisted
    # Column by column, sorted indices compress far better.
    write_archive(path, "tensor", header, {"indices": tensor.indices.T.copy(), "values": tensor.values}, compress=True)


def _tensor_from_archive(request: Request, header: dict[str, Any], arrays: Arrays) -> SparseTensor:
    names = {"labels": labels_from_json(header["labels"]), "mode_names": header["mode_names"]}
    processes, unlisted = request.processes, request.unlisted or header.get("unlisted", "zero")
    indices, values = (
        own_columns(arrays, name, processes) if processes.count > 1 else arrays[name] for name in ("indices", "values")
    )
    tensor = SparseTensor(indices.T, values, header["shape"], **names, unlisted=unlisted)
    tensor._recipe = header.get("recipe")
    if isinstance(tensor._recipe, dict) and unlisted != header.get("unlisted", "zero"):  # Its models are to know.
        tensor._recipe |= {"unlisted": unlisted, "version": max(2, tensor._recipe["version"])}
    return tensor


def save_model(model: CPModel, path: PathLike) -> None:
    sound = model._checked_copy()  # What couldn't be loaded again must not replace a good file.
    header = {
        "loss": sound.loss,
        **vars(sound._record),
        "mode_names": sound.mode_names,
        "labels": labels_to_json(sound.labels),
        "history": [astuple(record) for record in sound.history],
    }
    factors = {f"factor{mode}": factor for mode, factor in enumerate(sound.factors)}
    write_archive(path, "model", header, {"weights": sound.weights, **factors}, compress=False)


def load_model(path: PathLike, *, variable: str | None = None) -> CPModel:
    """Read a model. The content decides the format, not the name.

    Our `.npz` has the labels, loss, method and history. Tensor Toolbox `ktensor` text, a `ktensor` in a MATLAB file
    and an `.npz` of just `weights`, `factor0`, `factor1` and so on have only the numbers. `variable` chooses among
    several models in a MATLAB file.
    """
    request = checked_request(path, "model", variable=variable)
    if archive_kind(request.path) is None:
        return cast(CPModel, read_foreign(request))
    request.check_no_variable()
    return read_archive(request.path, "model", _model_from_archive)


def _model_from_archive(header: dict[str, Any], arrays: Arrays) -> CPModel:
    if is_bare_model(arrays):
        return CPModel(arrays["weights"], [arrays[f"factor{mode}"] for mode in range(len(arrays) - 1)])
    model = CPModel(
        arrays["weights"],
        [arrays[f"factor{mode}"] for mode in range(len(header["mode_names"]))],
        loss=header["loss"],
        labels=labels_from_json(header["labels"]),
        mode_names=header["mode_names"],
    )
    known = {field.name: header[field.name] for field in fields(FitRecord) if field.name in header}
    known["history"] = tuple(Record(*own) for own in header["history"])
    return model._with_record(FitRecord(**known))


def read_tensor_or_model(path: PathLike, **options: Any) -> SparseTensor | CPModel:
    """Whichever the file holds. Another program's file is read only once, so it may come from a pipe."""
    request = checked_request(path, None, **options)
    if archive_kind(request.path) == "model":
        return load_model(path, variable=request.variable)
    return cast(SparseTensor | CPModel, _read(request))
