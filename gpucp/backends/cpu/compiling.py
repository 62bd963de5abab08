"""Compiling the kernels once per precision, and keeping them on disk."""

import hashlib
import os
import threading
import types
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
from llvmlite import binding
from numba.extending import register_jitable

from gpucp.backends import compilation
from gpucp.backends.cpu import checksums, numba_internals
from gpucp.parallel.signals import deferred

Kernel = Callable[..., Any]

# All that a kernel takes code or constants from.
SOURCES = ("backends/cpu/**/*.py", "backends/sampling/*.py", "backends/protocols.py", "base/hashing.py", "losses.py")


class _Abandoned(BaseException):
    """Leaves the compiler between two passes. Like `KeyboardInterrupt`, it passes Numba's handlers of errors."""


def _options(**undocumented: bool) -> dict[str, Any]:
    """No allocation and no exceptions inside a kernel, so Numba needs no reference counts there."""
    wanted = {"_nrt": False, "no_cfunc_wrapper": True, **undocumented}
    return {"error_model": "numpy"} | {name: wanted[name] for name in wanted if name in numba_internals.known_options()}


def helper(function: Kernel, **options: Any) -> Kernel:
    """A piece of a kernel. It is never called from Python."""
    if "no_cpython_wrapper" in numba_internals.known_options():
        return cast(Kernel, numba.njit(function, **_options(no_cpython_wrapper=True), **options))
    return cast(Kernel, register_jitable(**_options(), **options)(function))


def compile_kernel(function: Kernel, signature: tuple[Any, ...], tag: str) -> Kernel:
    """Machine code for `function` that runs without the GIL, from the disk cache if it is there."""
    # Numba names cache files after the function and watches only the file that defines it. Putting all sources
    # into the name keeps stale helpers out; one signature per name keeps processes from racing over an index.
    named = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    named.__qualname__ = f"{function.__name__}_{tag}_{_fingerprint()}"
    with compilation.off_the_clock():
        while True:  # The signal's handler may let the work go on.
            with deferred() as signals, suppress(_Abandoned):
                return _until_signalled(named, signature, signals)


def _until_signalled(named: Kernel, signature: tuple[Any, ...], signals: list[int]) -> Kernel:
    """Ctrl-C is held back, since LLVM's callbacks and finalizers would swallow it, and acted on between passes."""
    thread = threading.current_thread()

    def leave_if_signalled() -> None:
        if signals and threading.current_thread() is thread:
            raise _Abandoned

    with numba_internals.watching(compilation.announce, leave_if_signalled):
        return _cached_if_possible(named, signature)


def _cached_if_possible(named: Kernel, signature: tuple[Any, ...]) -> Kernel:
    # Mostly no directory can be written. That costs time, not the fit, and a fault of the kernel's own comes again.
    with suppress(Exception):
        return _through_cache(named, signature)
    return cast(Kernel, numba.njit([signature], nogil=True, **_options())(named))


def _through_cache(named: Kernel, signature: tuple[Any, ...]) -> Kernel:
    dispatcher = numba.njit(named, cache=True, nogil=True, **_options())
    folder = dispatcher.stats.cache_path
    checksums.discard_damaged(folder, named.__qualname__)
    numba_internals.load_quickly(dispatcher)
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    if not dispatcher.stats.cache_hits:
        checksums.add_checksums(folder, named.__qualname__)
    return cast(Kernel, dispatcher)


@cache
def _fingerprint() -> str:
    digest = hashlib.sha256(repr((_processor(), sorted(numba_internals.known_options()))).encode())
    package = Path(__file__).parents[2]
    for source in (source for pattern in SOURCES for source in sorted(package.glob(pattern))):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:12]


def _processor() -> list[str | None]:
    """What Numba compiles for."""
    facts = [os.environ.get(f"NUMBA_{name}") for name in ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX")]
    with suppress(RuntimeError):  # LLVM doesn't know every processor's features.
        facts.append(binding.get_host_cpu_features().flatten())
    return [*facts, binding.get_process_triple(), binding.get_host_cpu_name()]
