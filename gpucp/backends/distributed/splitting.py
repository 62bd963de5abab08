"""From the nonzeros that each process happens to have, to its slab."""

import hashlib
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpucp.base import InputError, traced, warn
from gpucp.tensor import SparseTensor, TensorData
from gpucp.tensor.observed import held
from gpucp.tensor.sparse import adopted, repeats_warning
from gpucp.tensor.statistics import Entries, digest, extreme_cells

if TYPE_CHECKING:
    from gpucp.parallel.mpi import MpiProcesses

ROUND = 2**20  # Nonzeros that all processes together send at a time, at least 4,096 each. It bounds the buffers.


class SplitData(TensorData):
    """Process k has the rows from cuts[k] to cuts[k + 1] of `mode`, as its slab `local`, numbered from 0.

    A process without nonzeros has no rows and is `idle`. Back ends need some tensor, so its slab is a made-up one of
    one row, and whatever it computes is thrown away.
    """

    local: SparseTensor

    @traced("phase", "split the tensor")
    def __init__(self, part: SparseTensor, frame: SparseTensor, processes: "MpiProcesses") -> None:
        """`frame` comes from `common_frame`."""
        super().__init__(frame)
        self.processes, self.mode = processes, int(np.argmax(frame.shape))
        cuts = _even_cuts(part, self.mode, self.shape[self.mode], processes)
        indices, values = adopted(
            *_traded(part, self.mode, cuts, processes), self.shape, unlisted=self.unlisted
        )._released_arrays()
        self.counts: list[int] = processes.gather(len(values))
        repeats = sum(processes.gather(part.nnz)) - sum(self.counts)
        if repeats and self.unlisted == "missing" and processes.number == 0:
            warn(repeats_warning(repeats))
        self.nnz, self.idle = sum(processes.gather(int(np.count_nonzero(values)))), not len(values)
        self.missing = self.cells - sum(self.counts) if self.unlisted == "missing" else 0
        self.cuts = _without_empty_slabs(cuts, self.counts)
        extremes = extreme_cells(indices, values)
        first, last = (0, 1) if self.idle else self.cuts[processes.number : processes.number + 2]
        self.rows = slice(first, last)
        indices[:, self.mode] -= first
        lengths = tuple(last - first if mode == self.mode else size for mode, size in enumerate(self.shape))
        entries = (np.zeros((1, self.ndim), indices.dtype), np.ones(1)) if self.idle else (indices, values)
        self.local = adopted(entries[0], entries[1], lengths, unlisted=self.unlisted)
        self._summarise(values, extremes)

    def occupied(self, mode: int) -> NDArray[np.bool_]:
        return self._occupied[mode]

    def observed_in(self, mode: int) -> NDArray[Any]:
        return self._observed[mode] if self.missing else super().observed_in(mode)

    def digest(self) -> int:
        return sum(
            self.processes.gather(0 if self.idle else digest(self.local.indices, self.local.values, self.origin))
        )

    def first_zero(self) -> tuple[int, ...] | None:
        own = None if self.idle else held(self.local).first_zero()
        own = own and tuple((own + self.origin).tolist())
        return min(filter(None, self.processes.gather(own)), default=None)

    @property
    def origin(self) -> NDArray[np.int64]:
        """The slab's first cell in the whole tensor."""
        return np.where(np.arange(len(self.shape)) == self.mode, self.rows.start, 0)

    def _summed(self, mode: int, own: NDArray[Any]) -> NDArray[np.int64]:
        """Over all slabs, of a number for each row."""
        whole = np.zeros(self.shape[mode], np.int64)
        whole[self.rows if mode == self.mode else ...] = own * (not self.idle)
        self.processes.add_up(whole)
        return whole

    def _summarise(self, values: NDArray[Any], extremes: dict[tuple[int, ...], float]) -> None:
        sums = np.array([values.sum(), np.abs(values).sum(), values @ values])
        self.processes.add_up(sums)
        self.total, self.magnitude, self.squared_norm = sums.tolist()
        slab = held(self.local)
        self._occupied = [self._summed(mode, slab.occupied(mode)) > 0 for mode in range(self.ndim)]
        self._observed = [self._summed(mode, slab.observed_in(mode)) for mode in range(self.ndim) if self.missing]
        cells = {cell: value for own in self.processes.gather(extremes) for cell, value in own.items()}
        self.extremes = Entries.of(cells, self.ndim)


def common_frame(part: SparseTensor, processes: "MpiProcesses") -> SparseTensor:
    """An empty tensor with the whole's shape and labels. A mode that is only numbered is as long as in any part."""
    processes.require_same(
        {"the number of modes": part.ndim, "unlisted": part.unlisted}, "Each must pass a part of the same tensor."
    )
    parts = processes.gather((part.nnz > 0, part.shape, [_label_summary(own) for own in part.labels], part.mode_names))
    source = next((number for number, (filled, *_) in enumerate(parts) if filled), 0)
    _, _, summaries, names = parts[source]
    for number, (filled, _, their_summaries, their_names) in enumerate(parts):
        for mode in range(part.ndim * filled):
            if (summaries[mode], names[mode]) != (their_summaries[mode], their_names[mode]):
                raise InputError(
                    f"Mode {mode} is {names[mode]!r}, {summaries[mode]}, in process {source}, but "
                    f"{their_names[mode]!r}, {their_summaries[mode]}, in process {number}. An index must mean the same "
                    "in all parts: give them the same index_base, or build them with like= from one tensor."
                )
    labels, recipe = processes.broadcast((part.labels, part._recipe), source)
    longest = [max(lengths) for lengths in zip(*(shape for _, shape, *_ in parts), strict=True)]
    labels = [
        range(own.start, own.start + size * own.step, own.step) if isinstance(own, range) else own
        for own, size in zip(labels, longest, strict=True)
    ]
    frame = SparseTensor([], [], list(map(len, labels)), labels=labels, mode_names=names, unlisted=part.unlisted)
    frame._recipe = recipe
    return frame


def _label_summary(labels: Any) -> str:
    if isinstance(labels, range):
        return f"numbered from {labels.start}" + f" in steps of {labels.step}" * (labels.step != 1)
    return f"with {len(labels):,} labels (digest {hashlib.sha256(ascii(labels).encode()).hexdigest()[:12]})"


def _even_cuts(part: SparseTensor, mode: int, length: int, processes: "MpiProcesses") -> list[int]:
    """Between rows, with about as many nonzeros in each range."""
    counts = np.bincount(part.indices[:, mode], minlength=length)
    processes.add_up(counts)
    middles = counts.cumsum() - counts / 2
    inner = np.searchsorted(middles, np.arange(1, processes.count) * (counts.sum() / processes.count))
    return [0, *inner.tolist(), length]


def _traded(
    part: SparseTensor, mode: int, cuts: list[int], processes: "MpiProcesses"
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The entries in this process's rows, sender by sender. So parts that follow one another need no sort."""
    number, count, step = processes.number, processes.count, max(ROUND // processes.count, min(ROUND, 4096))
    owners = np.repeat(np.arange(count, dtype=np.min_scalar_type(count)), np.diff(cuts))[part.indices[:, mode]]
    going = np.array(processes.gather(np.bincount(owners, minlength=count)))
    places, total = (going[:, number].cumsum() - going[:, number]).tolist(), going[:, number].sum()
    kind = np.int32 if cuts[-1] < 2**31 else np.int64
    indices, values = np.empty((total, part.ndim), kind), np.empty(total)
    for first in range(0, going.sum(axis=1).max(), step):
        own = owners[first : first + step]
        order, counts = first + np.argsort(own, kind="stable"), np.bincount(own, minlength=count)
        cells = processes.trade(part.indices.take(order, axis=0).astype(kind, copy=False), counts)
        for sender, numbers in enumerate(processes.trade(part.values[order], counts)):
            place = slice(places[sender], places[sender] + len(numbers))
            indices[place], values[place], places[sender] = cells[sender], numbers, place.stop
    return indices, values


def _without_empty_slabs(cuts: list[int], counts: list[int]) -> list[int]:
    """The rows of a process without nonzeros go to a neighbour, as some losses have work to do on zeros."""
    cuts, holders = list(cuts), np.flatnonzero(counts).tolist() or [0]
    for number in reversed(range(len(counts))):
        if number <= holders[0]:
            cuts[number] = 0
        elif not counts[number]:
            cuts[number] = cuts[number + 1]
    return cuts
