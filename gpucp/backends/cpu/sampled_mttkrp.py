"""The MTTKRP of weighted samples."""

import numpy as np

from gpucp.backends.cpu.layout import LONGEST_BATCH, Array
from gpucp.backends.cpu.vectors import flush_denormals, lanes, load, pointer, restore_denormals, shift, splat, store

_GOLDEN = 2654435761  # 2^32 over the golden ratio: multiplying by it spreads neighbouring rows over the threads.


def sampled_pass(part: int, parts: int, coords: Array, weights: Array, pool: Array, picks: Array, out: Array) -> None:
    """Add to the rows of `out`, which is laid out as the pool, that belong to this part.

    Samples come in no order. Each thread looks at all of them and takes those whose row is its own, so no output
    is copied per thread, and a sum doesn't depend on the number of threads.
    """
    saved = flush_denormals()
    count, order = coords.shape
    rows, width, picked = pointer(pool), pool.shape[1], shift(pointer(picks), part * LONGEST_BATCH)
    for first in range(0, count, LONGEST_BATCH):
        for mode in range(order):
            taken = 0
            for sample in range(first, min(first + LONGEST_BATCH, count)):
                picked[taken] = sample
                hashed = np.int64(pointer(coords)[sample * order + mode]) * _GOLDEN & 0xFFFFFFFF
                taken += (hashed * parts) >> 32 == part
            for j in range(taken):
                own = shift(pointer(coords), picked[j] * order)
                target, weight = shift(pointer(out), own[mode] * width), splat(rows, pointer(weights)[picked[j]], 1)
                for column in range(0, width, lanes(rows)):
                    term = weight
                    for k in range(order - 1):
                        term = term * load(rows, own[k + (k >= mode)] * width + column, 1)
                    store(target, column, load(target, column, 1) + term)
    restore_denormals(saved)
