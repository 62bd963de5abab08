"""What the page's script knows: the labels that can be searched for, and the names of the columns."""

from collections.abc import Sequence
from typing import Any

from gpucp.report.panels import BARS, Panel
from gpucp.report.view import Component, View

_BYTES = 4_000_000  # For all panels together. Every label of every component could take gigabytes.
_BYTES_PER_ENTRY = 15


def script_data(view: View, components: Sequence[Component]) -> dict[str, Any]:
    """A component's entries in a mode are a flat list of pairs: a place in the mode's `labels`, and a value."""
    allowance = _BYTES // (len(components) * len(view.axes))
    known: list[dict[str, int]] = [{} for _ in view.axes]
    entries = {
        component.number: [_entries(panel, known[mode], allowance) for mode, panel in enumerate(component.panels)]
        for component in components
    }
    modes = [
        {"name": axis.name, "labels": list(labels), "columns": axis.columns.names if axis.columns else []}
        for axis, labels in zip(view.axes, known, strict=True)
    ]
    return {"shares": view.shares, "modes": modes, "entries": entries}


def _entries(panel: Panel, known: dict[str, int], allowance: int) -> list[float]:
    pairs: list[float] = []
    for row, value in zip(panel.rows.tolist(), panel.values.tolist(), strict=True):
        text = panel.axis.text(row)
        allowance -= _BYTES_PER_ENTRY + (0 if text in known else len(text.encode()) + 3)
        if allowance < 0 and len(pairs) >= 2 * BARS:  # What the page shows can always be found.
            break
        pairs += known.setdefault(text, len(known)), float(f"{value:.3g}")
    return pairs
