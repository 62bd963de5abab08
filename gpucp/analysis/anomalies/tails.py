"""The logarithm of Poisson's upper tail, also where the tail itself is too small for a float."""

import numpy as np

from gpucp.analysis.cells import Floats

# From this many standard deviations on, so many terms of the continued fraction give full precision. Soon after,
# SciPy's incomplete gamma function turns to a series that it cuts short for counts in the millions.
_FAR, _TERMS = 4, 36
_STIRLING_FROM = 30
_TINY = 1e-300  # Below this, a ratio's inverse could overflow.
_CHUNK = 2**14  # The fraction's arrays stay in the cache.


def log_tail(counts: Floats, means: Floats) -> Floats:
    """log P(N ≥ count) for a Poisson variable N with that mean. Counts are whole numbers.

    >>> log_tail(np.array([0.0, 1, 1000, 1]), np.array([2.0, 2, 2, 0])).round(3).tolist()
    [0.0, -0.145, -5220.979, -inf]
    """
    logs = np.zeros(len(counts))
    with np.errstate(divide="ignore"):
        for first in range(0, len(counts), _CHUNK):
            part = slice(first, first + _CHUNK)
            x, m = counts[part], means[part]
            far = x - m > _FAR * np.sqrt(m)
            for chosen, formula in (x == 1, _any_event), ((x > 1) & far, _far), ((x > 1) & ~far, _near):
                logs[part][chosen] = formula(x[chosen], m[chosen])
    return logs


def _any_event(x: Floats, m: Floats) -> Floats:
    return np.where(m < 1, np.log(-np.expm1(-m)), np.log1p(-np.exp(-m)))


def _near(x: Floats, m: Floats) -> Floats:
    """A tail near 1 is taken from its complement, so that unsurprising cells keep their order too."""
    from scipy.special import gammainc, gammaincc  # SciPy is slow to import.

    logs, low = np.empty(len(x)), x < m
    logs[low] = np.log1p(-gammaincc(x[low], m[low]))
    logs[~low] = np.log(gammainc(x[~low], m[~low]))
    return logs


def _far(x: Floats, m: Floats) -> Floats:
    """P(N = x) · x / (d + m / (d + 1 + 2m / (d + 2 + ...))) with d = x − m, in which no term is negative."""
    excess = x - m
    denominator = excess + _TERMS
    for term in range(_TERMS, 0, -1):
        denominator = excess + (term - 1) + term * m / denominator
    return _log_probability(x, m) + np.log(x / denominator)


def _log_probability(x: Floats, m: Floats) -> Floats:
    """Around Stirling's formula, since x log m − m − log x! loses a digit for each digit of x."""
    return np.asarray(-_divergence(x, m) - np.log(2 * np.pi * x) / 2 - _stirling_error(x))


def _divergence(x: Floats, m: Floats) -> Floats:
    """x log(x / m) − x + m. Where those terms would cancel, by the series of log(x / m) = 2 artanh v."""
    v = (x - m) / (x + m)
    series = (x - m) * v + 2 * x * v**3 * np.polyval(1 / np.arange(17, 2, -2), v * v)
    ratio = x / np.maximum(m, x * _TINY)
    return np.where(v < 0.1, series, x * np.where(m > x * _TINY, np.log(ratio), np.log(x) - np.log(m)) - (x - m))


def _stirling_error(x: Floats) -> Floats:
    from scipy.special import gammaln  # SciPy is slow to import.

    small, square = np.minimum(x, _STIRLING_FROM), (1 / x) ** 2
    direct = gammaln(small + 1) - small * (np.log(small) - 1) - np.log(2 * np.pi * small) / 2
    series = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / x
    return np.where(x < _STIRLING_FROM, direct, series)
