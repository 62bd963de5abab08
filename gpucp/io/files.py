"""Reading and writing tensors and models: choosing the format, and what our own `.npz` holds."""

from collections.abc import Sequence
from dataclasses import astuple, fields, replace
from functools import partial
from typing import Any, cast

from gpucp.base import InputError
from gpucp.base.labels import labels_from_json, labels_to_json
from gpucp.io.archive import Arrays, archive_kind, is_bare_model, read_archive, write_archive
from gpucp.io.formats.detection import read_foreign
from gpucp.io.formats.partition import check_shared, own_columns
from gpucp.io.paths import PathLike, as_path, format_suffix
from gpucp.io.request import checked_request
from gpucp.model import CPModel, FitRecord, Record
from gpucp.parallel import Processes, joined
from gpucp.tensor import SparseTensor, as_tensor


def read_tensor(
    path: PathLike,
    *,
    index_base: int | None = None,
    shape: Sequence[int] | None = None,
    variable: str | None = None,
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

    With `comm`, an mpi4py communicator, each of its processes gets a share of the entries, with the whole's shape and
    labels: the part that `decompose` takes.
    """
    with joined(comm) as processes:
        request = replace(checked_request(path, "tensor", index_base, shape, variable), processes=processes)
        if processes.count > 1:
            check_shared(request)
        if archive_kind(request.path) is None:
            tensor = cast(SparseTensor, read_foreign(request))
        else:
            request.check_no_variable()
            tensor = read_archive(request.path, "tensor", partial(_tensor_from_archive, processes))
            request.check_shape(tensor.shape)
        processes.gather(None)  # A Ctrl-C takes effect at an exchange.
        return tensor


def write_tensor(X: Any, path: PathLike, *, index_base: int = 1) -> None:
    """Write `.npz`, which keeps labels and mode names, or text, which can't: FROSTT `.tns` or Toolbox `.sptensor`.

    The suffix decides, and a further `.gz`, `.bz2`, `.xz`, `.zst` or `.zip` compresses text. Text counts its indices
    from `index_base`. The file is written whole or not at all.
    """
    if index_base not in (0, 1):
        raise InputError(f"index_base must be 0 or 1, not {index_base!r}.")
    tensor, suffix = as_tensor(X), format_suffix(path)
    if as_path(path).name.lower().endswith(".npz"):
        _write_npz(tensor, path)
    elif suffix in (".tns", ".sptensor"):
        from gpucp.io.formats.text_writers import write_frostt, write_sptensor  # Polars is slow to import.

        (write_frostt if suffix == ".tns" else write_sptensor)(tensor, path, int(index_base))
    else:
        raise InputError(
            f"{path}: the name must end in .npz, .tns, .tns.gz, .sptensor or .sptensor.gz, to say which format to "
            "write."
        )


def _write_npz(tensor: SparseTensor, path: PathLike) -> None:
    labels = labels_to_json(tensor.labels)
    header = {"shape": tensor.shape, "mode_names": tensor.mode_names, "labels": labels, "recipe": tensor._recipe}
    # Column by column, sorted indices compress far better.
    write_archive(path, "tensor", header, {"indices": tensor.indices.T.copy(), "values": tensor.values}, compress=True)


def _tensor_from_archive(processes: Processes, header: dict[str, Any], arrays: Arrays) -> SparseTensor:
    labels = labels_from_json(header["labels"])
    indices, values = (
        own_columns(arrays, name, processes) if processes.count > 1 else arrays[name] for name in ("indices", "values")
    )
    tensor = SparseTensor(indices.T, values, header["shape"], labels=labels, mode_names=header["mode_names"])
    tensor._recipe = header.get("recipe")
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
    request = checked_request(path, "model", None, None, variable)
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


def read_tensor_or_model(
    path: PathLike, *, index_base: int | None = None, shape: Sequence[int] | None = None, variable: str | None = None
) -> SparseTensor | CPModel:
    """Whichever the file holds. Another program's file is read only once, so it may come from a pipe."""
    request = checked_request(path, None, index_base, shape, variable)
    if (kind := archive_kind(request.path)) is None:
        return read_foreign(request)
    if kind == "model":
        return load_model(path, variable=variable)
    return read_tensor(path, index_base=index_base, shape=shape, variable=variable)
