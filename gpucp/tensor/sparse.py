"""The sparse tensor, and conversion to it."""

import math
import sys
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpucp.base import InputError, hooks, interop, real_array, shape_text, warn
from gpucp.base.forks import require_polars
from gpucp.base.interop import is_on_gpu
from gpucp.base.labels import Labels, checked_labels, checked_mode_names
from gpucp.tensor.coordinates import checked_coordinates, checked_shape, sort_and_sum

Copy = TypeVar("Copy")

UNLISTED = ("zero", "missing")
NAN_ADVICE = "If only the listed cells were observed, and not this one, pass unlisted='missing' (--unlisted missing)"


class SparseTensor:
    """An immutable tensor in coordinate form: sorted, with duplicates summed and zeros dropped.

    `indices` is (nnz, order) and 0-based. Without a `shape`, each mode ends at its largest index. `labels`
    holds one sequence per mode (None for a mode without any), and `mode_names` one string per mode.

    Cells that aren't listed are zeros. With `unlisted="missing"` they are unknown, as among ratings or sensor readings.
    A fit then leaves them out. Listed zeros are kept, and a cell whose value is NaN is missing.

    >>> X = SparseTensor([[1, 0], [0, 2], [1, 0]], [1, 5, 2], labels=[["ann", "bob"], None])
    >>> X
    SparseTensor(shape=2 x 3, nnz=2)
    >>> X.indices.tolist(), X.values.tolist()
    ([[0, 2], [1, 0]], [5.0, 3.0])
    """

    _recipe: dict[str, Any] | None = None  # How it was made from a table of events, as plain JSON values.
    _unlisted = "zero"

    def __init__(
        self,
        indices: ArrayLike,
        values: ArrayLike,
        shape: Sequence[int] | None = None,
        *,
        labels: Iterable[Iterable[Any] | None] | None = None,
        mode_names: Iterable[str] | None = None,
        unlisted: str = "zero",
    ) -> None:
        self._unlisted = checked_unlisted(unlisted)
        cells, self._shape = checked_coordinates(indices, None if shape is None else checked_shape(shape))
        if len(self._shape) < 2:
            raise InputError(f"A tensor needs at least 2 modes, but this one has {len(self._shape)}.")
        numbers = np.array(real_array("values", values), np.float64)
        if numbers.shape != (len(cells),):
            raise InputError(
                f"values must have shape ({len(cells)},), one for each row of indices, not {numbers.shape}."
            )
        self._labels = checked_labels(labels, self._shape)
        self._mode_names = checked_mode_names(mode_names, len(self._shape))
        if repeats := self._take(cells, numbers):
            warn(repeats_warning(repeats))

    def _take(self, cells: NDArray[Any], numbers: NDArray[np.float64]) -> int:
        """Returns how many readings were added to an earlier one of the same cell. Counts are meant to be."""
        if self._unlisted == "missing" and (unknown := np.isnan(numbers)).any():
            cells, numbers = cells[~unknown], numbers[~unknown]
        given = len(numbers)
        cells, numbers = sort_and_sum(cells, numbers, self._shape)
        _refuse_non_finite(cells, numbers)
        if self._unlisted == "zero" and not numbers.all():
            cells, numbers = cells[numbers != 0], numbers[numbers != 0]
        self.__setstate__({"_indices": cells, "_values": numbers})
        return given - len(numbers) if self._unlisted == "missing" else 0

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def ndim(self) -> int:
        return len(self._shape)

    @property
    def nnz(self) -> int:
        return len(self._values)

    @property
    def indices(self) -> NDArray[np.signedinteger[Any]]:
        """Read-only, (nnz, order). 32-bit unless a mode is too long for that."""
        return self._indices.view()

    @property
    def values(self) -> NDArray[np.float64]:
        """Read-only, (nnz,)."""
        return self._values.view()

    @property
    def labels(self) -> Labels:
        return self._labels

    @property
    def mode_names(self) -> tuple[str, ...]:
        return self._mode_names

    @property
    def unlisted(self) -> str:
        """What the cells that aren't listed are: "zero" or "missing"."""
        return self._unlisted

    @property
    def _missing(self) -> int:
        return math.prod(self._shape) - self.nnz if self._unlisted == "missing" else 0

    def release(self) -> None:
        """Free the copies that back ends keep between fits. The next fit makes them again."""
        self._device_copies.clear()

    def to_pyttb(self) -> Any:
        """A copy as a `pyttb.sptensor`."""
        self._warn_if_missing("A pyttb sptensor")
        return interop.pyttb_sptensor(self._indices, self._values, self._shape)

    def to_pydata(self) -> Any:
        """A copy as a pydata `sparse.COO`."""
        self._warn_if_missing("This COO array")
        return interop.pydata_coo(self._indices, self._values, self._shape)

    def to_torch(self) -> Any:
        """A copy as a coalesced sparse COO tensor of PyTorch, in float64 on the CPU."""
        self._warn_if_missing("A PyTorch tensor")
        return interop.torch_coo(self._indices, self._values, self._shape)

    def _warn_if_missing(self, form: str, advice: str = "") -> None:
        if self._missing:
            warn(
                f"{form} doesn't say that unlisted cells are missing, so the {self._missing:,} such cells will pass "
                f"for zeros. The observed cells are all listed, zeros too.{advice}"
            )

    def _device_copy(self, owner: str, key: Hashable, build: Callable[[], Copy]) -> Copy:
        """The copy that `owner` made for `key`. Each owner keeps one, so that memory stays bounded."""
        held_key, held = self._device_copies.get(owner, (None, None))
        if held is None or held_key != key:
            del held
            self._device_copies.pop(owner, None)
            held = build()
            self._device_copies[owner] = key, held
        return cast(Copy, held)

    def _released_arrays(self) -> tuple[NDArray[Any], NDArray[np.float64]]:
        """Its own indices and values, to be written to. The tensor must not be used again."""
        self._indices.flags.writeable = self._values.flags.writeable = True
        return self._indices, self._values

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_device_copies"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._indices: NDArray[Any] = state["_indices"]
        self._values: NDArray[np.float64] = state["_values"]
        self._indices.flags.writeable = self._values.flags.writeable = False
        self._device_copies: dict[str, tuple[Hashable, Any]] = {}

    def __repr__(self) -> str:
        unlisted = ", unlisted='missing'" * (self._unlisted == "missing")
        return f"SparseTensor(shape={shape_text(self.shape)}, nnz={self.nnz}{unlisted})"

    def _repr_html_(self) -> str:
        return cast(str, hooks.tensor_html(self))


def checked_unlisted(unlisted: object) -> str:
    if not isinstance(unlisted, str) or unlisted not in UNLISTED:
        raise InputError(f"unlisted must be 'zero' or 'missing', not {unlisted!r}.")
    return unlisted


def repeats_warning(repeats: int, advice: str = "If they are readings or ratings, average them first.") -> str:
    found = "1 value is" if repeats == 1 else f"{repeats:,} values are"
    return f"{found} for a cell that has one already, and a cell's values are summed. {advice}"


def as_tensor(obj: Any) -> SparseTensor:
    """A `SparseTensor` from another library's array, dense or sparse.

    Those are nested lists, NumPy, CuPy, SciPy and cupyx sparse, pydata `sparse`, PyTorch in any layout, and pyttb's
    `sptensor` and `tensor`. A dense array with NaN or masked cells gives a tensor with `unlisted="missing"` that lists
    all its other cells, zeros too.

    >>> as_tensor([[0, 2], [1, 0]])
    SparseTensor(shape=2 x 2, nnz=2)
    """
    if isinstance(obj, SparseTensor):
        return obj
    if (entries := interop.sparse_entries(obj)) is not None:
        return SparseTensor(*entries, unlisted="missing" if interop.fills_with_nan(obj) else "zero")
    obj = _table_as_matrix(obj) if interop.is_table(obj) else interop.unwrapped(obj)
    if not isinstance(obj, list | tuple) and not hasattr(obj, "__array__") and not is_on_gpu(obj):
        raise InputError(
            f"Can't make a tensor from {type(obj).__name__}. Pass a SparseTensor, or a dense or sparse array of NumPy, "
            "CuPy, SciPy, pydata sparse, PyTorch or pyttb; read a file with read_tensor, and a table with from_events."
        )
    if np.ma.is_masked(obj):
        obj = np.where(obj.mask, np.nan, real_array("A dense tensor", obj.data))
    return from_dense(obj)


def from_dense(array: Any, unlisted: str = "zero") -> SparseTensor:
    """Its nonzeros. With "missing", or if it holds a NaN, all its cells but those."""
    dense: Any = array if is_on_gpu(array) else real_array("A dense tensor", array)
    check_dense_shape(dense.shape)
    # On a GPU the nonzeros are found where they are, and only they come to the host.
    with dense.device if is_on_gpu(dense) else nullcontext():
        xp = sys.modules["cupy"] if is_on_gpu(dense) else np
        values = real_array("A dense tensor", dense[listed := dense != 0])
        if unlisted == "missing" or (values != values).any():
            values, unlisted = dense[listed := dense == dense], "missing"
        return SparseTensor(xp.argwhere(listed), values, dense.shape, unlisted=unlisted)


def check_dense_shape(shape: tuple[int, ...]) -> None:
    if 0 in shape:
        raise InputError(f"The tensor is empty: its shape is {shape}.")
    if len(shape) < 2:
        raise InputError(f"A tensor needs at least 2 modes, but this one has {len(shape)}.")


def _table_as_matrix(table: Any) -> NDArray[Any]:
    advice = "If each row is an event, or an entry with its indices, make the tensor with gpucp.from_events."
    if interop.is_polars_frame(table):
        require_polars()
    try:
        matrix = real_array("A data frame that is taken as a matrix", table)
    except InputError as error:
        raise InputError(f"{error} {advice}") from None
    warn(f"This data frame is taken as a {shape_text(matrix.shape)} matrix. {advice} If not, pass it as a NumPy array.")
    return matrix


def adopted(indices: NDArray[Any], values: NDArray[np.float64], shape: tuple[int, ...], **names: Any) -> SparseTensor:
    """A tensor that takes these arrays for its own, to save a copy. The indices must lie within the shape."""
    tensor = SparseTensor([], [], shape, **names)
    tensor._take(np.ascontiguousarray(indices, tensor.indices.dtype), values)
    return tensor


def _refuse_non_finite(cells: NDArray[Any], values: NDArray[np.float64]) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        at = finite.argmin()
        kind = "NaN" if np.isnan(values[at]) else f"infinite ({values[at]})"
        advice = f" {NAN_ADVICE}." if kind == "NaN" else ""
        raise InputError(f"The value at {tuple(cells[at].tolist())} is {kind}, but values must be finite.{advice}")
