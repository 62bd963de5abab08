"""Threads that go through many short phases inside one kernel call.

Waking a Python thread takes longer than a stochastic step, so threads wait for each other by spinning. A phase has a
task for each part. A thread takes its own first and then any that nobody has taken, so no thread waits for one that
hasn't started, and the work gets done however few of them the pool or the machine can run.
"""

import os
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpucp.backends.cpu.compiling import helper
from gpucp.backends.cpu.layout import Array
from gpucp.backends.cpu.vectors import pointer, shift

_SPACING = 16  # Counters lie two cache lines apart.
_SPINS = 20_000  # Then a waiting thread offers its core: the one that it waits for may need it.


def new_board(parts: int) -> Array:
    """The number of tasks finished, then for each part the number of phases in which its task has been taken."""
    return np.zeros((parts + 1, _SPACING), np.int64)


@intrinsic
def _read(_: Any, counter: Any) -> Any:
    return types.int64(counter), lambda context, builder, _, args: builder.load_atomic(args[0], "acquire", 8)


@intrinsic
def _count_from(_: Any, counter: Any, expected: Any) -> Any:
    """Add one if the counter is as expected, and say whether it was."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        raised = builder.add(args[1], args[1].type(1))
        return builder.extract_value(builder.cmpxchg(args[0], args[1], raised, "acq_rel", "acquire"), 1)

    return types.boolean(counter, types.int64), emit


@intrinsic
def _count(_: Any, counter: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.atomic_rmw("add", args[0], ir.IntType(64)(1), "acq_rel")

    return types.none(counter), emit


@intrinsic
def _offer_core(_: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if os.name == "posix":
            kind = ir.FunctionType(ir.IntType(32), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])

    return types.none(), emit


@helper
def next_task(board: Array, part: int, phase: int, finished: int) -> int:
    """Report the task just `finished` (−1 at first) and take another. −1 comes once the whole phase is done."""
    counters, parts = pointer(board), len(board) - 1
    if finished >= 0:
        _count(counters)
    for turn in range(parts):
        task = (part + turn) % parts
        taken = shift(counters, (task + 1) * _SPACING)
        if _read(taken) == phase and _count_from(taken, phase):
            return task
    spins = 0
    while _read(counters) < (phase + 1) * parts:
        spins += 1
        if spins > _SPINS:
            _offer_core()
    return -1
