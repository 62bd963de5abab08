"""The report as one HTML file."""

import base64
import hashlib
from collections.abc import Sequence
from typing import Any

from gpucp.analysis.cells import axes_of
from gpucp.analysis.labelling import labelled_model
from gpucp.base import InputError
from gpucp.fitting.inputs import checked_data
from gpucp.io.file_kinds import file_kind
from gpucp.io.paths import PathLike, as_path, check_writable, writing
from gpucp.model import CPModel
from gpucp.report import overview
from gpucp.report.html import render, template_text
from gpucp.report.influence import influence_plots
from gpucp.report.panels import BARS, Panel
from gpucp.report.svg import convergence
from gpucp.report.view import Component, View
from gpucp.tensor import TensorData

_SEARCH_BYTES = 4_000_000  # For all panels together. Every label of every component could take gigabytes.
_BYTES_PER_ENTRY = 15


def write_report(model: CPModel, path: PathLike, *, tensor: Any = None, mask: Any = None) -> None:
    """Write an HTML page with an overview, and each component with a panel per mode. It needs no other file.

    `tensor` is the data, which with `mask` is as for `decompose`. It adds the data's totals, how well the model fits
    and, for real values, each slice's residual and leverage. It lends its labels to a model that has none. The file is
    written whole or not at all, and never over a tensor, a model or a checkpoint.
    """
    check_writable(path)
    if (target := as_path(path)).exists() and (kind := file_kind(target)) in ("tensor", "model", "checkpoint"):
        raise InputError(f"{target}: the page would overwrite a {kind}. Choose another name, or remove it first.")
    if tensor is None and mask is not None:
        raise InputError("mask marks the observed cells of the data, so give that too, as tensor= (--tensor).")
    data = None if tensor is None else checked_data(tensor, mask)
    page = _page(View(labelled_model(model, None if data is None else axes_of(data))), data)
    with writing(path) as file:
        file.write(page.encode())


def _page(view: View, data: TensorData | None) -> str:
    components = list(map(view.component, view.heaviest_first()))
    summary = overview.source_summary(view.model, data)
    script = template_text("report.js")
    return render(
        "report.html",
        view=view,
        components=components,
        source=summary and overview.source_name(summary),
        account=summary and str(summary),
        has_tensor=data is not None,
        has_missing=bool(data and data.missing),
        influence=influence_plots(view, data),
        data_facts=overview.data_facts(view, data),
        model_facts=overview.method_facts(view) + overview.fit_facts(view, data),
        curve=convergence(view.model.history),
        whole=overview.whole_panels(view, data),
        script_data=script_data(view, components),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def script_data(view: View, components: Sequence[Component]) -> dict[str, Any]:
    """What the page's script knows: the labels that can be searched for, and the names of the columns.

    A component's entries in a mode are a flat list of pairs: a place in the mode's `labels`, and a value.
    """
    allowance = _SEARCH_BYTES // (len(components) * len(view.axes))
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
