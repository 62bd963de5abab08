"""The figures of each rank as a picture."""

import io
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from gpucp.analysis.ranks.rules import STABLE, Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINE = {"color": "#1f6fb2", "marker": "o", "markersize": 4}
_MOST_TICKS = 10


def figure(rows: Sequence[Row], best: int, loss: str) -> "Figure":
    """Made without pyplot, which would keep it for ever and might look for a display."""
    from matplotlib.figure import Figure  # It is slow to import.

    held_out, ranks = rows[0].held_out is not None, [row.rank for row in rows]
    made = Figure(figsize=(3.7 * (2 + held_out), 3.3), layout="constrained")
    panels = made.subplots(1, 2 + held_out)
    if held_out:
        panels[0].errorbar(ranks, [row.held_out for row in rows], [row.held_out_error for row in rows], **_LINE)
        panels[0].set(title="Held-out likelihood", ylabel="gain over rank 1, per event")
    _objective(panels[-2], rows, loss)
    _stability(panels[-1], rows)
    for panel in panels:
        _rank_axis(panel, ranks, best)
    panels[-1].legend(loc="lower left", fontsize="small")
    # A notebook knows how to show a figure only once pyplot has been used.
    vars(made)["_repr_png_"] = partial(_png, made)
    return made


def _objective(panel: Any, rows: Sequence[Row], loss: str) -> None:
    objectives = [row.objective for row in rows]
    panel.plot([row.rank for row in rows], objectives, **_LINE)
    panel.set(title="Error", ylabel=f"objective ({loss})")
    if 0 < 10 * min(objectives) < max(objectives):
        panel.set_yscale("log")


def _stability(panel: Any, rows: Sequence[Row]) -> None:
    scores = [row.stability for row in rows]
    panel.plot([row.rank for row in rows], scores, **_LINE)
    panel.axhline(STABLE, color="0.5", linestyle=":", linewidth=1, label=f"similar from {STABLE}")
    panel.set(title="Stability", ylabel="match score between starts", ylim=(min(0, *scores), 1.04))


def _rank_axis(panel: Any, ranks: Sequence[int], best: int) -> None:
    panel.axvline(best, color="#d1611a", linestyle="--", linewidth=1, zorder=1, label=f"recommended: {best}")
    if ranks[-1] - ranks[-2] >= 4 * (ranks[1] - ranks[0]):  # Ranks that double would crowd at the left.
        panel.set_xscale("log")
    ticks = ranks[:: -(-len(ranks) // _MOST_TICKS)]
    panel.set_xticks(ticks, list(map(str, ticks)))
    panel.set_xticks([], minor=True)
    panel.set_xlabel("rank")
    panel.spines[["top", "right"]].set_visible(False)


def _png(made: "Figure") -> bytes:
    made.savefig(image := io.BytesIO(), format="png")
    return image.getvalue()
