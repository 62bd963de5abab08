"""Random numbers that depend on a key and a counter alone, so that every device and thread draws the same."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# SplitMix64 (Steele, Lea and Flood, 2014). Any number of the sequence can be had without those before it.
GOLDEN, MIX_1, MIX_2 = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB


def random_bits(key: int, counters: NDArray[Any]) -> NDArray[np.uint64]:
    """Those numbers of the sequence that `key` begins."""
    bits = (counters.astype(np.uint64) + np.uint64(1)) * np.uint64(GOLDEN) + np.uint64(key)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(MIX_1)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(MIX_2)
    return bits ^ (bits >> np.uint64(31))


def random_keys(key: int, first: int, count: int) -> NDArray[np.int64]:
    """Keys for other sequences, such as one for each step."""
    return (random_bits(key, np.arange(first, first + count)) >> np.uint64(1)).astype(np.int64)


def random_key(key: int, number: int) -> int:
    return int(random_keys(key, number, 1)[0])
