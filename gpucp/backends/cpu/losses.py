"""The losses of `gpucp.losses`, at one nonzero and in float64, and the pass that applies them."""

import math
from functools import partial

import numpy as np

import gpucp.losses as losses
from gpucp.backends.cpu.compiling import helper
from gpucp.backends.cpu.elementary import exp, log
from gpucp.backends.cpu.layout import Array, SortedCoo, Targets
from gpucp.backends.cpu.passes import batch_of, clear_slots, deliver, other_rows, scratch_blocks
from gpucp.backends.cpu.rows import Pointer, multiply_rows, take_dots
from gpucp.backends.cpu.segments import sum_segments
from gpucp.backends.cpu.vectors import flush_denormals, pointer, restore_denormals, shift
from gpucp.backends.protocols import ratio_limit
from gpucp.losses import FLOOR, NEAR, NEAR_POLE, SERIES_BELOW

_LIMIT = ratio_limit(np.float64)
_GAUSSIAN, _HUBER, _POISSON, _POISSON_LOG, _TRUNCATED, _NEGATIVE_BINOMIAL, _ODDS, _LOGIT, _GAMMA, _RAYLEIGH, _BETA = (
    range(len(losses.COMPILED))
)
_inlined = partial(helper, forceinline=True)


@_inlined
def _binomial_tail(beta: float, d: float) -> float:
    tail = 1 + (beta - 4) * (1 / 5) * d * (1 + (beta - 5) * (1 / 6) * d * (1 + (beta - 6) * (1 / 7) * d))
    return d * d / 2 * (1 + (beta - 2) * (1 / 3) * d * (1 + (beta - 3) / 4 * d * tail))


@_inlined
def _kullback_leibler(x: float, excess: float, log_ratio: float) -> float:
    """m − x + x log(x / m), from m − x and that logarithm."""
    if x == 0:
        return excess
    return float(x * _binomial_tail(0.0, excess / x) if abs(excess) < NEAR * x else excess + x * log_ratio)


@_inlined
def _truncated(x: float, m: float, low: float) -> tuple[float, float, float]:
    if m < SERIES_BELOW:
        square = m * m
        return (
            m + x * (math.log(x) - 1) - (x - 1) * math.log(m + (x == 1)) + math.log(-math.expm1(-low) / low),
            (1 - x) / low + (1 / 2 + m * (1 / 12 - square * (1 / 720 - square / 30240))),
            (x - 1) / low**2 + (1 / 12 - square * (1 / 240 - square * (1 / 6048 - square / 172800))),
        )
    missed = math.exp(-m)
    odds = missed / (1 - missed)
    value = _kullback_leibler(x, m - x, math.log(x / m)) + math.log1p(-missed)
    return value, (m - x) / m + odds, x / m**2 - odds * (1 + odds)


@_inlined
def _beta_value(p: float, x: float, m: float, power: float) -> float:
    """`power` is m^(β − 1)."""
    if x == 0:
        return power * m / p if m else 0.0
    if abs(x - m) * max(1.0, abs(p)) < NEAR * m:
        return float(power * m * _binomial_tail(p, (x - m) / m))
    if abs(p) < NEAR_POLE and m > FLOOR * x:
        return power * (m * math.expm1(p * math.log(x / m)) / p - (x - m)) / (p - 1)
    if abs(p - 1) < NEAR_POLE and m > FLOOR * x:
        return power * (x * math.expm1((p - 1) * math.log(x / m)) / (p - 1) - (x - m)) / p
    return float((x**p + ((p - 1) * m - p * x) * power) / (p * (p - 1)))


@_inlined
def _terms(code: int, p: float, x: float, m: float) -> tuple[float, float, float]:
    """Value, derivative and curvature. What a caller doesn't use is never computed.

    Our own `log` is quicker but always finite, so it serves only where another term is infinite with it.
    """
    low = FLOOR if m < FLOOR else m
    ratio, error = x / low, (low - x) / low
    if code == _GAUSSIAN:
        return (m - x) ** 2 / 2, m - x, 1.0
    if code == _HUBER:
        slope = min(max(m - x, -p), p)
        return slope * (m - x - slope / 2), slope, 1.0 if abs(m - x) <= p else 0.0
    if code == _POISSON:
        return _kullback_leibler(x, m - x, math.log(x / m)), error, ratio / low
    if code == _POISSON_LOG:
        excess = math.expm1(m) if x == 1 and abs(m) < SERIES_BELOW else math.exp(m) - x
        return _kullback_leibler(x, excess, math.log(x) - m), excess, math.exp(m)
    if code == _TRUNCATED:
        value, derivative, curvature = _truncated(x, m, low)
        return value, derivative, curvature
    if code == _NEGATIVE_BINOMIAL:
        share, excess = (p + x) / (p * (1 + m)), (p * m - x) / (1 + m)
        successes = _kullback_leibler(x, excess, math.log(x / (p * share * m)))
        value = successes + _kullback_leibler(p, -excess, -math.log(share))
        return value, (p * low - x) / (low * (1 + m)), (ratio * (1 / low + 2) - p) / (1 + m) ** 2
    if code == _ODDS:
        value = (x * math.log1p(1 / m) if x else 0.0) + (0.0 if x == 1 else (1 - x) * math.log1p(m))
        return value, (1 - x - ratio) / (1 + m), (ratio * (1 / low + 2) - (1 - x)) / (1 + m) ** 2
    if code == _LOGIT:
        small = math.exp(-abs(m))
        rare = small / (1 + small)
        return max(m, 0.0) - x * m + math.log1p(small), 1 - x - rare if m > 0 else rare - x, rare / (1 + small)
    if code == _GAMMA:
        return _kullback_leibler(1.0, (x - m) / m, -log(x / m)), error / low, (2 * ratio - 1) / low**2
    if code == _RAYLEIGH:
        u, bounded = math.pi / 4 * (x / m) ** 2, math.pi / 4 * ratio**2
        return _kullback_leibler(1.0, u - 1, -log(u)), 2 * (1 - bounded) / low, (6 * bounded - 2) / low**2
    power = low ** (p - 1)
    value = _beta_value(p, x, m, power if m >= FLOOR else m ** (p - 1))
    return value, power * error, power / low * (p - 1 - (p - 2) * ratio)


@helper
def take_slopes(
    code: int, p: float, less_zero: bool, values: Pointer, model: Pointer, count: int, weights: Pointer
) -> None:
    """Multiply each weight by f′(x, m), or by f′(x, m) − f′(0, m). The first two cases vectorise; `_terms` doesn't."""
    at_zero = 0.0 if less_zero else 1.0
    if code == _POISSON:
        for j in range(count):
            weights[j] *= max(at_zero - values[j] / (FLOOR if model[j] < FLOOR else model[j]), -_LIMIT)
    elif code == _BETA:
        for j in range(count):
            low = FLOOR if model[j] < FLOOR else model[j]
            weights[j] *= min(max(exp((p - 1) * log(low)) * (at_zero - values[j] / low), -_LIMIT), _LIMIT)
    else:
        for j in range(count):
            slope = 0.0
            for term in range(int(values[j] != 0) if code == _TRUNCATED else 1 + less_zero):
                slope += (1 - 2 * term) * _terms(code, p, values[j] * (1 - term), model[j])[1]
            weights[j] *= min(max(slope, -_LIMIT), _LIMIT)


def loss_pass(
    part: int,
    coo: SortedCoo,
    values: Array,
    pool: Array,
    scratch: Array,
    code: int,
    parameter: float,
    limit: float,
    kept: Array,
    targets: Targets,
    out: Array,
) -> float:
    """Σ f, with f′ into `kept` and its MTTKRP for the targets. With no targets, only √max(f″, 0) into `kept`."""
    mode = flush_denormals()
    gathered, own, model, _, _ = scratch_blocks(scratch, part)
    width, order, total = pool.shape[1], coo.own.shape[1], 0.0
    clear_slots(part, targets, out)
    for batch in range(coo.cuts[part], coo.cuts[part + 1]):
        start, first, count, ends = batch_of(coo, batch)
        x, results, nonzeros = shift(pointer(values), start), shift(pointer(kept), start), np.intp(ends[count - 1])
        table, rows = other_rows(coo, start, pool, gathered)
        multiply_rows(width, pointer(pool), shift(pointer(coo.own), first * order), order, count, own)
        take_dots(width, own, table, rows, ends, count, model)
        if len(targets.slots):
            for j in range(nonzeros):
                value, derivative, _ = _terms(code, parameter, np.float64(x[j]), np.float64(model[j]))
                total += value
                results[j] = min(max(derivative, -limit), limit)
            sum_segments(width, table, rows, results, ends, count, own)
            deliver(own, first, count, targets, pool, out)
        else:
            for j in range(nonzeros):
                curvature = _terms(code, parameter, np.float64(x[j]), np.float64(model[j]))[2]
                results[j] = min(math.sqrt(max(curvature, 0.0)), limit)
    restore_denormals(mode)
    return total
