"""The memory that a layout would take, without making it."""

from typing import Any, NamedTuple

import numpy as np

from gpucp.backends.cpu.grouping import group_modes
from gpucp.backends.cpu.layout import block_count
from gpucp.backends.cpu.planning import make_plan, padded_width
from gpucp.tensor import SparseTensor


class Footprint(NamedTuple):
    """In bytes."""

    layout: float
    sorting: float  # More, while it is made.
    tables: float  # Of one pool.


def footprint(tensor: SparseTensor, rank: int, dtype: np.dtype[Any], threads: int, *, closely: bool) -> Footprint:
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
    return Footprint(layout, nnz * (12.0 + 4 * len(tuples)), rows * padded_width(rank, plan.precision) * number)
