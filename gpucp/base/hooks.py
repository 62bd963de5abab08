"""The only way up through the layers, for methods such as `model.save()`. A function's module loads on first use."""

from importlib import import_module
from typing import Any

MODULES = {
    "save_model": "gpucp.io.files",
    "write_ktensor": "gpucp.io.formats.text_writers",
    "write_factor_table": "gpucp.io.spreadsheet",
    "plot": "gpucp.report.figures",
    "plot_ranks": "gpucp.report.figures",
    "model_html": "gpucp.report.html",
    "tensor_html": "gpucp.report.html",
}


def __getattr__(name: str) -> Any:
    if name not in MODULES:
        raise AttributeError(f"There is no hook {name!r}.")
    return getattr(import_module(MODULES[name]), name)
