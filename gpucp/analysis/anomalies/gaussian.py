"""Every observed cell of a tensor held against a model of real values."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucp.analysis.anomalies.scores import Scores
from gpucp.analysis.cells import Block, Floats, blocks, entries, suits_blocks
from gpucp.analysis.slices import MAD_TO_DEVIATION, ROUNDING

MOST_VISITED = 10**8  # The most cells of a sparse tensor whose zeros are scored too.
_SAMPLE = 2**20  # Residuals whose median is taken.
_ENTRIES = 2**18


class Piece(NamedTuple):
    """Some observed cells. Their indices are made only for those that are asked for."""

    observed: Floats
    expected: Floats
    indices: Callable[[Any], NDArray[Any]]


@dataclass(frozen=True)
class GaussianScores(Scores):
    @property
    def has_unlisted_zeros(self) -> bool:
        return not self.data.is_dense and self.data.unlisted == "zero" and self.data.observed_zeros > 0

    @property
    def skips_zeros(self) -> bool:
        return self.has_unlisted_zeros and self.data.cells > MOST_VISITED and not suits_blocks(self.data)

    def pieces(self, *, zeros: bool = True) -> Iterator[Piece]:
        """Without `zeros`, those that a sparse tensor doesn't list are left out."""
        if self.data.is_dense or (zeros and self.has_unlisted_zeros and not self.skips_zeros):
            for block in blocks(self.data):
                values, expected = block.values[block.observed], block.expected(self.model)[block.observed]
                yield Piece(values, expected, partial(_indices, block))
            return
        tensor = entries(self.data)
        for part in (slice(first, first + _ENTRIES) for first in range(0, tensor.nnz, _ENTRIES)):
            cells = tensor.indices[part]
            yield Piece(tensor.values[part], self.model.predict(cells), cells.__getitem__)

    @cached_property
    def scale(self) -> float:
        """The noise's standard deviation, from the median size of a residual, which anomalies hardly move.

        Exact zeros are left out: they are seldom noisy readings, and where they are most cells the median would be 0.
        So are cells with a label that the model has never seen.
        """
        generator, sample = np.random.default_rng(0), [np.zeros(0)]
        unseen = [(mode, own) for mode in range(self.data.ndim) if (own := self.unseen(mode)).any()]
        for piece in self.pieces(zeros=False):
            chosen = np.flatnonzero(piece.observed)
            if self.data.nnz > _SAMPLE:
                chosen = chosen[generator.random(len(chosen)) < _SAMPLE / self.data.nnz]
            for mode, labels in unseen:
                chosen = chosen[~labels[piece.indices(chosen)[:, mode]]]
            sample.append(np.abs(piece.observed[chosen] - piece.expected[chosen]))
        sizes = np.concatenate(sample)
        least = ROUNDING * (self.data.magnitude / max(self.data.nnz, 1) or 1)
        return max(MAD_TO_DEVIATION * float(np.median(sizes, overwrite_input=True)), least) if len(sizes) else least

    def z(self, piece: Piece) -> Floats:
        return (piece.observed - piece.expected) / self.scale

    @cached_property
    def critical(self) -> float:
        """The size of z from which a cell is flagged."""
        from scipy.special import ndtri_exp  # SciPy is slow to import.

        return -float(ndtri_exp(self.threshold(self.tests) - np.log(2)))

    def unseen_totals(self, mode: int) -> Floats:
        """Each label's number of nonzeros."""
        totals = np.zeros(self.data.shape[mode])
        for piece in self.pieces(zeros=False):
            totals += np.bincount(piece.indices(piece.observed != 0)[:, mode], minlength=len(totals))
        return totals


def _indices(block: Block, chosen: Any) -> NDArray[np.intp]:
    within = np.unravel_index(np.flatnonzero(block.observed)[chosen], block.values.shape)
    return np.column_stack([own + rows.start for own, rows in zip(within, block.where, strict=True)])
