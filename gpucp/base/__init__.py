"""What every other layer uses: errors, checks of arguments, labels, tracing and other libraries' objects."""

from gpucp.base.errors import InputError, OutOfMemory, printable, shape_text, size_text, warn
from gpucp.base.tracing import traced
from gpucp.base.validation import real_array, real_number, whole_number

__all__ = [
    "InputError", "OutOfMemory", "printable", "real_array", "real_number", "shape_text", "size_text", "traced", "warn",
    "whole_number",
]  # fmt: skip
