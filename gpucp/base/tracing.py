"""NVTX ranges for Nsight, in the domain `gpucp`. With no profiler attached they cost next to nothing."""

from functools import cache
from typing import Any, Literal, Protocol, TypeVar

try:
    import nvtx
except ImportError:  # It has no wheels for macOS, where there is no Nsight to see a range either.
    nvtx = None

Function = TypeVar("Function")

_COLOURS = {"fit": 0x4477AA, "iteration": 0x66CCEE, "phase": 0xCCBB44, "kernel": 0x228833}


class Range(Protocol):
    """Both a context manager and a decorator."""

    def __enter__(self) -> object: ...

    def __exit__(self, *error: object) -> None: ...

    def __call__(self, function: Function) -> Function: ...


@cache
def traced(level: Literal["fit", "iteration", "phase", "kernel"], name: str) -> Range:
    span: Any = nvtx.annotate(name, _COLOURS[level], domain="gpucp", category=level) if nvtx else _Untraced()
    result: Range = span
    return result


class _Untraced:
    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        pass

    def __call__(self, function: Function) -> Function:
        return function
