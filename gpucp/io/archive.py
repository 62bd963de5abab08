"""Our `.npz` files: plain arrays and a JSON header, with a kind and a format version. Nothing is pickled."""

import json
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any, BinaryIO, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpucp.base import InputError
from gpucp.base.labels import holds_periods
from gpucp.io.compression import unpacked
from gpucp.io.messages import damaged, wrong_kind
from gpucp.io.paths import PathLike, reading, writing

Content = TypeVar("Content")
Arrays = Mapping[str, NDArray[Any]]

# The newest. Version 2 adds evenly spaced times as labels, and version 3 tensors whose unlisted cells are missing.
VERSIONS = {"tensor": 3, "model": 2, "checkpoint": 1}
# What zipfile, NumPy's reader and our own checks raise on bytes that aren't what they should be.
DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError, TokenError,
    AttributeError, LookupError, TypeError, ValueError,
)  # fmt: skip


def write_archive(path: PathLike, kind: str, header: dict[str, Any], arrays: Arrays, *, compress: bool) -> None:
    members: dict[str, Any] = {
        "format": np.array(f"gpucp-{kind}"),
        "format_version": np.array(_oldest_version(kind, header)),
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        **arrays,
    }
    with writing(path) as file:
        (np.savez_compressed if compress else np.savez)(file, **members)


def _oldest_version(kind: str, header: dict[str, Any]) -> int:
    """A file is written in the first version that can hold it, so that an older gpucp opens all that it can read."""
    if kind == "checkpoint":
        return VERSIONS[kind]
    return 3 if "unlisted" in header else 2 if holds_periods(header["labels"]) else 1


def is_bare_model(archive: Arrays) -> bool:
    """Just `weights`, `factor0`, `factor1` and so on, as any program can write them with `numpy.savez`."""
    return len(archive) > 2 and set(archive) == {"weights", *(f"factor{mode}" for mode in range(len(archive) - 1))}


def is_ours(archive: Arrays) -> bool:
    """Any two of the three members that all our files have, so that damage to a name doesn't disguise one."""
    return is_bare_model(archive) or len({"format", "format_version", "header"} & set(archive)) > 1


def archive_kind(path: Path) -> str | None:
    """What one of our files holds, or None for any other."""
    if not path.is_file():  # A look into a pipe would use up its first bytes.
        return None
    with reading(path) as file, unpacked(file, str(path)) as content:
        if not content.peek().startswith(b"PK\x03\x04"):
            return None
        return _using(content, path, ".npz", lambda archive: _kind(path, archive) if is_ours(archive) else None)


def read_archive(path: Path, kind: str, build: Callable[[dict[str, Any], Arrays], Content]) -> Content:
    def unpack(archive: Arrays) -> Content:
        if (found := _kind(path, archive)) != kind:
            raise _Refusal(wrong_kind(path, found))
        if is_bare_model(archive):
            return build({}, archive)
        if (version := int(archive["format_version"])) > VERSIONS[kind]:
            raise _Refusal(
                f"{path}: this {kind} file has format version {version}, newer than the version {VERSIONS[kind]} "
                "that this gpucp reads. Upgrade gpucp."
            )
        if version < 1:
            raise ValueError(f"there is no format version {version}")
        return build(json.loads(archive["header"].tobytes()), archive)

    with reading(path) as file, unpacked(file, str(path)) as content:
        return _using(content, path, kind, unpack)


class _Refusal(Exception):
    """The file is sound, but not one that can be read here."""


def _kind(path: Path, archive: Arrays) -> str:
    kind = "model" if is_bare_model(archive) else str(archive.get("format", "")).removeprefix("gpucp-")
    if kind not in VERSIONS:
        raise _Refusal(
            f"{path}: this is not a tensor or model file that gpucp wrote, nor a checkpoint, or it is damaged."
        )
    return kind


def _using(file: BinaryIO, path: Path, kind: str, use: Callable[[Arrays], Content]) -> Content:
    try:
        with np.load(file, allow_pickle=False) as archive:
            return use(archive)
    except _Refusal as refusal:
        raise InputError(str(refusal)) from None
    except DAMAGE as error:
        raise InputError(damaged(path, kind, error)) from None
