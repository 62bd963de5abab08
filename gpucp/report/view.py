"""A model in standard form, with a panel for each mode of each component."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from gpucp.model import CPModel
from gpucp.report.axes import make_axis
from gpucp.report.panels import Panel, Vector, make_panel
from gpucp.report.text import amount, percent


@dataclass(frozen=True)
class Component:
    number: int
    share: float
    size: str
    panels: list[Panel]  # None of them if it is dead.

    @property
    def concentration(self) -> float:
        others = [panel for panel in self.panels if panel.axis.kind not in ("dates", "clock")]
        return _focus([panel for panel in others if len(panel.axis.labels) > 1] or self.panels)

    @property
    def burstiness(self) -> float:
        dates, clocks = ([panel for panel in self.panels if panel.axis.kind == kind] for kind in ("dates", "clock"))
        return _focus(dates or clocks)

    @property
    def leading(self) -> list[tuple[str, list[str]]]:
        """Modes, with the labels that stand out in them."""
        return [(panel.axis.name, labels) for panel in self.panels if (labels := panel.leading)]


def _focus(panels: Sequence[Panel]) -> float:
    return fmean(panel.focus for panel in panels) if panels else 0.0


class View:
    """Columns sum to one where the model counts something, and have unit length otherwise."""

    def __init__(self, model: CPModel) -> None:
        self.model = model
        nonnegative = all(array.min() >= 0 for array in (model.weights, *model.factors))
        self.counts = nonnegative and model._known_loss().counts
        self.shares = self.counts or (nonnegative and model.loss is None)
        # In logarithms, since a product of finite norms needn't be finite.
        with np.errstate(divide="ignore", over="ignore"):
            logs = np.log(np.abs(model.weights)) + sum(map(self._log_norms, model.factors))
            self.weights = np.sign(model.weights) * np.exp(logs)
        self.live = np.isfinite(logs)
        sizes = np.exp(logs - logs.max()) if self.live.any() else np.zeros(model.rank)
        self.fractions = sizes / (sizes.sum() or 1)
        modes = zip(model.mode_names, model.labels, model.factors, strict=True)
        self.axes = [make_axis(*mode, self.fractions) for mode in modes]
        self.has_time = any(axis.kind in ("dates", "clock") for axis in self.axes)

    def heaviest_first(self) -> list[int]:
        return [int(number) for number in np.argsort(-self.fractions.round(12), kind="stable")]

    def component(self, number: int) -> Component:
        if not self.live[number]:
            return Component(number, 0.0, "unused (weight 0)", [])
        weight, share = amount(self.weights[number]), float(self.fractions[number])
        size = f"{weight} events" if self.counts else f"weight {weight}"
        panels = self.panels([factor[:, number] for factor in self.model.factors], self.shares)
        return Component(number, share, f"{size} ({percent(share)})", panels)

    def panels(self, columns: Sequence[Vector], shares: bool) -> list[Panel]:
        return [
            make_panel(axis, _normalised(column, shares), shares)
            for axis, column in zip(self.axes, columns, strict=True)
        ]

    def _log_norms(self, factor: Vector) -> Vector:
        peaks = np.maximum(factor.max(axis=0), -factor.min(axis=0))
        scales, sums = np.where(peaks == 0, 1, peaks), np.zeros(len(peaks))
        for first in range(0, len(factor), 4096):  # A copy of a whole factor could be large.
            block = factor[first : first + 4096] / scales
            sums += (block if self.shares else block * block).sum(axis=0)
        return np.asarray(np.log(scales) + np.log(sums) * (1 if self.shares else 0.5))


def _normalised(column: Vector, shares: bool) -> Vector:
    own = np.array(column, np.float64)
    own /= np.abs(own).max()
    own /= own.sum() if shares else np.sqrt(own @ own)
    return own
