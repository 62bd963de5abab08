"""Compiling the kernels for any architecture with NVRTC alone: no GPU and no driver."""

import importlib
import re
from dataclasses import dataclass
from typing import Any

from gpucp.backends.cuda import sources
from gpucp.backends.cuda.discovery import Unusable, load_cupy, one_line
from gpucp.backends.cuda.sources import Variant

_ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")
# In the order of the fields of `Resources`.
_FIGURES = r"Used (\d+) registers", r"(\d+) bytes smem", r"(\d+) bytes stack frame", r"(\d+) bytes spill stores"


@dataclass(frozen=True)
class Resources:
    kernel: str
    registers: int
    shared_bytes: int
    stack_bytes: int
    spill_bytes: int


@dataclass(frozen=True)
class Compilation:
    succeeded: bool
    messages: list[str]  # Warnings and errors.
    kernels: list[Resources]


def load_nvrtc() -> Any:
    """CuPy's own bindings, so it is the very compiler that a fit would use."""
    load_cupy()
    try:
        nvrtc = importlib.import_module("cupy_backends.cuda.libs.nvrtc")
        nvrtc.getVersion()
    except Exception as error:
        raise Unusable(
            f"NVRTC failed to load ({one_line(error)}). The extras 'gpucp[cuda13]' and 'gpucp[cuda12]' install it"
        ) from None
    return nvrtc


def architectures() -> list[str]:
    return [f"sm_{number}" for number in load_nvrtc().getSupportedArchs()]


def compile_variant(variant: Variant, architecture: str) -> Compilation:
    nvrtc = load_nvrtc()
    program = nvrtc.createProgram(sources.source(variant), "gpucp.cu", (), ())
    try:
        try:
            nvrtc.compileProgram(program, (*sources.OPTIONS, *_ADDED_BY_CUPY, f"-arch={architecture}", "-Xptxas=-v"))
            succeeded = True
        except nvrtc.NVRTCError:
            succeeded = False
        log = nvrtc.getProgramLog(program).rstrip("\0")
    finally:
        nvrtc.destroyProgram(program)
    messages = [line for line in log.splitlines() if line.strip() and not re.match(r"ptxas info|.* stack frame,", line)]
    reports = log.split("Compiling entry function '")[1:]
    return Compilation(succeeded, messages, sorted(map(_resources, reports), key=lambda own: own.kernel))


def _resources(report: str) -> Resources:
    return Resources(report.partition("'")[0], *(sum(map(int, re.findall(pattern, report))) for pattern in _FIGURES))
