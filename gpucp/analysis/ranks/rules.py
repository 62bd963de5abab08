"""From the figures of each rank to one rank, and the reason in words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

STABLE = 0.85  # The factor match score from which models are commonly called similar.
_SHARP = 3  # How many times slower the objective must fall after a bend than before it.
_EXACT = 1e-8  # An objective this small beside rank one's is zero, as far as a fit with a tolerance can tell.


@dataclass(frozen=True)
class Row:
    rank: int
    objective: float
    held_out: float | None  # Log-likelihood per event, above that of the rank-one model.
    held_out_error: float | None  # The standard error of its difference from the highest.
    stability: float
    converged: bool
    seconds: float


def by_likelihood(rows: Sequence[Row]) -> tuple[int, str]:
    scores = {row.rank: (row.held_out or 0, row.held_out_error or 0) for row in rows}
    peak = max(scores, key=lambda rank: scores[rank][0])
    # Ranks that fit the same model differ by the fits' tolerance, with an error that is just as small.
    best = min(rank for rank, (score, error) in scores.items() if score + error + 1e-9 >= scores[peak][0])
    if best == peak:
        return best, "it predicts the held-out events best"
    return best, f"it predicts the held-out events as well as rank {peak}, to within a standard error"


def by_error_curve(rows: Sequence[Row], objectives: Mapping[int, float]) -> tuple[int, str]:
    """`objectives` begins with rank 1, so that the smallest of the rows can be a bend too."""
    if (bend := last_bend(objectives)) is not None:
        return bend, "the objective falls much more slowly beyond it"
    if stable := [row.rank for row in rows if row.stability >= STABLE]:
        return max(stable), "the objective shows no clear bend, and this is the largest rank at which starts agree"
    steadiest = max(rows, key=lambda row: row.stability)
    return steadiest.rank, "the objective shows no clear bend, and starts agree best at this rank"


def last_bend(objectives: Mapping[int, float]) -> int | None:
    """The last, since a few heavy components make a bend of their own before the light ones are found.

    Both axes are logarithmic, so that a power law is straight, and ranks that double show no bend where there is none.
    """
    ranks, curve = list(objectives), np.minimum.accumulate(list(objectives.values()))
    if curve[0] > 0 and curve[-1] > -_EXACT * curve[0]:  # Some losses can be negative.
        curve = np.log(np.maximum(curve, _EXACT * curve[0]))
    falls = -np.diff(curve) / np.diff(np.log(ranks))
    least = 1e-3 * falls.max()  # Falls that are all but zero have ratios that mean nothing.
    bends = [ranks[n] for n in range(1, len(falls)) if falls[n - 1] > _SHARP * max(falls[n:].max(), least)]
    return max(bends, default=None)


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
    if unfinished := [str(row.rank) for row in rows if not row.converged]:
        plural = "s" * (len(unfinished) > 1)
        sentences.append(f"The best fit didn't converge at rank{plural} {', '.join(unfinished)}.")
    return " ".join(sentences)
