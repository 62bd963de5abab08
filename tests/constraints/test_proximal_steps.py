"""Each proximal step is the minimiser that defines it, as a general optimiser finds that."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from gpucp.backends.columns import with_one_peak
from gpucp.backends.reference.kernels import NumpyDevice
from gpucp.constraints.base import Terms
from gpucp.solvers.steps.proximal import proximal_steps

DEVICE, LENGTH = NumpyDevice(np.float64), 5
STEPS = np.diff(np.eye(LENGTH), axis=0)


def allowed(terms, x, peak):
    """Quantities that are all nonnegative if x is a multiple of a column that meets the terms."""
    low, high, rows = max(terms.low, -1), min(terms.high, 1), [np.ones(1)]
    if terms.unimodal:
        rows.append(STEPS @ x * np.where(np.arange(LENGTH - 1) < peak, 1, -1))
    if terms.sets_scale(LENGTH):
        rows += [(terms.high * x[:, None] - terms.low * x).ravel() * np.sign(terms.low), x * np.sign(terms.low)]
    else:
        size = x.sum() if terms.simplex else np.linalg.norm(x)
        rows += [x - low * size, high * size - x] if terms.bounded else [x] * terms.nonnegative
    return np.concatenate(rows)


def cost(terms, target, rho, x, magnitudes):
    return rho @ (x - target) ** 2 / 2 + terms.l1 * magnitudes.sum() + terms.smooth * ((STEPS @ x) ** 2).sum() / 2


def least_cost(terms, target, rho):
    """The variables are x and a bound on |x|."""
    costs = [cost(terms, target, rho, 0 * target, 0 * target)]
    for peak in range(LENGTH) if terms.unimodal else [0]:

        def limits(z, peak=peak):
            x, bound = np.split(z, 2)
            return np.concatenate([allowed(terms, x, peak), bound - x, bound + x])

        for start in target, np.ones(LENGTH):
            found = minimize(
                lambda z: cost(terms, target, rho, *np.split(z, 2)),
                np.concatenate([start, abs(start)]),
                constraints={"type": "ineq", "fun": limits},
                tol=1e-12,
            )
            costs += [found.fun] * bool(limits(found.x).min() > -1e-9)
    return min(costs)


@pytest.mark.parametrize(
    "terms",
    [
        Terms(low=0),
        Terms(l1=0.4),
        Terms(low=0, l1=0.4),
        Terms(smooth=3),
        Terms(unimodal=True),
        Terms(unimodal=True, l1=0.4),
        Terms(unimodal=True, low=0, l1=0.2),
        Terms(low=2, high=5, l1=0.1),
        Terms(low=-5, high=-2),
        Terms(low=0, high=0.6, l1=0.1),
        Terms(low=-0.5, high=0.5),
        Terms(low=0.2),
        Terms(high=0, l1=0.1),
        Terms(low=0.05, high=0.4, simplex=True),
    ],
    ids=lambda terms: " ".join(f"{name}={own}" for name, own in vars(terms).items() if own != getattr(Terms(), name)),
)
@settings(max_examples=5)
@given(st.integers(0, 999))
def test_no_allowed_column_costs_less(terms, seed):
    generator = np.random.default_rng(seed)
    targets = generator.normal(0.5 if terms.high > 0 else -0.5, size=(LENGTH, 2))
    rho = generator.uniform(0.5, 2, (1 if terms.bounded else LENGTH, 2))
    (prox,) = proximal_steps(DEVICE, terms, rho, LENGTH)
    for x, target, weights in zip(prox(targets).T, targets.T, rho.T * np.ones(LENGTH), strict=True):
        assert allowed(terms, x, x.argmax()).min() > -1e-12
        assert cost(terms, target, weights, x, abs(x)) <= least_cost(terms, target, weights) + 1e-7


@pytest.mark.parametrize("terms", [Terms(low=0, high=0.5), Terms(low=-0.6, high=0.1), Terms(0.1, 0.3, simplex=True)])
@given(st.lists(st.integers(-3, 3), min_size=LENGTH, max_size=LENGTH))
def test_bounds_keep_a_single_peak_whatever_the_ties(terms, entries):
    terms = replace(terms, unimodal=True)
    (prox,) = proximal_steps(DEVICE, terms, np.ones((1, 1)), LENGTH)
    x = prox(np.array(entries, float)[:, None])[:, 0]
    assert allowed(terms, x, x.argmax()).min() > -1e-12


def test_compiled_unimodal_regression_agrees_with_scipy_on_both_sides_of_its_peak():
    from scipy.optimize import isotonic_regression

    generator, device = np.random.default_rng(0), type("Compiled", (), {"device": "cpu"})
    targets = np.sin(np.linspace(0, 3, 5000)) + generator.normal(size=(3, 5000))
    weights = generator.uniform(0.5, 2, targets.shape)
    for x, target, own in zip(
        with_one_peak(device, targets.copy(), weights, np.zeros(3), True), targets, weights, strict=True
    ):
        peak = x.argmax()
        np.testing.assert_allclose(x[:peak], isotonic_regression(target[:peak], weights=own[:peak]).x, atol=1e-12)
        falling = isotonic_regression(target[peak:], weights=own[peak:], increasing=False).x
        np.testing.assert_allclose(x[peak:], falling, atol=1e-12)
