"""The commands' output files: what they may replace, and where they go if their own place fails at the end."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from gpucp.base import InputError
from gpucp.io.file_kinds import file_kind
from gpucp.io.paths import PathLike, as_path, check_writable, format_suffix

_SUFFIXES = {
    "NumPy array": (".npy",),
    "tensor": (".npz", ".tns", ".sptensor"),
    "model": (".npz", ".ktensor", ".ktns"),
    "page": (".html", ".htm"),
    "picture": (".png", ".svg", ".pdf"),
    "table of factors": (".csv",),
    "table of findings": (".csv",),
}
_LONGEST_NAME = 50  # In characters, which leaves room for a prefix however many bytes each takes.


def check_output(output: PathLike, kind: str, inputs: Mapping[PathLike, str]) -> None:
    """Before the work. `inputs` says what each is, in words that follow "would overwrite".

    An output may replace a file that is empty or of its own kind, or one that can't be told and is named like its kind.
    """
    check_writable(output)
    if not (path := as_path(output)).exists():
        return
    for given, role in inputs.items():
        if is_same_file(path, given):
            raise InputError(f"{path}: the {kind} would overwrite {role}. Choose another name.")
    found = file_kind(path)
    if path.stat().st_size and found != kind and (found or format_suffix(path) not in _SUFFIXES[kind]):
        raise InputError(
            f"{path}: the {kind} would overwrite a {found or 'file of another kind'}. Choose another name, or remove "
            "that file first."
        )


def made_from(patterns: Iterable[str]) -> dict[PathLike, str]:
    """The `inputs` of `check_output`, for files that may be named by patterns."""
    from gpucp.io.events.sources import matching_paths  # Polars is slow to import.

    return {path: "a file that it is made from" for pattern in patterns for path in matching_paths(pattern)}


def is_same_file(one: PathLike, other: PathLike) -> bool:
    with suppress(OSError):
        return as_path(one).samefile(as_path(other))
    return False


@contextmanager
def saving(output: PathLike | None, kind: str, write: Callable[[PathLike], object]) -> Iterator[str | None]:
    """Save the result of long work, if need be in another folder. The block prints it, and gets the file's name.

    The name is None if nothing was saved. A failure is raised only after the block, and says where the result is.
    """
    if output is None:
        yield None
        return
    try:
        write(output)
    except InputError as error:
        fault, place = str(error), _saved_elsewhere(as_path(output).name, write)
    else:
        yield os.fspath(output)
        return
    try:
        yield place
    except InputError as other:  # A full disk may hold standard output too.
        fault = f"{other} {fault}"
    except BrokenPipeError:
        pass
    where = f"The {kind} is saved as {place} instead." if place else f"No other folder could take the {kind}."
    raise InputError(f"{fault} {where}")


def _saved_elsewhere(name: str, write: Callable[[PathLike], object]) -> str | None:
    """Under a new name, so that nothing is replaced. A cluster may clear its temporary folder when the job ends."""
    for folder in (Path.cwd, Path.home, tempfile.gettempdir):
        with suppress(OSError, RuntimeError):
            number, place = tempfile.mkstemp(f"-{name[-_LONGEST_NAME:]}", "gpucp-", folder())
            os.close(number)
            try:
                write(place)
            except InputError:
                Path(place).unlink()
            else:
                return place
    return None
