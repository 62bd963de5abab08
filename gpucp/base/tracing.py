"""NVTX ranges for Nsight, in the domain `gpucp`. With no profiler attached they cost next to nothing."""

from contextlib import nullcontext
from functools import cache
from typing import Literal, TypeVar, cast

try:
    import nvtx
except ImportError:  # It has no wheels for macOS, where there is no Nsight to see a range either.
    nvtx = None

Function = TypeVar("Function")

_COLOURS = {"fit": 0x4477AA, "iteration": 0x66CCEE, "phase": 0xCCBB44, "kernel": 0x228833}


class Range(nullcontext[None]):
    """Both a context manager and a decorator, as NVTX's ranges are. This one stands in for them, and does nothing."""

    def __call__(self, function: Function) -> Function:
        return function


@cache
def traced(level: Literal["fit", "iteration", "phase", "kernel"], name: str) -> Range:
    return cast(Range, nvtx.annotate(name, _COLOURS[level], domain="gpucp", category=level)) if nvtx else Range()
