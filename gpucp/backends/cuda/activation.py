"""Using a GPU: only after its kernels have given right answers, and with a clear error when its memory runs out."""

import hashlib
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gpucp.backends import compilation
from gpucp.backends.cuda import sources
from gpucp.backends.cuda.device import CudaDevice
from gpucp.backends.cuda.device_copy import bytes_per_nonzero
from gpucp.backends.cuda.discovery import Unusable, gpu_number, load_cupy, one_line
from gpucp.backends.cuda.kernels import CudaKernels
from gpucp.backends.cuda.sources import Variant, variant_for
from gpucp.backends.cuda.workspace import SHORTEST_RUN, FactorPool, Workspace
from gpucp.backends.precision import working_precision
from gpucp.backends.selfcheck import Deviation, compare_with_reference
from gpucp.base import InputError, OutOfMemory, size_text, traced
from gpucp.tensor import SparseData, SparseTensor, TensorData

Outcome = TypeVar("Outcome")

_FACTOR_COPIES = 4, 24  # About how many arrays of the factors' size a fit holds: an alternating method, and the others.

# Per GPU: the variants that have passed, and None once its libraries have.
_passed: set[tuple[int, Variant | None]] = set()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_passed.clear)


def fault_of(device: str) -> str | None:
    """Why `device` can't be used, or None."""
    try:
        cupy = load_cupy()
        number = gpu_number(cupy, device)
        if (number, None) not in _passed:
            _try_gpu(cupy, number)
            _passed.add((number, None))
    except Unusable as fault:
        return str(fault)
    return None


def open_kernels(tensor: SparseTensor, rank: int, device: str, dtype: np.dtype[Any]) -> CudaKernels:
    """On the current GPU, which `run_on` sets."""
    precision = working_precision(SparseData(tensor), dtype)
    return CudaKernels(
        lambda r: Workspace(_checked(device, tensor.ndim, r, precision), tensor, r, precision), rank, dtype, device
    )


def open_device(data: TensorData, rank: int, device: str, dtype: np.dtype[Any]) -> CudaDevice[FactorPool]:
    precision = working_precision(data, dtype)
    return CudaDevice(
        lambda r: FactorPool(_checked(device, data.ndim, r, precision), data.shape, r, precision), rank, dtype, device
    )


def _checked(device: str, order: int, rank: int, precision: str) -> Any:
    """CuPy, once that variant of the kernels has passed."""
    try:
        _self_check(cupy := load_cupy(), order, rank, precision)
    except Unusable as fault:
        raise InputError(f"Device {device!r} can't be used: {fault}.") from None
    return cupy


def run_on(device: str, data: TensorData, rank: int, dtype: np.dtype[Any], job: Callable[[], Outcome]) -> Outcome:
    """Call `job` with the GPU current."""
    cupy = load_cupy()
    with cupy.cuda.Device(gpu_number(cupy, device)) as gpu:
        try:
            return job()
        except Exception as error:
            if not _is_out_of_memory(cupy, error):
                raise
            cause = one_line(error)
        # Raised out here, the error holds no traceback that would keep the fit's arrays alive.
        if data.local:
            data.local.release()
        needs = _needs(data, rank, working_precision(data, dtype))
        cheaper = "dtype='float32', " * (dtype == np.float64)
        raise OutOfMemory(
            f"Device {device!r} ran out of memory ({cause}). This fit needs about {needs}; the GPU has "
            f"{size_text(gpu.mem_info[1])}. Try {cheaper}a lower rank, release() on other tensors, or device='cpu'."
        )


def deviations(cupy: Any, order: int, rank: int, precision: str) -> list[Deviation]:
    """Of one variant on the current GPU, with enough nonzeros that rows cross the ends of runs and of blocks."""
    variant = variant_for(order, rank, precision)
    nnz = 5 * variant.groups * max(SHORTEST_RUN, variant.lanes) // 2

    def opened(tensor: SparseTensor) -> CudaKernels:
        return CudaKernels(lambda r: Workspace(cupy, tensor, r, precision), rank, precision)

    return compare_with_reference(opened, order, rank, precision, nnz)


@traced("phase", "self-check")
def _self_check(cupy: Any, order: int, rank: int, precision: str) -> None:
    """Each variant is compiled on its own, so each is checked before its first use."""
    key = cupy.cuda.Device().id, variant_for(order, rank, precision)
    if key in _passed:
        return
    with first_use(cupy, key[1]):
        found = deviations(cupy, order, rank, precision)
    if wrong := [deviation.kernel for deviation in found if not deviation.passed]:
        raise Unusable(
            f"its self-check failed: {', '.join(wrong)} gave wrong results at order {order}, rank {rank}, "
            f"{precision}. Use device 'cpu', and report this with the output of 'gpucp doctor'"
        )
    _passed.add(key)


def _try_gpu(cupy: Any, number: int) -> None:
    """CuPy loads NVRTC, cuBLAS and cuSOLVER only on use, and `auto` must know before it chooses."""
    try:
        with cupy.cuda.Device(number):
            _self_check(cupy, 3, 5, "float64")
            matrix = 2 * cupy.eye(2)
            float((cupy.linalg.inv(matrix) @ matrix).sum())
            bool((cupy.ones(256) > 0).any())  # This one compiles CUB's headers.
    except Unusable:
        raise
    except Exception as error:
        advice = (
            "Free some of its memory; nvidia-smi shows what holds it"
            if _is_out_of_memory(cupy, error)
            else "The extras 'gpucp[cuda13]' and 'gpucp[cuda12]' install the CUDA libraries that CuPy needs"
        )
        raise Unusable(f"a first test on GPU {number} failed ({one_line(error)}). {advice}") from None


def _is_out_of_memory(cupy: Any, error: Exception) -> bool:
    """From CuPy's pool, from the sort in Thrust, or from a CUDA library's own allocation."""
    signs = ("bad_alloc", "cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "STATUS_ALLOC_FAILED")
    return isinstance(error, cupy.cuda.memory.OutOfMemoryError) or any(sign in str(error) for sign in signs)


def _needs(data: TensorData, rank: int, precision: str) -> str:
    number = np.dtype(precision).itemsize
    factors = sum(data.shape) * variant_for(data.ndim, rank, precision).width * number
    least, most = (size_text(copies * factors) for copies in _FACTOR_COPIES)
    held = size_text(data.local.nnz * bytes_per_nonzero(data.ndim, precision) if data.local else data.cells * number)
    return f"{held} for the nonzeros and {least} to {most} for the factors and the solver (als and mu need the least)"


@contextmanager
def first_use(cupy: Any, variant: sources.Variant) -> Iterator[None]:
    """For a block that launches the variant's kernels for the first time in this process."""
    mark = _mark(cupy, variant)
    if not os.path.exists(mark):  # noqa: PTH110 (It is false for a closed folder too.)
        compilation.announce(otherwise=_log_once)
    with compilation.off_the_clock():
        yield
    if os.environ.get("CUPY_CACHE_IN_MEMORY", "0") == "0":
        with suppress(OSError):
            mark.touch()


def _mark(cupy: Any, variant: sources.Variant) -> Path:
    compiled = cupy.__version__, cupy.cuda.Device().compute_capability, sources.source(variant)
    folder = os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache")  # noqa: PTH111 (No home.)
    return Path(folder, f"gpucp-{hashlib.sha256(repr(compiled).encode()).hexdigest()[:32]}")


@cache
def _log_once() -> None:
    logging.getLogger("gpucp").warning(
        "gpucp is compiling its CUDA kernels, which can take half a minute. CuPy keeps them for later fits."
    )
