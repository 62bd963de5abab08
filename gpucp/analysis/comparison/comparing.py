"""`compare`."""

from collections.abc import Sequence

import numpy as np

from gpucp.analysis.comparison import cosines
from gpucp.analysis.comparison.alignment import Alignment, align
from gpucp.analysis.comparison.components import summarise
from gpucp.analysis.comparison.result import Comparison, Match
from gpucp.analysis.printing import short
from gpucp.base import InputError, real_number, whole_number
from gpucp.model import CPModel
from gpucp.model.matching import as_model
from gpucp.model.scaling import Matrix

MIN_SCORE, THRESHOLD, TOP = 0.5, 1e-6, 3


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
    own, other = cosines.restricted(a, 0, alignments), cosines.restricted(b, 1, alignments)
    scores = cosines.between_components(own, other)
    return Comparison(
        score=float(scores[_best_pairs(scores)].mean()),
        matches=_matches(scores, min_score),
        cosines_a=tuple(cosines.with_whole_model(scores, other).tolist()),
        cosines_b=tuple(cosines.with_whole_model(scores.T, own).tolist()),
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
