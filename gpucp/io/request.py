"""What a caller asks of a file, held against what the file says of itself."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from gpucp.base import InputError
from gpucp.io.messages import wrong_kind
from gpucp.io.paths import PathLike, as_path
from gpucp.parallel import Processes
from gpucp.tensor.coordinates import checked_shape
from gpucp.tensor.sparse import checked_unlisted


@dataclass(frozen=True)
class Request:
    path: Path
    kind: str | None  # "tensor", "model", or None for either.
    index_base: int | None = None
    shape: tuple[int, ...] | None = None
    processes: Processes = field(default_factory=Processes)  # Each is to get its own share of a list of entries.
    variable: str | None = None
    unlisted: str | None = None  # None is what the file says, or else "zero".
    keeps_array: bool = False  # A dense array is to be given back as it is.

    def check_kind(self, found: str) -> None:
        if self.kind not in (None, found):
            raise InputError(wrong_kind(self.path, found))

    def check_shape(self, own: tuple[int, ...]) -> None:
        if self.shape not in (None, own):
            raise InputError(f"{self.path}: this file has its own shape, {own}, but {self.shape} was given.")

    def check_no_variable(self) -> None:
        if self.variable is not None:
            raise InputError(
                f"{self.path}: variable (--variable) chooses among the arrays of a .mat file or of numpy.savez, but "
                "this file is neither."
            )


def checked_request(
    path: PathLike,
    kind: str | None,
    index_base: int | None = None,
    shape: Sequence[int] | None = None,
    variable: str | None = None,
    unlisted: str | None = None,
) -> Request:
    file = as_path(path)
    if index_base not in (None, 0, 1):
        raise InputError(f"index_base must be 0, 1 or None, not {index_base!r}.")
    if not isinstance(variable, str | None):
        raise InputError(f"variable must be a name, not {variable!r}.")
    base = None if index_base is None else int(index_base)
    unlisted = None if unlisted is None else checked_unlisted(unlisted)
    lengths = None if shape is None else checked_shape(shape)
    return Request(file, kind, base, lengths, variable=variable, unlisted=unlisted)
