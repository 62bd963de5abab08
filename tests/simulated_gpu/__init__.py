"""A simulated GPU under the unmodified CuPy wheel and the real NVRTC. It is test equipment, and not a device.

| File | Job |
|---|---|
| `linking.py` | Sends CuPy's calls of C functions to Python, in this process alone. |
| `runtime.py`, `algebra.py`, `primitives.py` | Those functions: CUDA itself; cuBLAS and cuSOLVER; CUB and Thrust. |
| `machine.py` | The GPUs, their memory, and the counts that tests read. |
| `ptx.py`, `lowering.py`, `assembler.py` | From the PTX that NVRTC makes to the interpreter's instructions. |
| `interpreter/`, `kernels.py` | Runs them, a warp at a time, and checks each access to memory. |
| `checks.py` | Holds a RawKernel's arguments against its parameters. |
"""

import importlib.util
import os
import platform
import re
import shutil
import sys
from pathlib import Path

DEFAULT_ARCHITECTURE = 75  # It has the least shared memory.
DEFAULT_MEMORY = 16 * 10**9


def install(*, memory=DEFAULT_MEMORY, architecture=DEFAULT_ARCHITECTURE, gpus=1, multiprocessors=2, checks=False):
    """For the rest of this process, in which CuPy must not have been imported yet. Returns the `Machine`."""
    if fault := _fault():
        raise RuntimeError(f"The simulated GPU {fault}.")
    from tests.simulated_gpu import native
    from tests.simulated_gpu.machine import SHARED_KILOBYTES, Gpu, machine

    machine.memory, machine.architecture, machine.gpus = memory, architecture, [Gpu() for _ in range(gpus)]
    machine.multiprocessors, machine.checks = multiprocessors, checks
    machine.shared_bytes = 1024 * SHARED_KILOBYTES[architecture]
    os.environ["CUPY_COMPILE_WITH_PTX"] = "1"
    os.environ.setdefault("CUPY_CACHE_DIR", str(native.CACHE / "cupy"))
    native.interpreter()
    _link(Path(importlib.util.find_spec("cupy").origin).parents[1])
    import cupy

    from tests.simulated_gpu.checks import CheckedKernel

    cupy.RawKernel = CheckedKernel
    return machine


def _fault():
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return "needs Linux on x86-64"
    if not (shutil.which("g++") and shutil.which("nm")):
        return "needs g++ and nm"
    if "cupy" in sys.modules:
        return "must be installed before CuPy is imported"
    return None if importlib.util.find_spec("cupy") else "needs CuPy, which 'make simulated-gpu' installs in .venv"


def _link(packages: Path) -> None:
    from tests.simulated_gpu import algebra, linking, primitives, runtime  # noqa: F401 (They fill `linking.functions`.)

    def module(name: str) -> Path:
        return next(packages.glob(f"{name}.cpython-*.so"))

    libraries = "cupy_backends/cuda/libs"
    linking.provide_library("libcuda.so.1", filter(re.compile("cu[A-Z]").match, linking.functions))
    for soname in "libcublasLt.so.13", "libnvJitLink.so.13":  # CuPy looks for what the next ones depend on.
        linking.provide_library(soname, [])
    for soname, prefix, users in [
        ("libcublas.so.13", "cublas", [f"{libraries}/cublas"]),
        ("libcusolver.so.12", "cusolver", [f"{libraries}/cusolver", "cupyx/_cusolver"]),
        ("libcusparse.so.12", "cusparse", [f"{libraries}/cusparse"]),
    ]:
        linking.provide_library(soname, linking.imported(prefix, *map(module, users)))
    linking.replace_functions(module("cupy_backends/cuda/api/runtime"), r"(cuda[A-Z]\w+)")
    for name in "cub", "thrust":
        linking.replace_functions(module(f"cupy/cuda/{name}"), rf"({name}_\w+)\(.*\)")
