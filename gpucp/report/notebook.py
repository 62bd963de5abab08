"""Tables for Jupyter. They have no script, and take their colours from the notebook's theme."""

import math

from gpucp.analysis.printing import html_block
from gpucp.model import CPModel
from gpucp.report.rendering import render
from gpucp.report.subject import checked_subject
from gpucp.report.view import View
from gpucp.tensor import SparseTensor

_MOST_COMPONENTS = 10
_MOST_CELLS = 5
_MOST_ENTRIES = 2 * 10**7


def model_html(model: CPModel, heading: str) -> str | None:
    """None leaves it to the plain text: merely showing a huge model must not take seconds and gigabytes."""
    if model.rank * sum(model.shape) > _MOST_ENTRIES:
        return None
    view = View(checked_subject(model))
    components = list(map(view.component, view.heaviest_first()[:_MOST_COMPONENTS]))
    return html_block([render("model.html", heading=heading, view=view, components=components)])


def tensor_html(tensor: SparseTensor) -> str:
    cells = [
        ([labels[index] for labels, index in zip(tensor.labels, cell, strict=True)], value)
        for cell, value in zip(tensor.indices[:_MOST_CELLS].tolist(), tensor.values[:_MOST_CELLS].tolist(), strict=True)
    ]
    return html_block([render("tensor.html", tensor=tensor, density=tensor.nnz / math.prod(tensor.shape), cells=cells)])
