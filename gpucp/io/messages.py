"""Wording that messages share: quoted text, counted nouns, and what is wrong with a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpucp.base import InputError


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(count: float, singular: str, plural: str | None = None) -> str:
    noun = singular if count == 1 else plural or singular + "s"
    return f"{count:,.0f} {noun}" if isinstance(count, float) else f"{count:,} {noun}"


def wrong_kind(path: Path, found: str) -> str:
    if found == "checkpoint":
        return f"{path}: this file is a checkpoint. For its best model so far, repeat its fit with max_time=0."
    other, reader = ("model", "read_tensor") if found == "tensor" else ("tensor", "load_model")
    return f"{path}: this file holds a {found}, not a {other}. Read it with {reader}."


def damaged(path: Path, kind: str, error: Exception) -> str:
    return f"{path}: this {kind} file is damaged or cut off ({str(error).rstrip('.')})."


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the complaints of code that knows only arrays."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@contextmanager
def reporting_damage(path: Path, kind: str, errors: tuple[type[Exception], ...]) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise InputError(damaged(path, kind, error)) from None
