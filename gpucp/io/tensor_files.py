"""Tensor files: choosing the format, and our own."""

from collections.abc import Sequence
from typing import Any

from gpucp.coordinates import checked_shape
from gpucp.errors import InputError
from gpucp.io.archive import Arrays, archive_kind, read_archive, write_archive
from gpucp.io.paths import PathLike, as_path
from gpucp.labels import labels_from_json, labels_to_json
from gpucp.tensor import SparseTensor, as_tensor


def read_tensor(path: PathLike, *, index_base: int | None = None, shape: Sequence[int] | None = None) -> SparseTensor:
    """Read FROSTT text (`.tns`, gzipped or not) or our labelled `.npz`. The content decides, not the name.

    Text counts its indices from `index_base`. None means 1, unless an index 0 occurs: then the whole file is
    taken as 0-based, with a warning. Without a `shape`, each mode ends at its largest index. A text file's own
    index numbers become the labels.
    """
    file = as_path(path)
    if index_base not in (None, 0, 1):
        raise InputError(f"index_base must be 0, 1 or None, not {index_base!r}.")
    lengths = None if shape is None else checked_shape(shape)
    if archive_kind(file) is None:
        from gpucp.io.frostt import read_frostt  # Polars is slow to import.

        return read_frostt(file, None if index_base is None else int(index_base), lengths)
    tensor = read_archive(file, "tensor", _build)
    if lengths not in (None, tensor.shape):
        raise InputError(f"{file}: this file has its own shape, {tensor.shape}, but {lengths} was given.")
    return tensor


def write_tensor(X: Any, path: PathLike) -> None:
    """Write `.npz`, which keeps labels and mode names, or 1-based FROSTT `.tns` or `.tns.gz`, which can't.

    The suffix decides. The file is written whole or not at all.
    """
    tensor, name = as_tensor(X), as_path(path).name.lower()
    if name.endswith(".npz"):
        header: dict[str, Any]
        header = {"shape": tensor.shape, "mode_names": tensor.mode_names, "labels": labels_to_json(tensor.labels)}
        header |= {"recipe": tensor._recipe}
        # Column by column, sorted indices compress far better.
        write_archive(
            path, "tensor", header, {"indices": tensor.indices.T.copy(), "values": tensor.values}, compress=True
        )
    elif name.endswith((".tns", ".tns.gz")):
        from gpucp.io.frostt import write_frostt

        write_frostt(tensor, path, compress=name.endswith(".gz"))
    else:
        raise InputError(f"{path}: the name must end in .npz, .tns or .tns.gz, to say which format to write.")


def _build(header: dict[str, Any], arrays: Arrays) -> SparseTensor:
    labels = labels_from_json(header["labels"])
    tensor = SparseTensor(
        arrays["indices"].T, arrays["values"], header["shape"], labels=labels, mode_names=header["mode_names"]
    )
    tensor._recipe = header.get("recipe")
    return tensor
