"""The report as one HTML file."""

import base64
import hashlib
from typing import Any

from gpucp.base import InputError
from gpucp.io.kinds import file_kind
from gpucp.io.paths import PathLike, as_path, check_writable, writing
from gpucp.model import CPModel
from gpucp.report import overview
from gpucp.report.drawing import convergence
from gpucp.report.rendering import render, template_text
from gpucp.report.search import script_data
from gpucp.report.subject import checked_subject
from gpucp.report.view import View
from gpucp.tensor import SparseTensor, as_tensor


def write_report(model: CPModel, path: PathLike, *, tensor: Any = None) -> None:
    """Write an HTML page with an overview, and each component with a panel per mode. It needs no other file.

    `tensor` is the data, as anything that `as_tensor` takes. It adds the data's totals and how well the model fits,
    and lends its labels to a model that has none. The file is written whole or not at all, and never over a
    tensor, a model or a checkpoint.
    """
    check_writable(path)
    if (target := as_path(path)).exists() and (kind := file_kind(target)) in ("tensor", "model", "checkpoint"):
        raise InputError(f"{target}: the page would overwrite a {kind}. Choose another name, or remove it first.")
    data = None if tensor is None else as_tensor(tensor)
    page = _page(View(checked_subject(model, data)), data)
    with writing(path) as file:
        file.write(page.encode())


def _page(view: View, tensor: SparseTensor | None) -> str:
    components = list(map(view.component, view.heaviest_first()))
    summary = overview.source_summary(view.model, tensor)
    script = template_text("report.js")
    return render(
        "report.html",
        view=view,
        components=components,
        source=summary and overview.source_name(summary),
        account=summary and str(summary),
        has_tensor=tensor is not None,
        data_facts=overview.data_facts(view, tensor),
        model_facts=overview.method_facts(view) + overview.fit_facts(view, tensor),
        curve=convergence(view.model.history),
        whole=overview.whole_panels(view, tensor),
        script_data=script_data(view, components),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
