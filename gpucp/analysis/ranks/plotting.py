"""The figures of each rank as a picture. Only `RankChoice.plot` imports this, since Matplotlib is slow to load."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from gpucp.analysis.figures import BLUE, GREY, ORANGE, LoneFigure
from gpucp.analysis.ranks.rules import STABLE, Row

_LINE = {"color": BLUE, "marker": "o", "markersize": 4}
_MOST_TICKS = 10


def figure(rows: Sequence[Row], best: int, loss: str) -> Figure:
    held_out, ranks = rows[0].held_out is not None, [row.rank for row in rows]
    made = LoneFigure(figsize=(3.7 * (2 + held_out), 3.3), layout="constrained")
    panels = made.subplots(1, 2 + held_out)
    if held_out:
        panels[0].errorbar(ranks, [row.held_out for row in rows], [row.held_out_error for row in rows], **_LINE)
        panels[0].set(title="Held-out likelihood", ylabel="gain over rank 1, per event")
    _objective(panels[-2], rows, loss)
    _stability(panels[-1], rows)
    for panel in panels:
        _rank_axis(panel, ranks, best)
    panels[-1].legend(loc="lower left", fontsize="small")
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
    panel.axhline(STABLE, color=GREY, linestyle=":", linewidth=1, label=f"similar from {STABLE}")
    panel.set(title="Stability", ylabel="match score between starts", ylim=(min(0, *scores), 1.04))


def _rank_axis(panel: Any, ranks: Sequence[int], best: int) -> None:
    panel.axvline(best, color=ORANGE, linestyle="--", linewidth=1, zorder=1, label=f"recommended: {best}")
    if ranks[-1] - ranks[-2] >= 4 * (ranks[1] - ranks[0]):  # Ranks that double would crowd at the left.
        panel.set_xscale("log")
    ticks = ranks[:: -(-len(ranks) // _MOST_TICKS)]
    panel.set_xticks(ticks, list(map(str, ticks)))
    panel.set_xticks([], minor=True)
    panel.set_xlabel("rank")
    panel.spines[["top", "right"]].set_visible(False)
