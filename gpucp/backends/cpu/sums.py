"""Sums over a batch of nonzeros, in float64 and written so that LLVM vectorises them."""

import numpy as np

from gpucp.backends.cpu.elementary import log, vectorised
from gpucp.backends.cpu.rows import Pointer


@vectorised
def log_ratio_sum(values: Pointer, ratios: Pointer, count: int, limit: float) -> float:
    """Σ values[j] log(ratios[j]); infinite if a ratio has reached `limit` or is NaN."""
    total, inside = 0.0, 0
    for j in range(count):
        total += values[j] * log(ratios[j])
        inside += ratios[j] < limit
    return total if inside == count else np.inf


@vectorised
def sum_of_squares(values: Pointer, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += np.float64(values[j]) * values[j]
    return total
