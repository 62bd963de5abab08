"""The CP model: a weighted sum of outer products."""

import copy
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpucp.base import InputError, OutOfMemory, hooks, interop, limits, real_array, shape_text, size_text, whole_number
from gpucp.base.labels import checked_labels, checked_mode_names
from gpucp.losses import Custom, Loss, as_loss
from gpucp.model.description import describe_components
from gpucp.model.record import FitRecord, Record
from gpucp.tensor.coordinates import checked_coordinates
from gpucp.tensor.dense import slabs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHUNK_ENTRIES = 2**16
_SLAB_CELLS = 2**20


class CPModel:
    """M[i, j, ...] = Σ_r weights[r] · factors[0][i, r] · factors[1][j, r] · ...

    The arrays are float64 copies on the host. A fitted model also has the `method` and `history` of its fit.

    >>> model = CPModel([10], [[[0.5], [0.5]], [[0.2], [0.8]]])
    >>> model.predict([[0, 0], [1, 1]]).tolist()
    [1.0, 4.0]
    >>> weights, factors = model
    """

    _record = FitRecord()

    def __init__(
        self,
        weights: ArrayLike,
        factors: Iterable[ArrayLike],
        *,
        loss: str | Loss | None = None,
        labels: Iterable[Iterable[Any] | None] | None = None,
        mode_names: Iterable[str] | None = None,
    ) -> None:
        self.weights = _finite_copy("weights", weights)
        if self.weights.ndim != 1 or not len(self.weights):
            raise InputError(f"weights must hold one number per component, but has shape {self.weights.shape}.")
        if not isinstance(factors, Iterable):
            raise InputError(f"factors must be a sequence of matrices, not {type(factors).__name__}.")
        self.factors = [_finite_copy(f"Factor {mode}", factor) for mode, factor in enumerate(factors)]
        if len(self.factors) < 2:
            raise InputError(f"A model needs at least 2 factors, but this one has {len(self.factors)}.")
        for mode, factor in enumerate(self.factors):
            if factor.shape[1:] != (self.rank,) or not len(factor):
                raise InputError(
                    f"Factor {mode} must have shape (length, {self.rank}), a column per weight, not {factor.shape}."
                )
        self.loss: str | None = None if loss is None else Custom.name if loss == Custom.name else as_loss(loss).label
        self.labels = checked_labels(labels, self.shape)
        self.mode_names = checked_mode_names(mode_names, len(self.factors))

    @property
    def method(self) -> str | None:
        return self._record.method

    @method.setter
    def method(self, method: str | None) -> None:
        self._record = replace(self._record, method=method)

    @property
    def history(self) -> tuple[Record, ...]:
        return self._record.history

    @history.setter
    def history(self, history: Iterable[Record]) -> None:
        self._record = replace(self._record, history=tuple(history))

    @property
    def rank(self) -> int:
        return len(self.weights)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.factors)

    def predict(self, indices: ArrayLike) -> NDArray[np.float64]:
        """The mean under the model's loss at each row of `indices`, which is (count, order) and 0-based."""
        cells, _ = checked_coordinates(np.atleast_2d(real_array("indices", indices)), self.shape)
        means = np.empty(len(cells))
        for part, terms in self._terms(cells):
            means[part] = terms.sum(axis=1)
        linked: NDArray[np.float64] = self._known_loss().mean(means)
        return linked

    def to_array(self) -> NDArray[np.float64]:
        """The mean under the model's loss at every cell, as `predict` gives it. One too large for memory is refused.

        >>> CPModel([2], [[[1], [3]], [[1], [2]]]).to_array().tolist()
        [[2.0, 4.0], [6.0, 12.0]]
        """
        weights, factors = self._checked_copy()
        array, mean = _empty_array(self.shape), self._known_loss().mean
        # The last modes make the columns of a matrix product, as many as keep their Khatri-Rao product small.
        columns = factors.pop()
        while len(factors) > 1 and factors[-1].size * len(columns) <= _CHUNK_ENTRIES:
            columns = _khatri_rao(factors.pop(), columns)
        for slab in slabs(self.shape[: len(factors)], max(1, _SLAB_CELLS // max(columns.shape))):
            indices = [*slab, *[slice(None)] * (len(factors) - len(slab))]
            rows = reduce(_khatri_rao, (np.atleast_2d(f[own]) for f, own in zip(factors, indices, strict=True)))
            array[slab] = mean((rows * weights) @ columns.T).reshape(array[slab].shape)
        return array

    def describe(self, *, top: int = 5) -> str:
        """Each component's weight, and its `top` labels in each mode."""
        counts = self._known_loss().counts
        top = whole_number("top", top, 1)
        return describe_components(self.weights, self.factors, self.labels, self.mode_names, counts=counts, top=top)

    def plot(self, components: int | Iterable[int] | None = None) -> "Figure":
        """The report's panels as a Matplotlib figure, with a row per component. None takes the ten heaviest."""
        return cast("Figure", hooks.plot(self, components))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned `.npz` file to exactly `path`, whole or not at all. `load_model` reads it."""
        hooks.save_model(self, path)

    def to_ktensor(self, path: str | os.PathLike[str]) -> None:
        """Write Tensor Toolbox text, which holds only the weights and factors. A name that ends in `.gz` is gzipped."""
        hooks.write_ktensor(self._checked_copy(), path)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a table for spreadsheets: a column per component, a row of weights, and a row per label."""
        hooks.write_factor_table(self._checked_copy(), path)

    def to_pyttb(self) -> Any:
        """A copy as a `pyttb.ktensor`."""
        return interop.pyttb_ktensor(*self._checked_copy())

    def to_tensorly(self) -> Any:
        """A copy as a TensorLy `CPTensor`, in the arrays of TensorLy's current back end."""
        return interop.tensorly_cp_tensor(*self._checked_copy())

    def _terms(self, cells: NDArray[Any]) -> Iterator[tuple[slice, NDArray[np.float64]]]:
        """Each component's value at the cells, for a few of them at a time."""
        size = max(1, _CHUNK_ENTRIES // self.rank)
        for first in range(0, len(cells), size):
            terms, part = self.weights, slice(first, first + size)
            for factor, column in zip(self.factors, cells[part].T, strict=True):
                terms = terms * factor.take(column, axis=0)
            yield part, terms

    def _checked_copy(self) -> "CPModel":
        """The attributes can be written to, so what leaves the program is checked again."""
        sound = CPModel(self.weights, self.factors, loss=self.loss, labels=self.labels, mode_names=self.mode_names)
        return sound._with_record(self._record)

    def _with_record(self, record: FitRecord) -> "CPModel":
        """A model that shares these arrays."""
        model = copy.copy(self)
        model._record = record
        return model

    @property
    def _recipe(self) -> dict[str, Any] | None:
        return self._record.recipe

    def _known_loss(self) -> Loss:
        """Of a custom loss, a model keeps only the name."""
        return Loss() if self.loss in (None, Custom.name) else as_loss(self.loss)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles hold the record's fields as attributes of the model."""
        vars(self).update(state)
        names = "method", "history", "_objective", "_estimated", "_stop_reason", "_recipe"
        if older := {name.lstrip("_"): vars(self).pop(name) for name in names if name in state}:
            self._record = FitRecord(**older)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weights, self.factors))

    def __repr__(self) -> str:
        return f"CPModel(shape={shape_text(self.shape)}, rank={self.rank}, loss={self.loss!r})"

    def _repr_html_(self) -> str | None:
        return cast("str | None", hooks.model_html(self, repr(self)))


def from_peer(obj: object) -> object:
    """A `CPModel` for a pyttb `ktensor` or a TensorLy `CPTensor`; anything else as it is."""
    parts = interop.weights_and_factors(obj)
    return obj if parts is None else CPModel(*parts)


def _empty_array(shape: tuple[int, ...]) -> NDArray[np.float64]:
    """Most systems would grant more than they have, and end the program once it is written to."""
    needed, free = 8 * math.prod(shape), max(limits.host_limit() - limits.in_use(), 0)
    if needed <= free:
        with suppress(MemoryError, ValueError):
            return np.empty(shape)
    room = f"this machine has {size_text(free)} left ({limits.SETTING} overrides that)"
    raise OutOfMemory(
        f"A dense array of shape {shape_text(shape)} needs {size_text(min(needed, 10**300))}, but "
        f"{room if needed > free else 'the system refused that much'}. Use predict for the cells that you need."
    )


def _khatri_rao(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    pairs: NDArray[Any] = first[:, None] * second
    return pairs.reshape(-1, first.shape[1])


def _finite_copy(name: str, value: ArrayLike) -> NDArray[np.float64]:
    array = np.array(real_array(name, interop.unwrapped(value)), np.float64, order="C")
    finite = np.isfinite(array)
    if not finite.all():
        at = tuple(map(int, np.unravel_index(finite.argmin(), array.shape)))
        raise InputError(f"{name} holds {array[at]} at {at}, but a model must be finite, with no NaN.")
    return array
