"""Polars in a forked process.

A fork copies Polars' thread pool without its threads, so once the parent has used Polars, the child would wait for
them for ever. Work that takes and gives no Polars objects is then done by a fresh interpreter. The rest is refused.
"""

import os
import pickle
import re
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from gpucp.base.errors import InputError, warn

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")

_ADVICE = (
    "This process was forked after its parent had used Polars, which doesn't survive a fork. Start worker processes "
    "with spawn, as in multiprocessing.get_context('spawn').Pool()."
)
_THREADS = Path("/proc/self/task")
_FORKED_WITHOUT_EXEC = 0x40  # Among Linux's flags of a process.
_SERVE = "import sys; sys.path[:] = sys.argv[2:]; from gpucp.base.forks import _serve; _serve(sys.argv[1])"

_inherited = False  # Whether Polars was loaded when this process, or an ancestor, was forked.


def require_polars() -> None:
    """Raise an error that names `spawn` where Polars would hang. Call it before the first use of Polars."""
    if polars_is_lost():
        raise InputError(_ADVICE)


def fork_safe(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """For a module's function that uses Polars inside. Where Polars would hang, a fresh interpreter makes the call.

    The result, errors and warnings come back; changes to the arguments don't. If an argument or the result can't be
    pickled, or holds an object of Polars, the call fails as `require_polars` does.
    """

    @wraps(function)
    def safe(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Outcome:
        if not polars_is_lost():
            return function(*arguments, **keywords)
        outcome: Outcome = in_fresh_interpreter(safe, *arguments, **keywords)
        return outcome

    return safe


def _note_fork() -> None:
    global _inherited
    _inherited = "polars" in sys.modules
    polars_is_lost.cache_clear()


@cache
def polars_is_lost() -> bool:
    """Whether it would hang in this process."""
    if "polars" not in sys.modules or not (_inherited or _was_forked()):
        return False
    if not _THREADS.is_dir():
        return True
    # This starts the pool, unless Polars believes that it runs already. A new thread may not have its name yet.
    before = set(_THREADS.iterdir())
    sys.modules["polars"].thread_pool_size()
    return all(thread in before and not _is_of_pool(thread) for thread in _THREADS.iterdir())


def _was_forked() -> bool:
    """A worker may import gpucp only after the fork."""
    with suppress(OSError, ValueError, IndexError):
        return bool(int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]) & _FORKED_WITHOUT_EXEC)
    return False


def _is_of_pool(thread: Path) -> bool:
    with suppress(OSError):
        return bool(re.match(rb"polars-\d", (thread / "comm").read_bytes()))
    return False


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


class _WithoutPolars(pickle.Pickler):
    """Packing and unpacking a frame need the pool too."""

    def reducer_override(self, obj: Any) -> Any:
        if type(obj).__module__.partition(".")[0] == "polars":
            raise pickle.PicklingError(f"it involves a Polars {type(obj).__name__}")
        return NotImplemented


def _store(content: Any, path: Path) -> None:
    with path.open("wb") as file:
        _WithoutPolars(file, pickle.HIGHEST_PROTOCOL).dump(content)


def _load(path: Path) -> Any:
    with path.open("rb") as file:
        return pickle.load(file)


def in_fresh_interpreter(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Not through `multiprocessing`, which lets the workers of a pool have no children."""
    import subprocess  # Few need it, and `import gpucp` would wait for it.

    try:
        with tempfile.TemporaryDirectory(prefix="gpucp-") as folder:  # Only its owner can enter it.
            _store((function, arguments, keywords), mailbox := Path(folder, "call"))
            command = [sys.executable, "-c", _SERVE, str(mailbox), *map(str, sys.path)]
            if status := subprocess.run(command, stderr=subprocess.DEVNULL, check=False).returncode:
                raise ChildProcessError(f"it ended with status {status}")
            outcome, error, remarks = _load(mailbox)
    except Exception as fault:  # Pickling raises all kinds.
        raise InputError(f"{_ADVICE} A fresh interpreter couldn't stand in for this call: {fault}.") from None
    for message, category in remarks:
        warn(message, category)
    if error is not None:
        raise error
    return outcome


def _serve(mailbox: str) -> None:
    function, arguments, keywords = _load(Path(mailbox))
    outcome = error = None
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            outcome = function(*arguments, **keywords)
        except Exception as fault:
            error = fault
    _store((outcome, error, [(str(remark.message), remark.category) for remark in caught]), Path(mailbox))
