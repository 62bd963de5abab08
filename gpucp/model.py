"""The CP model: a weighted sum of outer products."""

import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpucp import peers
from gpucp.coordinates import checked_coordinates
from gpucp.describing import describe_components
from gpucp.errors import InputError, real_array, shape_text, whole_number
from gpucp.labels import checked_labels, checked_mode_names
from gpucp.losses import Custom, Loss, as_loss

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHUNK_ENTRIES = 2**16


@dataclass(frozen=True)
class Record:
    """The objective after an iteration. Iteration 0 is the start."""

    iteration: int
    seconds: float
    objective: float


class CPModel:
    """M[i, j, ...] = Σ_r weights[r] · factors[0][i, r] · factors[1][j, r] · ...

    The arrays are float64 copies on the host. A fitted model also has the `method` and `history` of its fit.

    >>> model = CPModel([10], [[[0.5], [0.5]], [[0.2], [0.8]]])
    >>> model.predict([[0, 0], [1, 1]]).tolist()
    [1.0, 4.0]
    >>> weights, factors = model
    """

    _recipe: dict[str, Any] | None = None  # That of the tensor that it was fitted to.
    _estimated = False  # Its objective and history come from a sample.
    _stop_reason: str | None = None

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
        self.method: str | None = None
        self.history: tuple[Record, ...] = ()
        self._objective: float | None = None  # Under a ridge it isn't the lowest of the history.
        self._recipe, self._estimated = None, False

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

    def describe(self, *, top: int = 5) -> str:
        """Each component's weight, and its `top` labels in each mode."""
        counts = self._known_loss().counts
        top = whole_number("top", top, 1)
        return describe_components(self.weights, self.factors, self.labels, self.mode_names, counts=counts, top=top)

    def plot(self, components: int | Iterable[int] | None = None) -> "Figure":
        """The report's panels as a Matplotlib figure, with a row per component. None takes the ten heaviest."""
        from gpucp.analysis.report.figure import plot  # That module is built on this one.

        return plot(self, components)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned `.npz` file to exactly `path`, whole or not at all. `load_model` reads it."""
        from gpucp.io.model_files import save_model  # That module is built on this one.

        save_model(self, path)

    def to_ktensor(self, path: str | os.PathLike[str]) -> None:
        """Write Tensor Toolbox text, which holds only the weights and factors. A name that ends in `.gz` is gzipped."""
        from gpucp.io.text_writers import write_ktensor  # That module is built on this one.

        write_ktensor(self._checked_copy(), path)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a table for spreadsheets: a column per component, a row of weights, and a row per label."""
        from gpucp.io.factor_table import write_factor_table  # That module is built on this one.

        write_factor_table(self._checked_copy(), path)

    def to_pyttb(self) -> Any:
        """A copy as a `pyttb.ktensor`."""
        return peers.pyttb_ktensor(*self._checked_copy())

    def to_tensorly(self) -> Any:
        """A copy as a TensorLy `CPTensor`, in the arrays of TensorLy's current back end."""
        return peers.tensorly_cp_tensor(*self._checked_copy())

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
        return CPModel(self.weights, self.factors, loss=self.loss, labels=self.labels, mode_names=self.mode_names)

    def _final_objective(self) -> float | None:
        """Older files have only the history."""
        finite = [record.objective for record in self.history if math.isfinite(record.objective)]
        return min(finite, default=None) if self._objective is None else self._objective

    def _known_loss(self) -> Loss:
        """Of a custom loss, a model keeps only the name."""
        return Loss() if self.loss in (None, Custom.name) else as_loss(self.loss)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weights, self.factors))

    def __repr__(self) -> str:
        return f"CPModel(shape={shape_text(self.shape)}, rank={self.rank}, loss={self.loss!r})"

    def _repr_html_(self) -> str | None:
        from gpucp.analysis.report.notebook import model_html  # That module is built on this one.

        return model_html(self, repr(self))


def from_peer(obj: object) -> object:
    """A `CPModel` for a pyttb `ktensor` or a TensorLy `CPTensor`; anything else as it is."""
    parts = peers.weights_and_factors(obj)
    return obj if parts is None else CPModel(*parts)


def _finite_copy(name: str, value: ArrayLike) -> NDArray[np.float64]:
    array = np.array(real_array(name, peers.unwrapped(value)), np.float64, order="C")
    finite = np.isfinite(array)
    if not finite.all():
        at = tuple(map(int, np.unravel_index(finite.argmin(), array.shape)))
        raise InputError(f"{name} holds {array[at]} at {at}, but a model must be finite, with no NaN.")
    return array
