"""The progress bar, on stderr."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from typing import Any

from gpucp.backends.compilation import on_compiling
from gpucp.model import Record

_COMPILING = "compiling kernels, once only"


def watched() -> bool:
    """Whether a person is likely to see stderr: it is a terminal, or this is a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    def __init__(self, shown: bool, method: str, max_iter: int, starts: int) -> None:
        self._method, self._starts = method, starts
        self._bar: Any = None
        if shown:
            from tqdm import tqdm

            # Most fits converge long before max_iter, so a forecast of the time left would mislead.
            layout = "{desc} {n_fmt}/{total_fmt} |{bar:20}| {elapsed}{postfix}"
            self._bar = tqdm(total=max_iter, desc=method, bar_format=layout, file=sys.stderr, leave=False)

    def note(self, text: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(text)

    @contextmanager
    def open(self) -> Iterator["Progress"]:
        """Meanwhile the bar says when kernels are being compiled. A fit without a bar leaves that to an outer one."""
        with closing(self), on_compiling(partial(self.note, _COMPILING)) if self._bar is not None else nullcontext():
            yield self

    def begin(self, start: int, record: Record) -> None:
        if self._bar is not None and self._starts > 1:
            self._bar.set_description_str(f"{self._method}, start {start + 1} of {self._starts}:", refresh=False)
            self._bar.reset()
        self.show(record)

    def show(self, record: Record) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"objective {record.objective:.8g}", refresh=False)
            self._bar.update(record.iteration - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
