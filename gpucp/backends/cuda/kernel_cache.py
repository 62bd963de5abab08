"""Saying that kernels are being compiled. CuPy tells nobody, so a mark in its cache records those that have been."""

import hashlib
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from gpucp.backends import compilation
from gpucp.backends.cuda import sources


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
