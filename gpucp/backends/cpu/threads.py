"""A small thread pool for kernels that release the GIL.

Numba's own threading layers either abort when two Python threads launch at once or don't survive `fork`, and
choosing one would change it for the whole process. Plain threads have none of these faults.
"""

import os
import threading
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from itertools import pairwise
from queue import SimpleQueue
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.base import traced

_BLOCK_ENTRIES = 2**15  # A few such blocks fit a core's own cache.
_BLOCKS_PER_THREAD = 2  # Less work than this doesn't pay for waking a thread.


class _Pool:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.jobs: SimpleQueue[Any] = SimpleQueue()
        self.lock = threading.Lock()
        self.workers = 0

    def grow(self, workers: int) -> None:
        with self.lock:
            while self.workers < workers:
                threading.Thread(target=self.serve, name="gpucp-worker", daemon=True).start()
                self.workers += 1

    def serve(self) -> None:
        while True:
            _work(*self.jobs.get())


def _work(kernel: Callable[..., Any], arguments: tuple[Any, ...], part: int, done: SimpleQueue[Any]) -> None:
    try:
        done.put((part, kernel(*arguments)))
    except Exception as error:
        done.put((part, error))


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.reset)


def run_together(kernel: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    """Call `kernel` with each tuple of arguments at once, the first on this thread. Results keep their order."""
    with traced("kernel", kernel.__name__):
        return [kernel(*calls[0])] if len(calls) == 1 else share_out(kernel, calls)


def even_cuts(count: int, parts: int) -> list[int]:
    return [count * part // parts for part in range(parts + 1)]


def share_out(kernel: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    """As `run_together`, for any function. It must not share out work itself: no worker might be left for that."""
    if _pool.workers < len(calls) - 1:
        _pool.grow(len(calls) - 1)
    # A queue of its own for each launch: what Ctrl-C leaves behind can't be taken for a later result.
    done: SimpleQueue[Any] = SimpleQueue()
    for part in range(1, len(calls)):
        _pool.jobs.put((kernel, calls[part], part, done))
    results = {0: kernel(*calls[0])}
    results.update(done.get() for _ in calls[1:])
    for result in results.values():
        if isinstance(result, Exception):
            raise result
    return [results[part] for part in range(len(calls))]


def in_background(job: Callable[[], Any]) -> Callable[[], Any]:
    """Start `job` on a thread outside the pool. What is returned waits for its result."""
    done: SimpleQueue[Any] = SimpleQueue()
    threading.Thread(target=_work, args=(job, (), 0, done), name="gpucp-set-up", daemon=True).start()

    def result() -> Any:
        if isinstance(outcome := done.get()[1], Exception):
            raise outcome
        return outcome

    return result


def sum_over_blocks(function: Callable[..., Any], arrays: Sequence[NDArray[Any]], threads: int) -> Any:
    """As `Kernels.by_rows`. NumPy releases the GIL for all but the smallest operations."""
    rows, blocks = len(arrays[0]), arrays[0].size // _BLOCK_ENTRIES
    if blocks < 2:
        return function(*arrays)
    cuts, errors = even_cuts(rows, min(blocks, rows)), np.geterr()

    def own_sum(first: int, last: int) -> Any:
        with np.errstate(**errors):  # Each thread has its own setting.
            return _total(function(*[a[start:end] for a in arrays]) for start, end in pairwise(cuts[first : last + 1]))

    parts = max(1, min(threads, (len(cuts) - 1) // _BLOCKS_PER_THREAD))
    return _total(share_out(own_sum, list(pairwise(even_cuts(len(cuts) - 1, parts)))))


def _total(terms: Iterable[Any]) -> Any:
    return reduce(lambda total, term: None if term is None else total + term, terms)
