"""Typed launches. A RawKernel checks nothing: it would take a Python int for a `long long`, and a view for its base."""

from typing import Any

from gpucp.backends.cuda import sources
from gpucp.backends.cuda.sources import BLOCK, Parameter, Variant
from gpucp.base import traced

DEFAULT_SHARED_BYTES = 48 * 1024  # A kernel must ask for more than this.


class Program:
    """The kernels of one variant. CuPy compiles them at the first launch, and keeps them in memory and on disk."""

    def __init__(self, cupy: Any, variant: Variant) -> None:
        self._cupy, self._signatures = cupy, sources.signatures(variant)
        code = sources.source(variant)
        self._kernels = {name: cupy.RawKernel(code, name, options=sources.OPTIONS) for name in self._signatures}

    def launch(
        self, name: str, grid: tuple[int, ...], *, threads: int = BLOCK, shared_bytes: int = 0, **arguments: Any
    ) -> None:
        """On the current device and stream. `arguments` go by the names in the .cu file; None is a null pointer."""
        kernel, parameters = self._kernels[name], self._signatures[name]
        if len(arguments) != len(parameters):
            raise TypeError(f"{name} takes {[parameter.name for parameter in parameters]}, not {list(arguments)}.")
        typed = tuple(self._typed(name, parameter, arguments[parameter.name]) for parameter in parameters)
        if shared_bytes > DEFAULT_SHARED_BYTES and shared_bytes > kernel.max_dynamic_shared_size_bytes:
            kernel.max_dynamic_shared_size_bytes = shared_bytes
        with traced("kernel", name):
            kernel(grid, (threads,), typed, shared_mem=shared_bytes)

    def _typed(self, kernel: str, parameter: Parameter, value: Any) -> Any:
        if not parameter.is_pointer:
            return parameter.dtype.type(value)
        if value is None or (
            isinstance(value, self._cupy.ndarray) and value.dtype == parameter.dtype and value.flags.c_contiguous
        ):
            return value
        raise TypeError(f"{kernel} needs {parameter.name} as a contiguous {parameter.dtype} array on the device.")
