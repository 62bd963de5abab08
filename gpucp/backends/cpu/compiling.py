"""Compiling the kernels once per precision, and keeping them on disk."""

import hashlib
import pickle
import types
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from gpucp.backends import compilation

# No allocation and no exceptions inside a kernel, so Numba needs no reference counts there.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def helper(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A piece of a kernel. It is never called from Python."""
    compiled: Callable[..., Any] = numba.njit(function, no_cpython_wrapper=True, **_OPTIONS, **options)
    return compiled


class _Announcer(event.Listener):
    def on_start(self, _: event.Event) -> None:
        compilation.announce()

    def on_end(self, _: event.Event) -> None:
        pass


def compile_kernel(function: Callable[..., Any], signature: tuple[Any, ...], tag: str) -> Callable[..., Any]:
    """Machine code for `function` that runs without the GIL, from the disk cache if it is there."""
    # Numba names cache files after the function and watches only the file that defines it. Putting all sources
    # into the name keeps stale helpers out; one signature per name keeps processes from racing over an index.
    named = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    named.__qualname__ = f"{function.__name__}_{tag}_{_fingerprint()}"
    with compilation.off_the_clock(), event.install_listener("numba:compile", _Announcer()):
        return _cached_if_possible(named, signature)


def _cached_if_possible(named: Callable[..., Any], signature: tuple[Any, ...]) -> Callable[..., Any]:
    compiled: Callable[..., Any]
    try:
        try:
            compiled = _through_cache(named, signature)
        except (EOFError, pickle.UnpicklingError):  # A damaged file would otherwise cost every later run a compile.
            FunctionCache(named).flush()
            compiled = _through_cache(named, signature)
    except (RuntimeError, OSError):
        # No directory can be written. That costs time, not the fit.
        compiled = numba.njit([signature], nogil=True, **_OPTIONS)(named)
    return compiled


class _QuickCache(FunctionCache):
    """Numba's own imports all that its compiler knows, SciPy too, before it loads anything: a third of a start-up.

    Our machine code needs only the runtime's symbols. On a miss, the compiler imports the rest itself.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        if not hasattr(self, "_load_overload"):  # It is private, so another release may lack it.
            return super().load_overload(signature, context)
        rtsys.initialize(context)
        return self._load_overload(signature, context)


def _through_cache(named: Callable[..., Any], signature: tuple[Any, ...]) -> Callable[..., Any]:
    dispatcher = numba.njit(named, cache=True, nogil=True, **_OPTIONS)
    dispatcher._cache = _QuickCache(named)
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    return cast(Callable[..., Any], dispatcher)


@cache
def _fingerprint() -> str:
    digest = hashlib.sha256(repr(cpu_target.target_context.codegen().magic_tuple()).encode())
    here = Path(__file__).parent
    shared = [here.parent / name for name in ("protocol.py", "sampler.py", "strata.py")]
    for source in [*sorted(here.glob("*.py")), *shared, here.parents[1] / "losses.py"]:
        digest.update(source.read_bytes())
    return digest.hexdigest()[:12]
