"""Filling in the templates. Every value is escaped unless a template says otherwise."""

from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from gpucp.analysis.printing import clipped
from gpucp.report.drawing import outline
from gpucp.report.text import counted, percent, plain

if TYPE_CHECKING:
    from jinja2 import Environment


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
