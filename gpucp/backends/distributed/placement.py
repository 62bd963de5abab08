"""A GPU or a share of the cores for each process, and whether MPI can reach the GPU's memory."""

import ctypes
import os
import sys

from gpucp.backends.cuda.discovery import Unusable, count_gpus, load_cupy
from gpucp.backends.devices import choose_device, default_threads, fault_of, host_device
from gpucp.base import InputError, warn
from gpucp.parallel import Processes

DIRECT_SETTING = "GPUCP_CUDA_AWARE_MPI"


def own_device(device: str, processes: Processes) -> str:
    """Unless a GPU is named, the processes of a machine take its GPUs in turn. None touches another's."""
    if processes.count == 1:
        return choose_device(device)
    if device in ("auto", "cuda") and (gpus := _gpus()):
        gpu = f"cuda:{processes.neighbours.index(processes.number) % gpus}"
        if device == "auto" and (fault := fault_of(gpu)):
            warn(f"gpucp found a GPU but can't use it: {fault}. Device 'cpu' silences this.")
            gpu = host_device()
        device = gpu
    chosen = choose_device(device)
    processes.require_same({"device": chosen.partition(":")[0]}, "Name one that all of them can use.")
    return chosen


def own_threads(threads: int | None, processes: Processes) -> int | None:
    """The same number in all, as it decides the order of sums. Processes that may use the same cores share them."""
    if processes.count == 1:
        return threads
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    everyones = processes.gather(cores)
    rivals = sum(bool(cores & everyones[number]) for number in processes.neighbours)
    return min(processes.gather(threads or min(default_threads(), max(1, len(cores) // rivals))))


def sends_directly(device: str, processes: Processes) -> bool:
    """A library that can't read a GPU's memory would crash on it, so doubt means no."""
    if not device.startswith("cuda"):
        return False
    if (setting := os.environ.get(DIRECT_SETTING, "")) not in ("", "0", "1"):
        raise InputError(f"{DIRECT_SETTING} must be 0 or 1, not {setting!r}.")
    return all(processes.gather(setting == "1" if setting else _library_is_cuda_aware()))


def _library_is_cuda_aware() -> bool:
    """Open MPI and MPICH both answer this call. mpi4py doesn't wrap it, but links to the library that has it."""
    try:
        return bool(ctypes.CDLL(sys.modules["mpi4py.MPI"].__file__).MPIX_Query_cuda_support())
    except (OSError, AttributeError):
        return False


def _gpus() -> int:
    try:
        return count_gpus(load_cupy())
    except Unusable:
        return 0
