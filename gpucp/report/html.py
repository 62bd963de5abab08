"""HTML from the templates. Every value is escaped unless a template says otherwise.

The tables for Jupyter have no script, and take their colours from the notebook's theme.
"""

import math
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from gpucp.analysis.labelling import labelled_model
from gpucp.analysis.printing import clipped, html_block
from gpucp.io.messages import counted
from gpucp.model import CPModel
from gpucp.report.svg import outline
from gpucp.report.text import percent, plain
from gpucp.report.view import View
from gpucp.tensor import SparseTensor

if TYPE_CHECKING:
    from jinja2 import Environment
_MOST_COMPONENTS = 10
_MOST_CELLS = 5
_MOST_ENTRIES = 2 * 10**7


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


def template_text(name: str) -> str:
    return (files("gpucp.report") / "templates" / name).read_text("utf-8")


@cache
def _environment() -> "Environment":
    import jinja2  # It is slow to import.

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(template_text),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(clipped=clipped, counted=counted, outline=outline, percent=percent, plain=plain)
    environment.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "separators": (",", ":"), "allow_nan": False}
    return environment


def model_html(model: CPModel, heading: str) -> str | None:
    """None leaves it to the plain text: merely showing a huge model must not take seconds and gigabytes."""
    if model.rank * sum(model.shape) > _MOST_ENTRIES:
        return None
    view = View(labelled_model(model))
    components = list(map(view.component, view.heaviest_first()[:_MOST_COMPONENTS]))
    return html_block([render("model.html", heading=heading, view=view, components=components)])


def tensor_html(tensor: SparseTensor) -> str:
    cells = [
        ([labels[index] for labels, index in zip(tensor.labels, cell, strict=True)], value)
        for cell, value in zip(tensor.indices[:_MOST_CELLS].tolist(), tensor.values[:_MOST_CELLS].tolist(), strict=True)
    ]
    return html_block([render("tensor.html", tensor=tensor, density=tensor.nnz / math.prod(tensor.shape), cells=cells)])
