"""Matplotlib figures of a model and of a choice of rank. It loads only for a plot, since Matplotlib is slow to."""

import io
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gpucp.analysis.labelling import labelled_model
from gpucp.analysis.printing import clipped
from gpucp.analysis.ranks.rules import CONSISTENT, STABLE, Row
from gpucp.base import InputError, whole_number
from gpucp.model import CPModel
from gpucp.report.panels import BARS, Panel
from gpucp.report.view import Component, View

BLUE, PALE_BLUE, ORANGE, PALE_ORANGE = "#2f6db5", "#cfe0f5", "#c8601a", "#f8dcc4"
GREY, RULE = "#5c6673", "#c9ced6"
_MOST_BY_DEFAULT = 10
# In inches. Sizes are fixed and labels are cut to them, so that no label can squeeze a panel.
_PANEL, _WIDE_PANEL, _PANEL_HEIGHT, _GAP, _ABOVE, _BELOW, _MARGIN = 2.1, 3.8, 1.35, 0.6, 0.58, 0.5, 0.2
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_LINE = {"color": BLUE, "marker": "o", "markersize": 4}
_MOST_TICKS = 10


class StandaloneFigure(Figure):
    """It is kept out of pyplot, which would hold it for ever, look for a display, and show it twice in a notebook."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def plot(model: CPModel, components: int | Iterable[int] | None) -> Figure:
    view = View(labelled_model(model))
    numbers = view.heaviest_first()[:_MOST_BY_DEFAULT] if components is None else _checked(components, model.rank)
    widths = [_WIDE_PANEL if axis.wide else _PANEL for axis in view.axes]
    heights = [_ABOVE + (_PANEL_HEIGHT + _BELOW if view.live[number] else 0) for number in numbers]
    figure = StandaloneFigure(figsize=(_MARGIN + sum(widths) + _GAP * len(widths), sum(heights) + _MARGIN))
    figure.set_layout_engine("none")
    tops = figure.get_figheight() - np.cumsum([0, *heights[:-1]])
    for number, top in zip(numbers, tops, strict=True):
        _draw_row(figure, view.component(number), top, widths)
    if components is None and len(numbers) < model.rank:
        note = f"The {len(numbers)} heaviest of {model.rank} components."
        figure.text(_MARGIN / figure.get_figwidth(), 0.1 / figure.get_figheight(), note, size=9, color=GREY)
    return figure


def _draw_row(figure: Figure, component: Component, top: float, widths: list[float]) -> None:
    across, up = figure.get_size_inches()
    title = f"Component {component.number}: {component.size}"
    figure.text(_MARGIN / across, (top - _ABOVE / 2) / up, title, size=11, weight="bold", **_LITERAL)
    left, bottom = _MARGIN, top - _ABOVE - _PANEL_HEIGHT
    for panel, width in zip(component.panels, widths, strict=False):
        _draw(figure.add_axes((left / across, bottom / up, width / across, _PANEL_HEIGHT / up)), panel, width)
        left += width + _GAP


def _checked(components: int | Iterable[int], rank: int) -> list[int]:
    given = components if isinstance(components, Iterable) and not isinstance(components, str) else [components]
    numbers = [whole_number("A component's number", number, 0) for number in given]
    if not numbers:
        raise InputError("components is empty. Give at least one number, or None for the heaviest.")
    if max(numbers) >= rank:
        raise InputError(f"There is no component {max(numbers)}: this model has 0 to {rank - 1}.")
    return numbers


def _draw(axes: Any, panel: Panel, width: float) -> None:
    axes.set_title(_fitted(panel.axis.name, 24), loc="left", size=9, pad=4, **_LITERAL)
    if panel.axis.kind == "dates":  # The ticks may not tell the year.
        days = " to ".join(dict.fromkeys(end[:10] for end in panel.axis.extent.split(" to ")))
        axes.set_title(days, loc="right", size=8, color=GREY, pad=4, **_LITERAL)
    axes.spines[:].set_visible(False)
    axes.grid(False)
    axes.yaxis.tick_right()
    axes.tick_params(labelsize=8, colors=GREY, length=0)
    (_draw_series if panel.series else _draw_bars)(axes, panel)
    peak = f"Peak: {panel.entries[0].label} ({panel.entries[0].text})" if panel.series else ""
    lines = [_fitted(line, 16 * width) for line in (peak, panel.rest) if line]
    axes.set_xlabel("\n".join(lines), loc="left", size=8, color=GREY, labelpad=3, **_LITERAL)


def _draw_bars(axes: Any, panel: Panel) -> None:
    entries = panel.entries
    colours = [PALE_ORANGE if entry.value < 0 else PALE_BLUE for entry in entries]
    axes.barh(range(len(entries)), [abs(entry.value) for entry in entries], height=0.88, color=colours)
    for place, entry in enumerate(entries):
        where = {"transform": axes.get_yaxis_transform(), "va": "center_baseline", "clip_on": True}
        axes.text(0.015, place, _fitted(entry.label, 30), size=8, **where, **_LITERAL)
    axes.set(xlim=(0, abs(entries[0].value)), ylim=(BARS - 0.5, -0.5), xticks=[])
    axes.set_yticks(range(len(entries)), [entry.text for entry in entries], **_LITERAL)


def _draw_series(axes: Any, panel: Panel) -> None:
    columns = panel.axis.columns
    assert panel.series and columns
    highs, lows, edges = panel.series.highs, panel.series.lows, np.arange(columns.count + 1)
    for values, colour in (highs, BLUE), (lows, ORANGE):
        if values.any() and columns.spaced:
            axes.bar(edges[:-1] + 0.5, values, width=0.8, color=colour)
        elif values.any():  # The line keeps a spike visible when its column is thinner than a pixel.
            axes.stairs(values, edges, fill=True, facecolor=colour, edgecolor=colour, linewidth=0.6)
    axes.broken_barh(columns.weekends, (0, 1), transform=axes.get_xaxis_transform(), fc=RULE, alpha=0.4, zorder=0)
    axes.axhline(0, color=RULE, linewidth=0.8, clip_on=False)
    top, bottom = float(highs.max()), float(lows.min())
    axes.set(xlim=(0, columns.count), ylim=(bottom, top) if top > bottom else (0, 1))
    axes.set_xticks([at * columns.count for at, _ in columns.ticks], [text for _, text in columns.ticks], **_LITERAL)
    axes.tick_params("x", length=2)
    levels = [0, *(level for level in (top, bottom) if abs(level) > 0.1 * (top - bottom))]
    axes.set_yticks(levels, [panel.text(level) for level in levels], **_LITERAL)


def _fitted(text: str, room: float) -> str:
    """Cut to about the width of `room` small letters."""
    length = min(len(text), int(room))
    while sum(map(_width, clipped(text, length))) > room:
        length -= 1
    return clipped(text, length)


def _width(character: str) -> float:
    if unicodedata.east_asian_width(character) in "WF":
        return 2
    return 1.6 if character in "MWmw@%…" else 1.15 if character.isupper() else 1


def plot_ranks(rows: Sequence[Row], best: int, loss: str) -> Figure:
    held_out, ranks = rows[0].held_out is not None, [row.rank for row in rows]
    consistency = {row.rank: row.core_consistency for row in rows if row.core_consistency is not None}
    count = 2 + (held_out or bool(consistency))
    figure = StandaloneFigure(figsize=(3.7 * count, 3.3), layout="constrained")
    panels = figure.subplots(1, count)
    if consistency:
        _draw_consistency(panels[0], consistency)
    if held_out:
        panels[0].errorbar(ranks, [row.held_out for row in rows], [row.held_out_error for row in rows], **_LINE)
        panels[0].set(title="Held-out likelihood", ylabel="gain over rank 1, per event")
    _draw_objective(panels[-2], rows, loss)
    _draw_stability(panels[-1], rows)
    for panel in panels:
        _rank_axis(panel, ranks, best)
    panels[-1].legend(loc="lower left", fontsize="small")
    return figure


def _draw_consistency(panel: Any, consistency: dict[int, float]) -> None:
    """It can be millions below zero, which would flatten the part that matters."""
    panel.plot(list(consistency), np.maximum(list(consistency.values()), 0), **_LINE)
    if below := [rank for rank, value in consistency.items() if value < 0]:
        marks = panel.plot(below, [0] * len(below), "v", color=BLUE, markersize=9, label="below 0")
        panel.legend(handles=marks, loc="center right", fontsize="small")
    panel.axhline(CONSISTENT, color=GREY, linestyle=":", linewidth=1)
    panel.set(title="Core consistency", ylabel="100 at best", ylim=(-6, 104))


def _draw_objective(panel: Any, rows: Sequence[Row], loss: str) -> None:
    objectives = [row.objective for row in rows]
    panel.plot([row.rank for row in rows], objectives, **_LINE)
    panel.set(title="Error", ylabel=f"objective ({loss})")
    if 0 < 10 * min(objectives) < max(objectives):
        panel.set_yscale("log")


def _draw_stability(panel: Any, rows: Sequence[Row]) -> None:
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
