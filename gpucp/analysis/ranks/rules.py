"""From the figures of each rank to one rank, and the reason in words."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, pairwise

import numpy as np

from gpucp.model.scaling import Matrix
from gpucp.tensor import TensorData

STABLE = 0.85  # The factor match score from which models are commonly called similar.
CONSISTENT, INCONSISTENT = 90, 50  # Core consistency: the usual marks of a sound model, and of a doubtful one.
_SHARP = 3  # How many times slower the objective must fall after an elbow than before it.
_FAILED = 0.01  # The rise of the objective, against its whole fall, that a tolerance can't explain.
_EXACT = 1e-8  # An objective this small beside rank one's is zero, as far as a fit with a tolerance can tell.
_POISSON_DISPERSION = (0.75, 1.5)
_NEARLY_ALL = 0.98  # Of the highest held-out likelihood.


@dataclass(frozen=True)
class Row:
    rank: int
    objective: float
    held_out: float | None  # Log-likelihood per event, above that of the rank-one model.
    held_out_error: float | None  # The standard error of its difference from the highest.
    stability: float
    converged: bool
    seconds: float
    core_consistency: float | None = None  # The default serves pickles from before it was kept.


def by_held_out(
    rows: Sequence[Row], objectives: Mapping[int, float], dispersion: Callable[[int], float | None]
) -> tuple[int, str]:
    """Whole numbers need not be counts of events. Thinning rounded readings leaves their errors in both parts.

    Each further component then predicts a little more of the held-out part, and the elbow is the better guide.
    """
    best, reason = by_likelihood(rows)
    spread, scores = dispersion(best), {row.rank: row.held_out or 0 for row in rows}
    if spread is None:
        return best, reason
    low, high = _POISSON_DISPERSION
    fault = "" if low <= spread <= high else f"the values vary {spread:.2g} times as much as Poisson counts would"
    for elbow in _elbows(objectives):
        rank, why = _at_elbow(rows, elbow)
        never_peaks = best == rows[-1].rank and best >= rank + 2
        if rank < best and scores[rank] >= _NEARLY_ALL * scores[best] and (fault or never_peaks):
            gain = f"rank {best} adds only {1 - scores[rank] / scores[best]:.1%} to the held-out likelihood"
            return rank, f"{why}, and {gain}" + (
                f". That likelihood can't tell the rank here, as {fault}" * bool(fault)
            )
    return best, reason + f". But that can't tell the true rank here, as {fault}" * bool(fault)


def _at_elbow(rows: Sequence[Row], elbow: int) -> tuple[int, str]:
    """It may lie at a rank that was fitted only to anchor the curve."""
    rank = min(row.rank for row in rows if row.rank >= elbow)
    where = "it" if rank == elbow else f"rank {elbow}, which wasn't among those listed"
    return rank, f"the objective falls much more slowly beyond {where}"


def by_likelihood(rows: Sequence[Row]) -> tuple[int, str]:
    scores = {row.rank: (row.held_out or 0, row.held_out_error or 0) for row in rows}
    peak = max(scores, key=lambda rank: scores[rank][0])
    # Ranks that fit the same model differ by the fits' tolerance, with an error that is just as small.
    best = min(rank for rank, (score, error) in scores.items() if score + error + 1e-9 >= scores[peak][0])
    if best == peak:
        return best, "it predicts the held-out events best"
    return best, f"it predicts the held-out events as well as rank {peak}, to within a standard error"


def by_error_curve(rows: Sequence[Row], objectives: Mapping[int, float], noise: float) -> tuple[int, str]:
    """`objectives` has the anchors too, so that the smallest of the rows can be judged."""
    if (elbow := last_elbow(objectives)) is not None:
        return _at_elbow(rows, elbow)
    best, reason = _without_elbow(rows, objectives, noise)
    if rows[0].rank > 3:
        reason += f". An elbow may lie below rank {rows[0].rank}, so try the smaller ranks too"
    return best, reason


def _without_elbow(rows: Sequence[Row], objectives: Mapping[int, float], noise: float) -> tuple[int, str]:
    stable = max((row.rank for row in rows if row.stability >= STABLE), default=0)
    if (useful := _last_useful(objectives, noise)) > stable:
        rank = min(row.rank for row in rows if row.rank >= useful)
        return rank, "the objective shows no clear elbow, but up to here it falls faster than noise would explain"
    if stable:
        return stable, "the objective shows no clear elbow, and this is the largest rank at which starts agree"
    return rows[0].rank, "the objective shows no clear elbow, and starts agree at none of these ranks"


def noise_per_component(data: TensorData) -> float:
    """A little more than the share of the objective that a component removes by fitting noise alone.

    In least squares each of its parameters takes out about 2 nonzeros' worth of Gaussian noise in a matrix, 2.8 at
    order 3 and 3.2 at order 4: it is the best of many directions, not a given one.
    """
    return (data.ndim + 1) * sum(data.occupied_shape) / data.nnz


def _last_useful(objectives: Mapping[int, float], noise: float) -> int:
    steps = pairwise(objectives.items())
    floor = _EXACT * abs(objectives[1])
    return max(
        (rank for (lower, high), (rank, low) in steps if max(low, floor) < high * math.exp(-noise * (rank - lower))),
        default=0,
    )


def last_elbow(objectives: Mapping[int, float]) -> int | None:
    """The last, since a few heavy components make an elbow of their own before the light ones are found."""
    return max(_elbows(objectives), default=None)


def _elbows(objectives: Mapping[int, float]) -> list[int]:
    """Both axes are logarithmic, so that a power law is straight, and ranks that double show no false elbow."""
    ranks, curve = _without_failures(objectives)
    if len(ranks) < 3:
        return []
    if curve[0] > 0 and curve[-1] > -_EXACT * curve[0]:  # Some losses can be negative.
        curve = np.log(np.maximum(curve, _EXACT * curve[0]))
    falls = -np.diff(curve) / np.diff(np.log(ranks))
    least = 1e-3 * falls.max()  # Falls that are all but zero have ratios that mean nothing.
    return [ranks[n] for n in range(1, len(falls)) if falls[n - 1] > _SHARP * max(falls[n:].max(), least)]


def _without_failures(objectives: Mapping[int, float]) -> tuple[list[int], Matrix]:
    """A fit that is clearly worse than one of lower rank has failed, and is no sign that the curve has gone flat."""
    values = np.array(list(objectives.values()), np.float64)
    lowest = np.minimum.accumulate(values)
    sound = values - lowest <= _FAILED * (lowest[0] - lowest[-1])
    return list(compress(objectives, sound)), lowest[sound]


def advice(rows: Sequence[Row], best: int, reason: str) -> str:
    ranks = [row.rank for row in rows]
    at = ranks.index(best)
    sentences = [f"Use rank {best}: {reason}."]
    if at == len(rows) - 1:
        sentences.append("It is the largest rank tried, so a larger one may be better.")
    elif at == 0 and best > 1:
        sentences.append("It is the smallest rank tried, so a smaller one may be better.")
    elif (low := ranks[max(at - 1, 0)]) < best - 1 or ranks[at + 1] > best + 1:
        sentences.append(f"To narrow it down, try more ranks between {low} and {ranks[at + 1]}.")
    if rows[at].stability < STABLE:
        sentences.append(f"Random starts disagree at this rank (stability {rows[at].stability:.2f}), so fit several.")
    if (consistency := rows[at].core_consistency) is not None and consistency < INCONSISTENT:
        sound = [row.rank for row in rows[:at] if (row.core_consistency or 0) >= CONSISTENT]
        sentences.append(
            f"Core consistency is low at this rank ({consistency_text(consistency)}), so read its components with care."
            + (f" It is high at rank {sound[-1]}." if sound else "")
        )
    if unfinished := [str(row.rank) for row in rows if not row.converged]:
        plural = "s" * (len(unfinished) > 1)
        sentences.append(f"The best fit didn't converge at rank{plural} {', '.join(unfinished)}.")
    return " ".join(sentences)


def consistency_text(consistency: float | None) -> str:
    """Below zero, only the order of magnitude says anything.

    >>> [consistency_text(value) for value in (99.84, -12.3, -4567.8, -1e9, None)]
    ['99.8', '-12.3', '-4,568', '-1e+09', '-']
    """
    if consistency is None:
        return "-"
    return format(consistency, ".1f" if consistency > -100 else ",.0f" if consistency > -1e6 else ".0e")
