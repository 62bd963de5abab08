"""The only way up through the layers, for methods such as `model.save()`. A function's module loads on first use."""

from importlib import import_module
from typing import Any

MODULES = {
    "save_model": "gpucp.io.model_files",
    "write_ktensor": "gpucp.io.text_writers",
    "write_factor_table": "gpucp.io.factor_table",
    "plot": "gpucp.report.figure",
    "model_html": "gpucp.report.notebook",
    "tensor_html": "gpucp.report.notebook",
    "comparison_text": "gpucp.analysis.comparison.showing",
    "comparison_html": "gpucp.analysis.comparison.showing",
}


def __getattr__(name: str) -> Any:
    if name not in MODULES:
        raise AttributeError(f"There is no hook {name!r}.")
    return getattr(import_module(MODULES[name]), name)
