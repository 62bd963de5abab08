"""A logarithm, an exponential and sums over a batch, written so that LLVM vectorises them.

The C library's functions would cost more than the rest of a pass.
"""

import math
from functools import partial

import numpy as np

from gpucp.backends.cpu.compiling import helper
from gpucp.backends.cpu.rows import Pointer
from gpucp.backends.cpu.vectors import reinterpret

_SQRT_HALF_BITS = int(np.float64(np.sqrt(0.5)).view(np.int64))
_LOG_2 = math.log(2)
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest whole number in a float's last bits.

vectorised = partial(helper, fastmath={"contract", "reassoc"})


@partial(vectorised, forceinline=True)
def log(value: float) -> float:
    """The value is 2^e f with f between √½ and √2, and log f = 2 artanh((f − 1) / (f + 1)), by its series."""
    bits = reinterpret(np.float64(value))
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    fraction: float = reinterpret(bits - (exponent << 52))
    s = (fraction - 1.0) / (fraction + 1.0)
    z = s * s
    tail = 1 / 11 + z * (1 / 13 + z * (1 / 15 + z * (1 / 17 + z * (1 / 19))))
    series = 1.0 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * tail))))
    return float(np.int32(exponent)) * _LOG_2 + 2.0 * s * series


@partial(helper, forceinline=True, fastmath={"contract"})
def exp(value: float) -> float:
    """2^k e^r with |r| ≤ ½ log 2, by the series of e^r. The value is first held within ±700."""
    held = 700.0 if value > 700 else -700.0 if value < -700 else value
    rounded = held * (1 / _LOG_2) + _ROUNDER
    r = held - (rounded - _ROUNDER) * _LOG_2
    tail = 1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600)))))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720 + r * tail))))))
    power: float = reinterpret((reinterpret(rounded) + 1023) << 52)
    return series * power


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
