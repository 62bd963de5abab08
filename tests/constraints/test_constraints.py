import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from gpucp.constraints import Nonnegative, Ridge


@pytest.mark.parametrize("constraint", [Nonnegative(), Ridge(0.7)], ids=repr)
@given(st.integers(0, 999), st.floats(0.01, 10))
def test_the_proximal_step_is_the_minimiser_that_defines_it(constraint, seed, step):
    target = np.random.default_rng(seed).normal(size=(3, 2))

    def cost(flat):
        return constraint.penalty(np, flat.reshape(3, 2)) + ((flat - target.ravel()) ** 2).sum() / (2 * step)

    best = minimize(cost, np.ones(6), bounds=[(0 if constraint.nonnegative else None, None)] * 6, tol=1e-14)
    np.testing.assert_allclose(constraint.prox(np, target, step).ravel(), best.x, atol=1e-4)
