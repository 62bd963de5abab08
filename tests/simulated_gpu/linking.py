"""Sending CuPy's calls of CUDA's C functions to Python functions, in this process's memory alone.

The wheel loads the driver, cuBLAS and cuSOLVER by name, so empty libraries of those names are loaded first. The
runtime, CUB and Thrust are linked into the wheel. Either way, the start of each function is overwritten with a jump.
"""

import atexit
import ctypes
import inspect
import mmap
import re
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from tests.simulated_gpu import native
from tests.simulated_gpu.kernels import KernelFault
from tests.simulated_gpu.machine import INVALID_VALUE, LAUNCH_FAILURE, CudaError

_MOVE_TO_RAX, _JUMP_TO_RAX, _RETURN_ZERO = b"\x48\xb8", b"\xff\xe0", b"\x31\xc0\xc3"  # x86-64.

Address = Size = ctypes.c_uint64
Int = ctypes.c_int
IntOut, AddressOut = ctypes.POINTER(Int), ctypes.POINTER(Address)

functions: dict[str, Callable] = {}  # By their names in C.
messages: dict[int, str] = {}  # For each status, the cause of its last occurrence.
_callbacks: dict[str, object] = {}
_libc = ctypes.CDLL(None, use_errno=True)


def entry(*names: str) -> Callable:
    """Makes a function the one behind its own name in C, or behind these. Its annotations are its C types.

    It may leave out trailing parameters. One that returns a status has no annotation for that, and raises instead.
    """

    def register(function: Callable) -> Callable:
        functions.update(dict.fromkeys(names or [function.__name__], function))
        return function

    return register


def call(function: Callable, *arguments) -> int:
    """No exception can pass through C."""
    try:
        return function(*arguments) or 0
    except (CudaError, KernelFault) as error:
        status = getattr(error, "status", LAUNCH_FAILURE)
        messages[status] = str(error)
    except Exception:
        traceback.print_exc()
        status = INVALID_VALUE
    return status


def _callback(name: str) -> int:
    if name not in _callbacks:
        function = functions.get(name, partial(_missing, name))
        signature = inspect.signature(function)
        result = Int if signature.return_annotation is signature.empty else signature.return_annotation
        types = [own.annotation for own in signature.parameters.values() if own.kind != own.KEYWORD_ONLY]
        _callbacks[name] = ctypes.CFUNCTYPE(result, *types)(partial(call, function))
    return ctypes.cast(_callbacks[name], ctypes.c_void_p).value


def _missing(name: str):
    print(f"The simulated GPU has no {name}.", file=sys.stderr)
    raise CudaError(INVALID_VALUE, f"{name} isn't simulated")


def _overwrite(address: int, code: bytes) -> None:
    page, rights = address - address % mmap.PAGESIZE, mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC
    if _libc.mprotect(ctypes.c_void_p(page), ctypes.c_size_t(address + len(code) - page), rights):
        raise OSError(ctypes.get_errno(), "This system doesn't let a process change its own code")
    ctypes.memmove(address, code, len(code))


def _redirect(places: Iterable[tuple[str, int]]) -> None:
    for name, address in places:
        _overwrite(address, _MOVE_TO_RAX + _callback(name).to_bytes(8, "little") + _JUMP_TO_RAX)
        atexit.register(
            ctypes.memmove, address, _RETURN_ZERO, len(_RETURN_ZERO)
        )  # CuPy frees things after Python ends.


def _symbols(path: Path, *options: str) -> str:
    return subprocess.check_output(["nm", *options, path], text=True)


def imported(prefix: str, *paths: Path) -> set[str]:
    """The functions that these extension modules need from a library."""
    return {name for path in paths for name in re.findall(rf" U ({prefix}\w+)", _symbols(path, "--dynamic"))}


def provide_library(soname: str, names: Iterable[str]) -> None:
    """Once it is loaded, the dynamic linker takes it for any other of that name."""
    names, versions = sorted(names), native.CACHE / f"{soname}.versions"
    if not versions.exists():
        versions.parent.mkdir(parents=True, exist_ok=True)
        versions.write_text(f"{soname} {{ global: *; }};")
    source = "".join(f'extern "C" void {name}() {{ asm(".skip 16"); }}\n' for name in names)
    library = ctypes.CDLL(str(native.build(source, f"-Wl,-soname,{soname},--version-script={versions}")))
    _redirect((name, ctypes.cast(library[name], ctypes.c_void_p).value) for name in names)


def replace_functions(path: Path, pattern: str) -> None:
    """Those of an extension module whose symbols match. The pattern's group is the function's name."""
    ctypes.CDLL(str(path))
    mappings = Path("/proc/self/maps").read_text().splitlines()
    base = min(int(line.partition("-")[0], 16) for line in mappings if line.endswith(str(path.resolve())))
    if not (found := re.findall(rf"^(\w+) [tT] {pattern}$", _symbols(path, "--demangle"), re.M)):
        raise RuntimeError(f"{path} has no symbols like {pattern}. Install the version of CuPy in the Makefile.")
    _redirect((name, base + int(offset, 16)) for offset, name in found)
