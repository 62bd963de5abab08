"""What `gpucp doctor` finds out about each device."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from gpucp.backends import devices
from gpucp.backends.cuda import activation, discovery, offline
from gpucp.backends.selfcheck import Deviation, compare_with_reference

Cases = Sequence[tuple[int, str]]  # Rank and precision.

_CPU_NONZEROS = 100_000  # Enough for several threads.


@dataclass(frozen=True)
class Check:
    rank: int
    dtype: str
    error: float
    wrong: list[str]


@dataclass(frozen=True)
class Diagnosis:
    device: str
    description: str
    fault: str | None = None
    checks: list[Check] = field(default_factory=list)
    present: bool = True

    @property
    def passed(self) -> bool:
        """A device that is missing hasn't failed. One that is there but crashes or gives wrong answers has."""
        return not (self.present and self.fault) and not any(check.wrong for check in self.checks)


def examine_devices(order: int, cases: Cases) -> list[Diagnosis]:
    return [*_examine_gpus(order, cases), _examine_cpu(order, cases), Diagnosis("numpy", "the reference")]


def automatic_choice() -> str:
    return next(device for device in ("cuda", "cpu", "numpy") if devices.fault_of(device) is None)


def cuda_versions() -> dict[str, str]:
    versions = {}
    with suppress(discovery.Unusable):
        if driver := discovery.load_cupy().cuda.runtime.driverGetVersion():
            versions["driver"] = f"for CUDA {discovery.version_text(driver)}"
        versions["nvrtc"] = ".".join(map(str, offline.load_nvrtc().getVersion()))
    return versions


def _examine_gpus(order: int, cases: Cases) -> list[Diagnosis]:
    try:
        count = discovery.count_gpus(discovery.load_cupy())
    except discovery.Unusable as fault:
        return [Diagnosis("cuda", "NVIDIA GPUs", str(fault), present=False)]
    return [_examine_gpu(number, order, cases) for number in range(count)]


def _examine_gpu(number: int, order: int, cases: Cases) -> Diagnosis:
    cupy, device = discovery.load_cupy(), f"cuda:{number}"
    gpu, fault, checks = discovery.describe_gpu(cupy, number), activation.fault_of(device), []
    try:
        with cupy.cuda.Device(number):
            checks = _checks(partial(activation.deviations, cupy, order), cases)
    except Exception as error:  # Whatever goes wrong on a GPU is a finding.
        fault = fault or f"the check stopped ({discovery.one_line(error)})"
    return Diagnosis(device, f"{gpu.name}, {gpu.architecture}, {gpu.memory_bytes / 1e9:.0f} GB", fault, checks)


def _examine_cpu(order: int, cases: Cases) -> Diagnosis:
    def deviations(rank: int, dtype: str) -> list[Deviation]:
        opener = partial(devices.open_kernels, rank=rank, device="cpu", dtype=np.dtype(dtype), threads=None)
        return compare_with_reference(opener, order, rank, dtype, _CPU_NONZEROS // max(1, rank // 8))

    fault = devices.fault_of("cpu")
    checks = [] if fault else _checks(deviations, cases)
    return Diagnosis("cpu", f"Numba on {devices.default_threads()} threads", fault, checks)


def _checks(deviations: Callable[[int, str], list[Deviation]], cases: Cases) -> list[Check]:
    checks = []
    for rank, dtype in cases:
        found = deviations(rank, dtype)
        wrong = [own.kernel for own in found if not own.passed]
        checks.append(Check(rank, dtype, max(own.error for own in found), wrong))
    return checks
