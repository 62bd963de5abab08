"""Cosines between components and whole models, from products of their factors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpucp.analysis.comparison.alignment import Alignment, Rows
from gpucp.model import CPModel
from gpucp.model.scaling import Matrix, normalise

# A column whose mean square on the compared rows is below this share of its usual one lies outside them. What is
# left there is the fit's residue, which would match at random once it was scaled up to unit length.
_RESIDUE = 1e-4


@dataclass(frozen=True)
class Side:
    """A model on the compared rows, with unit columns there and signs in its weights."""

    weights: Matrix
    shared: list[Matrix]  # Each factor's rows whose labels the other model has too.
    norm: float
    outside: Matrix  # For each component, whether it lives only on rows that aren't compared.


def restricted(model: CPModel, side: int, alignments: Sequence[Alignment]) -> Side:
    weights, factors = normalise(model.weights, model.factors, False)
    alive, gram, shared = weights != 0, np.ones((model.rank, model.rank)), []
    for alignment in alignments:
        factor = factors[alignment.modes[side]]
        lengths, own_gram = _rescale(factor, alignment.compared[side])
        weights, gram = weights * lengths, gram * own_gram
        shared.append(factor[alignment.shared[side]])
    weights /= np.abs(weights).max() or 1  # Cosines have no scale, and squares could overflow.
    return Side(weights, shared, max(float(weights @ gram @ weights), 0) ** 0.5, alive & (weights == 0))


def _rescale(factor: Matrix, rows: Rows) -> tuple[Matrix, Matrix]:
    """Give the columns unit length on `rows`, in place. Returns the lengths that they had there, and their cosines."""
    part = factor[rows]
    gram = part.T @ part
    squares = np.diag(gram)
    lengths = np.sqrt(squares) * (squares >= _RESIDUE * len(part) / len(factor))
    scales = 1 / np.where(lengths == 0, np.inf, lengths)
    factor *= scales
    return lengths, gram * np.outer(scales, scales)


def between_components(a: Side, b: Side) -> Matrix:
    """A row for each component of `a`, and a column for each of `b`."""
    products = [own.T @ other for own, other in zip(a.shared, b.shared, strict=True)]
    scores: Matrix = np.prod([np.outer(np.sign(a.weights), np.sign(b.weights)), *products], axis=0)
    return scores.clip(-1, 1)


def with_whole_model(scores: Matrix, other: Side) -> Matrix:
    """The behaviour test of Ranadive and Baskaran, for each row of `scores`."""
    cosines: Matrix = scores @ np.abs(other.weights) / (other.norm or np.inf)
    return cosines.clip(-1, 1)
