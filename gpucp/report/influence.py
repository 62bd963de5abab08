"""For each mode, its slices' residuals against their leverages: the plot in which an outlying sample shows."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpucp.analysis.slices import SliceResiduals, leverages, slice_residuals
from gpucp.io.messages import counted
from gpucp.report.axes import Axis
from gpucp.report.panels import Vector
from gpucp.report.text import amount
from gpucp.report.ticks import Ticks, number_ticks
from gpucp.report.view import View
from gpucp.tensor import TensorData

_FAR, _CLEARLY = 3.5, 1.5  # A residual stands out from so many standard deviations, and so many times the median.
_TIMES_MEAN, _HIGH_LEVERAGE = 3, 0.2  # A leverage stands out above both of these usual marks.
_ROWS, _MOST_DOTS, _GRID = 5, 1000, 60
_MARGIN = 1.06
_LABEL_WIDTH, _LABEL_HEIGHT = 40, 8


@dataclass(frozen=True)
class Dot:
    label: str
    x: float  # In a box of 100 by 100, from its top left corner.
    y: float
    residual: str
    ratio: str  # To the median.
    leverage: str
    fits_badly: bool
    dominates: bool

    @property
    def outlying(self) -> bool:
        return self.fits_badly or self.dominates


@dataclass(frozen=True)
class InfluencePlot:
    name: str
    extent: str
    dots: list[Dot]
    rows: list[Dot]  # Those that are furthest out.
    outliers: int
    limits: str  # A path along the median residual and the mark for leverage.
    top: str
    ticks: Ticks
    note: str

    @property
    def named(self) -> list[Dot]:
        """The outliers whose labels have room."""
        kept: list[Dot] = []
        for dot in self.rows:
            near = (abs(dot.x - other.x) < 2 * _LABEL_WIDTH and abs(dot.y - other.y) < _LABEL_HEIGHT for other in kept)
            kept += [dot] * (dot.outlying and not any(near))
        return kept


def influence_plots(view: View, data: TensorData | None) -> list[InfluencePlot]:
    """None for counts, whose residuals grow with their means, or where the squares leave the range of floats."""
    if data is None or not data.nnz or view.counts or not view.model._known_loss().models_mean:
        return []
    with np.errstate(all="ignore"):
        residuals = slice_residuals(data, view.model)
    if not all(np.isfinite(own.squares).all() and 0 < own.least < math.inf for own in residuals):
        return []
    modes = enumerate(zip(view.axes, residuals, strict=True))
    return [_plot(axis, own, leverages(view.model, mode)) for mode, (axis, own) in modes if len(axis.labels) > 1]


def _plot(axis: Axis, residuals: SliceResiduals, leverage: Vector) -> InfluencePlot:
    rms, typical, observed = residuals.rms, residuals.typical, np.flatnonzero(residuals.cells)
    mark = max(_TIMES_MEAN * leverage.sum() / len(observed), _HIGH_LEVERAGE)
    badly, dominant = (residuals.z > _FAR) & (rms > _CLEARLY * typical), leverage > mark
    outlying = badly | dominant
    distance = np.maximum(rms / (_CLEARLY * typical), np.where(dominant, leverage / mark, 0))
    order = observed[np.lexsort((-distance[observed], ~outlying[observed]))]
    top, right = _MARGIN * max(rms.max(), typical), _MARGIN * max(leverage.max(), 1e-9)
    x, y = 100 * leverage / right, 100 * (1 - rms / top)

    def dot(row: int) -> Dot:
        texts = amount(rms[row]), amount(round(rms[row] / typical, 1)), f"{leverage[row]:.2g}"
        place = round(float(x[row]), 1), round(float(y[row]), 1)
        return Dot(axis.text(row), *place, *texts, bool(badly[row]), bool(dominant[row]))

    drawn = _apart(order, x, y)
    notes = (
        [f"Nothing is observed in {counted(unobserved, 'slice')}."] if (unobserved := len(rms) - len(observed)) else []
    )
    notes += ["Of dots that would cover each other, one is drawn."] * (len(drawn) < len(order))
    ticks = [(at / right, text) for at, text in number_ticks(0, right, 0) if at / right > 0.3 and at <= 1]
    return InfluencePlot(
        name=axis.name,
        extent=counted(len(rms), "slice"),
        dots=list(map(dot, drawn[::-1].tolist())),
        rows=list(map(dot, order[:_ROWS].tolist())),
        outliers=int(outlying[observed].sum()),
        limits=f"M0 {100 * (1 - typical / top):.1f}H100" + f"M{100 * mark / right:.1f} 0V100" * bool(mark < right),
        top=amount(top),
        ticks=[(0, "leverage 0"), *ticks],
        note=" ".join(notes),
    )


def _apart(order: NDArray[np.intp], x: Vector, y: Vector) -> NDArray[np.intp]:
    """If they are many, the first in each square of a grid."""
    if len(order) <= _MOST_DOTS:
        return order
    across, down = ((own[order] * _GRID / 100).astype(int) for own in (x, y))
    return order[np.sort(np.unique(across * (_GRID + 1) + down, return_index=True)[1])]
