"""What a call takes of CuPy's memory pool, on a real GPU or a simulated one."""

import gc
from typing import NamedTuple


class Peaks(NamedTuple):
    used: int  # By arrays at one time.
    taken: int  # From the driver, with the blocks that the pool keeps for reuse.


def pool_peaks(call):
    """In a new pool. Memory must not wait for the garbage collector, which knows nothing of the GPU."""
    import cupy

    pool, peaks = cupy.cuda.MemoryPool(), [0, 0]

    def allocate(size):
        memory = pool.malloc(size)
        peaks[:] = max(peaks[0], pool.used_bytes()), max(peaks[1], pool.total_bytes())
        return memory

    gc.disable()
    try:
        with cupy.cuda.using_allocator(allocate):
            call()
    finally:
        gc.enable()
    return Peaks(*peaks)
