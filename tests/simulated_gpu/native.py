"""Building the simulator's native code, once for each source text and processor."""

import ctypes
import fcntl
import hashlib
import re
import subprocess
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / "build" / "simulated_gpu"

# Floating point must stay exactly as it is written.
_OPTIONS = "-std=c++20", "-O3", "-march=native", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off"


def build(source: str, *options: str, depends_on: str = "") -> Path:
    """A shared library. Processes that start together wait for the first, which builds it."""
    path = CACHE / f"{hashlib.sha256(repr((source, options, depends_on)).encode()).hexdigest()[:20]}.so"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with (CACHE / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not path.exists():
                command = ["g++", "-shared", "-fPIC", *options, "-xc++", "-", "-o", draft := path.with_suffix(".draft")]
                subprocess.run(command, input=source, text=True, check=True)
                draft.replace(path)
    return path


@cache
def interpreter() -> ctypes.CDLL:
    folder = HERE / "interpreter"
    sources = "".join(path.read_text("utf-8") for path in sorted(folder.iterdir()))
    processor = re.search(r"^flags.*", Path("/proc/cpuinfo").read_text(), re.M)[0]
    path = build('#include "launch.cpp"', *_OPTIONS, "-fno-math-errno", f"-I{folder}", depends_on=sources + processor)
    library = ctypes.CDLL(str(path))
    library.find_operation.restype = ctypes.c_void_p
    return library


@cache
def operation(name: str) -> int | None:
    return interpreter().find_operation(name.encode())
