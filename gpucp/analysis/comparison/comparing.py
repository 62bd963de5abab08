"""`compare`, by cosines between components and whole models, which come from products of their factors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpucp.analysis.comparison.alignment import Alignment, Rows, align
from gpucp.analysis.comparison.components import summarise
from gpucp.analysis.comparison.result import Comparison, Match
from gpucp.analysis.printing import short
from gpucp.base import InputError, real_number, whole_number
from gpucp.model import CPModel
from gpucp.model.matching import as_model
from gpucp.model.scaling import Matrix, normalise

MIN_SCORE, THRESHOLD, TOP = 0.5, 1e-6, 3
# A column whose mean square on the compared rows is below this share of its usual one lies outside them. What is
# left there is the fit's residue, which would match at random once it was scaled up to unit length.
_RESIDUE = 1e-4


def compare(
    a: CPModel, b: CPModel, *, min_score: float = MIN_SCORE, threshold: float = THRESHOLD, top: int = TOP
) -> Comparison:
    """Pair the components of two models, and list those that only one of them found.

    Modes are aligned by name and rows by label, so the models may come from different tensors.

    Args:
        min_score: The least cosine between two components for them to be a pair.
        threshold: A component without a partner was found by its model alone if its cosine with the whole other
            model is at most this in size. The default is Ranadive and Baskaran's.
        top: How many labels to show in each mode of such a component.

    >>> a = CPModel([9, 1], [[[1, 0], [0, 1]]] * 2, labels=[["ann", "bob"], [443, 23]])
    >>> b = CPModel([8], [[[0], [1]], [[1]]], labels=[["cat", "ann"], [443]])
    >>> found = compare(a, b)
    >>> found.matches, found.only_a, found.only_b
    ((Match(a=0, b=0, score=1.0),), (1,), ())
    """
    a, b = as_model("a", a), as_model("b", b)
    min_score, threshold = _cosine("min_score", min_score), _cosine("threshold", threshold)
    top = whole_number("top", top, 1)
    alignments = align(a, b)
    own, other = _restricted(a, 0, alignments), _restricted(b, 1, alignments)
    scores = _component_cosines(own, other)
    return Comparison(
        score=float(scores[_best_pairs(scores)].mean()),
        matches=_matches(scores, min_score),
        cosines_a=tuple(_model_cosines(scores, other).tolist()),
        cosines_b=tuple(_model_cosines(scores.T, own).tolist()),
        notes=_notes(a, b, alignments),
        _threshold=threshold,
        _summaries=(summarise(a, own.outside, top), summarise(b, other.outside, top)),
    )


def _cosine(name: str, value: object) -> float:
    if (number := real_number(name, value)) > 1:
        raise InputError(f"{name} is a cosine, and can't be above 1, but is {value}.")
    return number


def _best_pairs(scores: Matrix) -> tuple[Matrix, Matrix]:
    from scipy.optimize import linear_sum_assignment  # SciPy is slow to import.

    rows, columns = linear_sum_assignment(scores, maximize=True)
    return rows, columns


def _matches(scores: Matrix, min_score: float) -> tuple[Match, ...]:
    """Poor pairs are struck out first, or two of them could outbid a good one."""
    eligible = np.where(scores >= min_score - 1e-12, scores, 0)  # A component equals itself, whatever the rounding.
    pairs = zip(*_best_pairs(eligible), strict=True)
    return tuple(Match(int(r), int(s), float(scores[r, s])) for r, s in pairs if eligible[r, s] > 0)


def _notes(a: CPModel, b: CPModel, alignments: Sequence[Alignment]) -> tuple[str, ...]:
    names = [(a.mode_names[own], b.mode_names[other]) for own, other in (each.modes for each in alignments)]
    notes = [each.note for each in alignments if each.note]
    if renamed := [f"A's '{short(own)}' is B's '{short(other)}'" for own, other in names if own != other]:
        notes.insert(0, f"Modes whose names differ are paired in order: {', '.join(renamed)}.")
    if _is_logarithmic(a) != _is_logarithmic(b):
        notes.append("Only one of the models is on a logarithmic scale, so the same pattern has other factors in each.")
    return tuple(notes)


def _is_logarithmic(model: CPModel) -> bool:
    loss = model._known_loss()
    return not loss.models_mean and not loss.nonnegative


@dataclass(frozen=True)
class _Restricted:
    """A model on the compared rows, with unit columns there and signs in its weights."""

    weights: Matrix
    shared: list[Matrix]  # Each factor's rows whose labels the other model has too.
    norm: float
    outside: Matrix  # For each component, whether it lives only on rows that aren't compared.


def _restricted(model: CPModel, side: int, alignments: Sequence[Alignment]) -> _Restricted:
    weights, factors = normalise(model.weights, model.factors, False)
    alive, gram, shared = weights != 0, np.ones((model.rank, model.rank)), []
    for alignment in alignments:
        factor = factors[alignment.modes[side]]
        lengths, own_gram = _rescale(factor, alignment.compared[side])
        weights, gram = weights * lengths, gram * own_gram
        shared.append(factor[alignment.shared[side]])
    weights /= np.abs(weights).max() or 1  # Cosines have no scale, and squares could overflow.
    return _Restricted(weights, shared, max(float(weights @ gram @ weights), 0) ** 0.5, alive & (weights == 0))


def _rescale(factor: Matrix, rows: Rows) -> tuple[Matrix, Matrix]:
    """Give the columns unit length on `rows`, in place. Returns the lengths that they had there, and their cosines."""
    part = factor[rows]
    gram = part.T @ part
    squares = np.diag(gram)
    lengths = np.sqrt(squares) * (squares >= _RESIDUE * len(part) / len(factor))
    scales = 1 / np.where(lengths == 0, np.inf, lengths)
    factor *= scales
    return lengths, gram * np.outer(scales, scales)


def _component_cosines(a: _Restricted, b: _Restricted) -> Matrix:
    """A row for each component of `a`, and a column for each of `b`."""
    products = [own.T @ other for own, other in zip(a.shared, b.shared, strict=True)]
    scores: Matrix = np.prod([np.outer(np.sign(a.weights), np.sign(b.weights)), *products], axis=0)
    return scores.clip(-1, 1)


def _model_cosines(scores: Matrix, other: _Restricted) -> Matrix:
    """The test of Ranadive and Baskaran, for each row of `scores`."""
    cosines: Matrix = scores @ np.abs(other.weights) / (other.norm or np.inf)
    return cosines.clip(-1, 1)
