"""Sizes and precision for one tensor and rank on this machine, and the memory that its layout would then take."""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpucp.backends.cpu.grouping import group_modes
from gpucp.backends.cpu.layout import LONGEST_BATCH, Plan, block_count
from gpucp.backends.cpu.vectors import LINE_BYTES
from gpucp.backends.precision import working_precision
from gpucp.tensor import SparseData, SparseTensor

_LINES_PER_THREAD = 60_000  # Less work than this doesn't pay for waking a thread.
_NONZEROS_PER_TUPLE = 4  # A table must be this much shorter than the tensor to be worth filling,
_TABLE_BYTES_PER_NONZERO = 16  # and may take this much memory whatever the rank,
_FREE_TABLE_BYTES = 2**22  # or this much in all,
_SHORT_TABLE_BYTES, _NONZEROS_PER_SHORT_TUPLE = 2**28, 16  # or this much if it is this much shorter.


def padded_width(rank: int, precision: Any) -> int:
    lanes: int = LINE_BYTES // np.dtype(precision).itemsize
    return -(-rank // lanes) * lanes


def useful_threads(rows: int, row_bytes: int, threads: int) -> int:
    return max(1, min(threads, rows * row_bytes // (LINE_BYTES * _LINES_PER_THREAD)))


def make_plan(tensor: SparseTensor, rank: int, dtype: np.dtype[Any], threads: int) -> Plan:
    precision = np.dtype(working_precision(SparseData(tensor), dtype))
    row_bytes = padded_width(rank, precision) * precision.itemsize
    short_table = min(tensor.nnz // _NONZEROS_PER_SHORT_TUPLE * row_bytes, _SHORT_TABLE_BYTES)
    table_bytes = max(_TABLE_BYTES_PER_NONZERO * tensor.nnz, _FREE_TABLE_BYTES, short_table)
    return Plan(
        precision=precision.name,
        parts=useful_threads(tensor.nnz, row_bytes, threads),
        batch=min(LONGEST_BATCH, tensor.nnz),
        block_rows=max(_level2_bytes() // 2 // row_bytes, 1),
        table_rows=min(tensor.nnz // _NONZEROS_PER_TUPLE, table_bytes // row_bytes),
    )


@cache
def _level2_bytes() -> int:
    try:
        return int(Path("/sys/devices/system/cpu/cpu0/cache/index2/size").read_text().strip().removesuffix("K")) * 1024
    except (OSError, ValueError):
        return 2**19


class LayoutBytes(NamedTuple):
    layout: float
    sorting: float  # More, while it is made.
    tables: float  # Of one pool.


def layout_bytes(tensor: SparseTensor, rank: int, dtype: np.dtype[Any], threads: int, *, closely: bool) -> LayoutBytes:
    """`closely` groups the modes as a fit would, which costs a few passes. Without that, it is an upper bound."""
    plan, nnz = make_plan(tensor, rank, dtype, threads), tensor.nnz
    number = np.dtype(plan.precision).itemsize
    groups = group_modes(tensor, plan.table_rows if closely and sum(tensor.shape) < 2**31 else 0, plan.parts)
    layout = -4.0 * nnz  # The lead has no places.
    for group in groups:
        blocks = block_count(group, max((other for other in groups if other is not group), key=lambda g: g.size), plan)
        segments, modes = min(nnz, group.size * max(blocks, 1) + nnz // plan.batch), len(group.modes)
        layout += nnz * (number + 4 * len(groups)) + segments * (6 + 4 * modes * (modes + 1))
    tuples = [group.size for group in groups if group.tuples is not None]
    rows = sum(tuples) if closely else plan.table_rows
    return LayoutBytes(layout, nnz * (12.0 + 4 * len(tuples)), rows * padded_width(rank, plan.precision) * number)
