"""For commands that take a tensor or a model."""

from collections.abc import Sequence

from gpucp.io.archive import archive_kind
from gpucp.io.foreign import read_foreign
from gpucp.io.model_files import load_model
from gpucp.io.paths import PathLike
from gpucp.io.request import checked_request
from gpucp.io.tensor_files import read_tensor
from gpucp.model import CPModel
from gpucp.tensor import SparseTensor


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
