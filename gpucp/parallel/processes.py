"""What processes do together, in the form that it takes for just one."""

import signal
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

from gpucp.base import InputError
from gpucp.parallel.signals import TERMINATED, handling

Value = TypeVar("Value")


class Processes:
    """All processes must make the same calls in the same order."""

    number, count = 0, 1
    neighbours: tuple[int, ...] = (0,)  # The numbers of those on this machine.
    _terminated = False

    def gather(self, value: Value, *, interruptible: bool = True) -> list[Value]:
        """Each one's small Python value, in the order of their numbers."""
        return [value]

    def first(self, value: Value | None) -> Value | None:
        """The first of their values that isn't None."""
        return next((own for own in self.gather(value) if own is not None), None)

    def require_same(self, facts: Mapping[str, object], remedy: str) -> None:
        first, *others = self.gather(facts)
        for number, theirs in enumerate(others, 1):
            for name in (name for name in first if first[name] != theirs[name]):
                raise InputError(
                    f"The processes differ in {name}: {first[name]} in process 0, {theirs[name]} in process {number}. "
                    + remedy
                )

    @contextmanager
    def winding_up_on_sigterm(self) -> Iterator[None]:
        """Meanwhile SIGTERM acts as Ctrl-C does. The program then ends with the block."""
        try:
            with handling(signal.SIGTERM, self._on_sigterm):
                yield
        except KeyboardInterrupt:
            self._exit_if_terminated()
            raise
        self._exit_if_terminated()

    def _on_sigterm(self) -> None:
        if not self._terminated:  # A scheduler and a launcher may each send one.
            self._terminated = True
            self._interrupt()

    def _interrupt(self) -> None:
        raise KeyboardInterrupt

    def _exit_if_terminated(self) -> None:
        if any(self.gather(self._terminated, interruptible=False)):
            raise SystemExit(TERMINATED) from None
