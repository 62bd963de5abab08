"""What a caller asks of a file, held against what the file says of itself."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from gpucp.coordinates import checked_shape
from gpucp.errors import InputError
from gpucp.io.messages import wrong_kind
from gpucp.io.paths import PathLike, as_path
from gpucp.processes import Processes


@dataclass(frozen=True)
class Request:
    path: Path
    kind: str | None  # "tensor", "model", or None for either.
    index_base: int | None = None
    shape: tuple[int, ...] | None = None
    processes: Processes = field(default_factory=Processes)  # Each is to get its own share of a list of entries.

    def check_kind(self, found: str) -> None:
        if self.kind not in (None, found):
            raise InputError(wrong_kind(self.path, found))

    def check_shape(self, own: tuple[int, ...]) -> None:
        if self.shape not in (None, own):
            raise InputError(f"{self.path}: this file has its own shape, {own}, but {self.shape} was given.")


def checked_request(path: PathLike, kind: str | None, index_base: int | None, shape: Sequence[int] | None) -> Request:
    file = as_path(path)
    if index_base not in (None, 0, 1):
        raise InputError(f"index_base must be 0, 1 or None, not {index_base!r}.")
    base = None if index_base is None else int(index_base)
    return Request(file, kind, base, None if shape is None else checked_shape(shape))
