import math
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpucp.analysis.anomalies.tails import log_tail

PI = Decimal("3.14159265358979323846264338327950288419716939937510")


def log_factorial(n):
    """Past 2,000, the first term of Stirling's series that is left out is below 1e-26."""
    if n <= 2000:
        return (+Decimal(math.factorial(n))).ln()
    n = Decimal(n)
    return n * n.ln() - n + (2 * PI * n).ln() / 2 + 1 / (12 * n) - 1 / (360 * n**3) + 1 / (1260 * n**5)


def exact(count, mean):
    """The tail's own terms, added up in 50 digits."""
    with localcontext(Context(prec=50, Emin=MIN_EMIN, Emax=MAX_EMAX)):
        mean, term, total, k = Decimal(mean), Decimal(1), Decimal(0), count
        while k < mean or term > total * Decimal("1e-30"):
            total, k = total + term, k + 1
            term *= mean / k
        return float(count * mean.ln() - mean - log_factorial(count) + total.ln())


def ours(count, mean):
    return log_tail(np.array([count], float), np.array([mean], float))[0]


def check(count, mean):
    """An error in the logarithm is a relative error in the probability. Far below 1e-300 a float holds no more."""
    assert ours(count, mean) == pytest.approx(exact(count, mean), abs=1e-11, rel=1e-14), (count, mean)


@pytest.mark.parametrize("mean", [5e-324, 1e-300, 1e-150, 1e-20, 1e-3, 0.2, 1, 3.7, 29.5, 150, 900])
def test_tails_are_exact_down_to_1e_300_and_beyond(mean):
    for count in [1, 2, 3, 5, 10, 18, 29, 30, 31, 60, 166, 167, 200, 500, 1000, 2200, 10**5, 10**12]:
        check(count, mean)


@pytest.mark.parametrize("mean", [20.5, 300.25, 1e4, 1e6, 1e8])
def test_large_counts_are_exact_on_both_sides_of_the_change_of_formula(mean):
    for deviations in -3, 0, 1, 3.99, 4.01, 4.6, 6, 12, 37, 100:
        check(math.ceil(mean + deviations * math.sqrt(mean)), mean)


@given(st.integers(1, 3000), st.floats(-40, 8))
def test_any_tail_is_exact(count, log_mean):
    check(count, math.exp(log_mean))


@pytest.mark.parametrize("mean", [1e-200, 0.01, 7, 300])
def test_a_larger_count_is_always_more_surprising(mean):
    counts = np.concatenate([np.arange(1, 40_000), np.geomspace(40_000, 1e60, 500).round()])
    logs = log_tail(counts, np.full(len(counts), float(mean)))
    assert np.isfinite(logs).all() and (np.diff(logs) < 0).all()


@pytest.mark.parametrize("count", [1, 2, 50, 10**4, 10**9])
def test_a_smaller_mean_is_always_more_surprising(count):
    means = np.geomspace(1e-305, count, 20_000)
    assert (np.diff(log_tail(np.full(len(means), float(count)), means)) > 0).all()


def test_the_ends():
    assert [ours(0, 0), ours(0, 3), ours(1, 0), ours(9, 0), ours(2, 1e60)] == [0, 0, -np.inf, -np.inf, 0]
