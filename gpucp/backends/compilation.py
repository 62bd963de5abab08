"""What a fit gets to know of kernels being compiled for it: when that begins, and how long it has taken."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class _Own(threading.local):
    seconds = 0.0
    listener: Callable[[], None] | None = None


_own = _Own()


def working_seconds() -> float:
    """A clock that stands still while this thread compiles or loads kernels."""
    return time.perf_counter() - _own.seconds


@contextmanager
def off_the_clock() -> Iterator[None]:
    began = time.perf_counter()
    try:
        yield
    finally:
        _own.seconds += time.perf_counter() - began


@contextmanager
def on_compiling(listener: Callable[[], None]) -> Iterator[None]:
    """Meanwhile `listener` is called whenever this thread finds that a kernel isn't in the cache."""
    outer, _own.listener = _own.listener, listener
    try:
        yield
    finally:
        _own.listener = outer


def announce(otherwise: Callable[[], None] | None = None) -> None:
    """`otherwise` is called if nobody is listening."""
    if listener := _own.listener or otherwise:
        listener()
