"""Every loss, in each of its three languages, against its textbook formula in 160 digits."""

import math
from decimal import Decimal, localcontext
from functools import cache

import numpy as np
import pytest

from gpucp import SparseTensor
from gpucp.backends.devices import open_kernels
from gpucp.losses import as_loss

LABELS = [
    *("gaussian", "huber:0.7", "poisson", "poisson-log", "zero-truncated-poisson", "bernoulli-odds"),
    *("bernoulli-logit", "gamma", "rayleigh"),
    *(f"negative-binomial:{failures}" for failures in (2**-10, 1, 2**30)),
    *(f"beta:{beta}" for beta in (-1, -1e-9, 0.04, 0.5, 1 - 1e-9, 1.06, 1.5, 3)),
]
# Of m to its best value. They lie on both sides of each change of formula.
RATIOS = (1e-12, 0.31, 0.9899, 0.9901, 1 - 2**-20, 1 + 2**-40, 1.003, 1.0099, 1.0101, 2.7, 1e8)
PI = Decimal("3.14159265358979323846264338327950288419716939937510")


def textbook(name, p, x, m):
    def x_log(ratio):
        return x * ratio.ln() if x else 0

    def gamma(u):
        return u - u.ln() - 1

    return {
        "gaussian": lambda: (x - m) ** 2 / 2,
        "huber": lambda: (x - m) ** 2 / 2 if abs(x - m) <= p else p * (abs(x - m) - p / 2),
        "poisson": lambda: m - x + x_log(x / m),
        "poisson-log": lambda: m.exp() - x + x_log(x / m.exp()),
        "zero-truncated-poisson": lambda: m - x + x_log(x / m) + (1 - (-m).exp()).ln(),
        "negative-binomial": lambda: (p + x) * (p * (1 + m) / (p + x)).ln() + x_log(x / (p * m)),
        "bernoulli-odds": lambda: (1 + m).ln() - x * m.ln(),
        "bernoulli-logit": lambda: (1 + m.exp()).ln() - x * m,
        "gamma": lambda: gamma(x / m),
        "rayleigh": lambda: gamma(PI / 4 * (x / m) ** 2),
        "beta": lambda: (x**p + (p - 1) * m**p - p * x * m ** (p - 1)) / (p * (p - 1)),
    }[name]()


def points(loss):
    if loss.name == "bernoulli-logit":
        return [(x, m) for x in (0, 1) for m in (-60, -25, -1, 1e-9, 2, 25, 60)]
    if loss.name == "bernoulli-odds":
        return [(x, m) for x in (0, 1) for m in (1e-30, 1e-8, 0.7, 1e8, 1e17)]
    values = (1, 2, 1e15) if loss.domain == "counts" else (1e-9, 1, 37, 1e15)
    zeros = [(0, m) for m in (1e-20, 0.3, 50)] * (loss.domain not in ("positive", "counts"))
    if loss.name == "poisson-log":  # A step of m is relative to its logarithm, which is known to 1e-16 at best.
        return [(x, math.log(x * r)) for x in values for r in RATIOS if x == 1 or abs(r - 1) > 1e-3] + zeros
    small = [(x, m) for x in (1, 3) for m in (1e-3, 0.0999, 0.1001)]
    return [(x, loss.link(x) * ratio) for x in values for ratio in RATIOS] + zeros + small


@cache
def reference(label):
    """Rows of x, m, f, f′ and f″."""
    loss, rows = as_loss(label), []
    with localcontext(prec=160):
        for x, m in points(loss):
            h = abs(Decimal(m)) * Decimal("1e-25")
            low, mid, high = (
                textbook(loss.name, Decimal(loss.parameter), Decimal(x), Decimal(m) + k * h) for k in (-1, 0, 1)
            )
            curvature = (high - 2 * mid + low) / h**2
            rows.append(
                [x, m, mid, (high - low) / (2 * h), 0 if abs(curvature * h**2) < 1e-145 * float(mid) else curvature]
            )
    return np.array(rows, float)


@pytest.mark.parametrize("label", LABELS)
def test_the_public_functions(label):
    loss, (x, m, *expected) = as_loss(label), reference(label).T
    for function, exact in zip((loss.value, loss.derivative, loss.curvature), expected, strict=True):
        np.testing.assert_allclose(function(x, m), exact, rtol=1e-10)
        np.testing.assert_allclose([function(*cell) for cell in zip(x.tolist(), m, strict=True)], exact, rtol=1e-10)


@pytest.mark.parametrize("label", LABELS)
def test_the_kernels(label, device):
    """A tensor of one cell shows each value on its own."""
    loss, rows = as_loss(label), reference(label)
    for x in set(rows[:, 0]) - {0}:
        kernels = open_kernels(SparseTensor([[0, 0, 0]], [x], (1, 1, 1)), 1, device, np.dtype(float), 1)
        for _, m, value, derivative, curvature in rows[rows[:, 0] == x]:
            factors = [kernels.upload(np.full((1, 1), entry)) for entry in (m, 1.0, 1.0)]
            total, gradient = kernels.loss_and_gradient(factors, loss)
            diagonal = kernels.gauss_newton(factors, loss).diagonal()
            found = float(total), kernels.download(gradient)[0, 0], kernels.download(diagonal)[0, 0]
            np.testing.assert_allclose(found, (value, derivative, max(curvature, 0)), 1e-10, err_msg=f"at {x}, {m}")


def test_the_negative_binomial_loss_of_a_huge_count():
    assert as_loss("negative-binomial").value(1e15, 2e15) == pytest.approx(math.log(2) - 0.5, rel=1e-12)
