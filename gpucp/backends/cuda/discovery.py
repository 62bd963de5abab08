"""Finding CuPy, the driver and the GPUs, and saying which of them is missing."""

import ctypes
import importlib
import re
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

_NO_DEVICE, _STUB_LIBRARY, _INSUFFICIENT_DRIVER, _NOT_INITIALISED = 100, 34, 35, 3
_OLDEST_CUPY = 14, 1  # Before it, a sort that runs out of memory gives a wrong result and no error.


class Unusable(Exception):
    """Why CUDA can't be used, and what to do about it."""


@dataclass(frozen=True)
class Gpu:
    number: int
    name: str
    architecture: str
    memory_bytes: int
    peak_bytes_per_second: float | None


def load_cupy() -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):  # It warns of a missing toolkit, which our own checks report.
            cupy = importlib.import_module("cupy")
    except Exception as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        fault = "CuPy is not installed" if missing else f"CuPy failed to load ({one_line(error)})"
        raise Unusable(
            f"{fault}. Reinstall gpucp with the extra for the CUDA version that nvidia-smi shows, "
            "gpucp[cuda13] or gpucp[cuda12]; in a checkout, pip install '.[cuda13]'"
        ) from None
    version = getattr(cupy, "__version__", "")
    if (0,) < tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST_CUPY:
        raise Unusable(f"CuPy {version} is too old. Upgrade it to {'.'.join(map(str, _OLDEST_CUPY))} or later")
    return cupy


def count_gpus(cupy: Any) -> int:
    try:
        count: int = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        if (status := getattr(error, "status", None)) != _NO_DEVICE:
            raise Unusable(_driver_fault(cupy, status, error)) from None
        count = 0
    if count == 0:
        raise Unusable("the NVIDIA driver finds no GPU. Check nvidia-smi and CUDA_VISIBLE_DEVICES")
    return count


def gpu_number(cupy: Any, device: str) -> int:
    """A plain "cuda" is CuPy's current GPU."""
    count = count_gpus(cupy)
    try:
        current = cupy.cuda.Device().id  # After a fork, the count can come from a cache and this be the first to fail.
    except Exception as error:
        raise Unusable(_driver_fault(cupy, getattr(error, "status", None), error)) from None
    number = int(device.partition(":")[2] or current)
    if number >= count:
        there = "only cuda:0" if count == 1 else f"cuda:0 to cuda:{count - 1}"
        raise Unusable(f"there is no such GPU: the driver shows {there}. Check nvidia-smi and CUDA_VISIBLE_DEVICES")
    return number


def describe_gpu(cupy: Any, number: int) -> Gpu:
    properties, attributes = cupy.cuda.runtime.getDeviceProperties(number), cupy.cuda.Device(number).attributes
    # Two transfers a cycle; the clock is in kHz and the bus in bits.
    peak = 2 * attributes.get("MemoryClockRate", 0) * 1e3 * attributes.get("GlobalMemoryBusWidth", 0) / 8
    architecture = f"sm_{properties['major']}{properties['minor']}"
    return Gpu(number, properties["name"].decode(), architecture, properties["totalGlobalMem"], peak or None)


def free_memory(cupy: Any) -> int:
    """What CuPy's pool could still hand out on the current GPU: what it keeps in reserve, and what nobody holds."""
    pool = cupy.get_default_memory_pool()
    free: int = cupy.cuda.Device().mem_info[0] + pool.free_bytes()
    return min(free, max(pool.get_limit() - pool.used_bytes(), 0)) if pool.get_limit() else free


def gpu_present() -> bool:
    """Whether there is a GPU at all, usable or not. Without a working CuPy, the driver itself is asked."""
    with suppress(Unusable):
        return count_gpus(load_cupy()) > 0
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
        return driver.cuInit(0) not in (_NO_DEVICE, _STUB_LIBRARY)
    except (OSError, AttributeError):
        return False


def version_text(version: int) -> str:
    return f"{version // 1000}.{version % 1000 // 10}"


def one_line(error: BaseException) -> str:
    text = " ".join(str(error).split()) or type(error).__name__
    return text.rstrip(".") if len(text) <= 300 else f"{text[:297]}..."


def _driver_fault(cupy: Any, status: int | None, error: Exception) -> str:
    if status == _NOT_INITIALISED:
        return (
            f"CUDA failed to start ({one_line(error)}). It doesn't survive a fork, so start worker processes with "
            "the 'spawn' method"
        )
    if status not in (_INSUFFICIENT_DRIVER, _STUB_LIBRARY):
        return f"the NVIDIA driver doesn't answer ({one_line(error)}). Check that nvidia-smi works"
    if status == _STUB_LIBRARY or not (version := cupy.cuda.runtime.driverGetVersion()):
        return "no NVIDIA driver is loaded. Install one and check that nvidia-smi works; a container needs --gpus all"
    return (
        f"the NVIDIA driver supports CUDA {version_text(version)}, which is too old for this CuPy. "
        "Update the driver, or uninstall CuPy and install the extra 'gpucp[cuda12]'"
    )
