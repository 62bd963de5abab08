"""All use of Numba's private parts. Each only saves time, and has a public route for a release that lacks it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

_MISSING = ImportError, AttributeError, TypeError


@cache
def known_options() -> frozenset[str]:
    """Which of the undocumented options that we use `njit` takes."""
    with suppress(*_MISSING):
        from numba.core.cpu import CPUTargetOptions

        return frozenset({"_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"}.intersection(dir(CPUTargetOptions)))
    return frozenset()


def load_quickly(dispatcher: Any) -> None:
    """Numba's cache imports all that its compiler knows, SciPy too, before it loads anything: a third of a start-up.

    Our machine code needs only the runtime's symbols. On a miss, the compiler imports the rest itself.
    """
    with suppress(*_MISSING):
        from numba.core.runtime import rtsys

        initialize, store = rtsys.initialize, dispatcher._cache
        quick, usual = store._load_overload, store.load_overload

        def load_overload(signature: Any, context: Any) -> Any:
            try:
                initialize(context)
                return quick(signature, context)
            except _MISSING:
                return usual(signature, context)

        store.load_overload = load_overload


@contextmanager
def watching(on_compile: Callable[[], None], on_pass: Callable[[], None]) -> Iterator[None]:
    """Meanwhile these are called as the compiler starts on a function, and before each of its passes."""
    with ExitStack() as listeners:
        for kind, action in (("numba:compile", on_compile), ("numba:run_pass", on_pass)):
            with suppress(*_MISSING, ValueError):  # The last is for a kind that this release doesn't know.
                listeners.enter_context(_listening(kind, action))
        yield


def _listening(kind: str, action: Callable[[], None]) -> Any:
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            action()

        def on_end(self, _: Any) -> None:
            pass

    return event.install_listener(kind, Listener())
