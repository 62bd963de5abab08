"""From a device's name to its kernels."""

import importlib
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np

from gpucp.backends.cuda.discovery import gpu_present
from gpucp.backends.dense.contraction import ArrayDevice
from gpucp.backends.dense.kernels import DenseKernels
from gpucp.backends.precision import working_precision
from gpucp.backends.protocols import Kernels, SparseKernels
from gpucp.backends.reference.kernels import NumpyDevice, NumpyKernels
from gpucp.base import InputError, traced, warn
from gpucp.tensor import DenseData, SparseTensor, TensorData

Outcome = TypeVar("Outcome")

DEVICES = ("auto", "cuda", "cuda:N", "cpu", "numpy")


def checked_device(device: object) -> str:
    if not isinstance(device, str) or not re.fullmatch("auto|cpu|numpy|cuda(:[0-9]{1,6})?", device):
        raise InputError(f"Unknown device {device!r}. The devices are: {', '.join(DEVICES)}.")
    return device


def choose_device(device: object) -> str:
    """The back end of that name, or for `auto` the fastest that can be used on a large tensor."""
    if (device := checked_device(device)) == "auto":
        return _best_device()
    if fault := fault_of(device):
        raise InputError(f"Device {device!r} can't be used: {fault}.")
    return device


def fault_of(device: str) -> str | None:
    """Why a named device can't be used and what to do, or None if it can."""
    if device.startswith("cuda"):
        return cast(str | None, _cuda().fault_of(device))
    if device == "cpu" and (fault := _numba_fault()):
        return f"{fault}. Repair Numba, or use the slower device 'numpy'"
    return None


def with_kernels(
    job: Callable[[Kernels], Outcome],
    data: TensorData,
    rank: int,
    device: str,
    dtype: np.dtype[Any],
    threads: int | None,
) -> Outcome:
    """Open the kernels and do a job with them, with their GPU current for as long as it lasts."""

    def run() -> Outcome:
        kernels = open_data(data, rank, device, dtype, threads)
        with _single_threaded_blas():
            return job(kernels)

    return cast(Outcome, _cuda().run_on(device, data, rank, dtype, run)) if device.startswith("cuda") else run()


@traced("phase", "device copy")
def open_data(data: TensorData, rank: int, device: str, dtype: np.dtype[Any], threads: int | None) -> Kernels:
    """Put this process's part of the data on the device, and load or compile what a fit needs."""
    if isinstance(data, DenseData):
        return DenseKernels(data, _open_device(data, rank, device, dtype, threads))
    assert data.local
    return open_kernels(data.local, rank, device, dtype, threads)


def _open_device(data: TensorData, rank: int, device: str, dtype: np.dtype[Any], threads: int | None) -> ArrayDevice:
    if device == "numpy":
        return NumpyDevice(dtype)
    if device.startswith("cuda"):
        return cast(ArrayDevice, _cuda().open_device(data, rank, device, dtype))
    from gpucp.backends.cpu.device import CpuDevice  # Importing Numba takes a good part of a second.

    return CpuDevice(data.shape, rank, dtype, working_precision(data, dtype), threads or default_threads())


def open_kernels(
    tensor: SparseTensor, rank: int, device: str, dtype: np.dtype[Any], threads: int | None
) -> SparseKernels:
    if device == "numpy":
        return NumpyKernels(tensor, dtype)
    if device.startswith("cuda"):
        return cast(SparseKernels, _cuda().open_kernels(tensor, rank, device, dtype))
    from gpucp.backends.cpu.kernels import CpuKernels  # Importing Numba takes a good part of a second.

    return CpuKernels(tensor, rank, dtype, threads or default_threads())


def _cuda() -> Any:
    """A fit on the CPU is spared the modules of that back end."""
    from gpucp.backends.cuda import activation

    return activation


@cache
def _best_device() -> str:
    """Cached, so that each warning comes once."""
    if gpu_present():
        if not (fault := _cuda().fault_of("cuda")):
            return "cuda"
        warn(f"gpucp found a GPU but can't use it: {fault}. Device 'cpu' silences this.")
    return host_device()


@cache
def host_device() -> str:
    """The best back end that works in main memory."""
    if fault := _numba_fault():
        warn(f"gpucp is using its much slower NumPy back end: {fault}.")
        return "numpy"
    return "cpu"


def _numba_fault() -> str | None:
    try:
        numba = importlib.import_module("numba")
    except (ImportError, OSError) as error:
        return f"Numba failed to load ({error})"
    return "NUMBA_DISABLE_JIT is set" if numba.config.DISABLE_JIT else None


def default_threads() -> int:
    """The cores that this process may use, or fewer where a scheduler or joblib has set the usual limits."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = (os.environ.get(name, "") for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"))
    return min([cores, *(int(limit) for limit in limits if limit.isdecimal() and int(limit) > 0)])


class _BlasLimit:
    """The limit is the whole process's, so overlapping fits share it and the last one to end lifts it."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock, self.fits = threading.Lock(), 0
        self.limit: Any = None


_blas = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_blas.reset)
    os.register_at_fork(after_in_child=_best_device.cache_clear)  # CUDA doesn't survive a fork.


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def _single_threaded_blas() -> Iterator[None]:
    """Idle BLAS threads spin, and would take the cores from our own."""
    with _blas.lock:
        if _blas.fits == 0:
            _blas.limit = _thread_pools().limit(limits=1, user_api="blas")
        _blas.fits += 1
    try:
        yield
    finally:
        with _blas.lock:
            _blas.fits -= 1
            if _blas.fits == 0:
                _blas.limit.restore_original_limits()
