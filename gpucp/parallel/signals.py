"""Taking over a signal for a while."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

TERMINATED = 128 + signal.SIGTERM  # The exit status that shells and schedulers expect.


@contextmanager
def handling(number: signal.Signals, handler: Callable[[], None]) -> Iterator[None]:
    """Only the main thread can, and a signal that the program ignores or handles itself is left to it."""
    before = signal.getsignal(number)
    ours = before in (signal.SIG_DFL, signal.default_int_handler)
    if not ours or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(number, lambda *_: handler())
    try:
        yield
    finally:
        signal.signal(number, before)


@contextmanager
def deferred() -> Iterator[list[int]]:
    """The Python handlers of Ctrl-C and SIGTERM run only once the block is over. It gets the list of arrivals."""
    main = threading.current_thread() is threading.main_thread()
    numbers = [number for number in (signal.SIGINT, signal.SIGTERM) if main and callable(signal.getsignal(number))]
    arrived: list[int] = []
    handlers = {number: signal.signal(number, lambda own, _: arrived.append(own)) for number in numbers}
    try:
        yield arrived
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for late in sorted(set(arrived), reverse=True):  # SIGTERM first, in case a handler raises.
            signal.raise_signal(late)
