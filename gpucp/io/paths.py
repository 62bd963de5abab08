"""Opening files with errors that name them, and writing them whole or not at all."""

import os
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from io import BufferedReader
from pathlib import Path
from typing import BinaryIO

from gpucp.base import InputError
from gpucp.io.drafts import Draft, remove_abandoned

PathLike = str | os.PathLike[str]

_PACKED_SUFFIX = re.compile(r"\.(gz|bz2|xz|zst|zip)$")


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        found = path if isinstance(path, str) else type(path).__name__
        raise InputError(f"Expected the path of a file, not {found!r}.")
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path.expanduser raises for a name like "~draft".)


def format_suffix(path: PathLike) -> str:
    """In lower case, and before that of any compression: ".tns" for `a.tns`, `A.TNS.GZ` and `a.tns.xz`."""
    _, dot, suffix = _PACKED_SUFFIX.sub("", as_path(path).name.lower()).rpartition(".")
    return dot + suffix if dot else ""


@contextmanager
def reading(path: Path) -> Iterator[BufferedReader]:
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path}: can't be read: {error.strerror or error}.") from None


@contextmanager
def writing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete and on disk."""
    with _draft(path) as draft:
        yield draft.file
        draft.publish()


def check_writable(path: PathLike) -> None:
    """Fail now as `writing` would later, and leave nothing behind."""
    with _draft(path):
        pass


def remove_drafts(path: PathLike) -> None:
    """What writers of `path` left behind when they were killed."""
    remove_abandoned(Path(os.path.realpath(as_path(path))))


@contextmanager
def _draft(given: PathLike) -> Iterator[Draft]:
    """The target is what a symbolic link points to, so the link survives."""
    path = as_path(given)
    try:
        target = Path(os.path.realpath(path))
        if fault := _fault(target, os.fspath(given)):
            raise InputError(f"{path}: can't be written: {fault}.")
        with closing(Draft(target)) as draft:
            yield draft
    except OSError as error:
        raise InputError(f"{path}: can't be written: {error.strerror or error}.") from None


def _fault(target: Path, spelled: str) -> str | None:
    if target.is_dir() or spelled.endswith(("/", os.sep)):
        return "it names a directory"
    if not target.parent.is_dir():
        return f"there is no directory {target.parent}"
    try:
        target.stat()
    except FileNotFoundError:
        return None
    if not target.is_file():
        return "it is not a regular file"
    return None if os.access(target, os.W_OK) else "it is read-only"
