import numpy as np
import pytest
import pyttb
import scipy.optimize

import gpucp
from gpucp.backends.reference.kernels import NumpyKernels
from gpucp.solvers.steps.normal_equations import improve_nonnegative, normal_solver
from tests import dense


@pytest.mark.parametrize("shape", [(9, 8), (9, 8, 7), (6, 5, 7, 4)])
def test_matches_pyttb(device, shape):
    X, start = gpucp.as_tensor(dense.random_counts(shape)), dense.random_model(shape, 3)
    theirs = pyttb.cp_als(
        pyttb.sptensor(X.indices.astype(int), X.values[:, None].copy(), shape),
        3,
        init=pyttb.ktensor(start.factors),
        maxiters=12,
        stoptol=0,
        printitn=0,
    )[0]
    ours = gpucp.decompose(X, 3, method="als", init=start, max_iter=12, tol=0, device=device).model
    np.testing.assert_allclose(dense.model_array(ours), theirs.full().data, atol=1e-8, rtol=0)
    np.testing.assert_allclose(ours.weights, theirs.weights, rtol=1e-8)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.slow_if(lambda device: device == "cuda")
def test_recovers_a_noiseless_model(device, nonnegative):
    factors = [f**3 if nonnegative else f - 0.55 for f in dense.random_factors((9, 8, 7), 3, seed=4)]
    array = dense.full(factors)
    result = gpucp.decompose(array, 3, method="als", nonnegative=nonnegative, starts=3, seed=0, device=device)
    assert (result.method, result.stop_reason) == ("als", "exact")
    np.testing.assert_allclose(dense.model_array(result.model), array, atol=1e-6)


def test_hals_ends_where_each_factor_solves_its_nonnegative_problem(device):
    array = dense.planted_counts() - 0.3
    result = gpucp.decompose(array, 3, method="als", nonnegative=True, seed=1, max_iter=400, tol=0, device=device)
    weights, (a, b, c) = result.model
    design = np.einsum("jr,kr->jkr", b, c).reshape(-1, 3)
    best = [scipy.optimize.nnls(design, row.ravel())[0] for row in array]
    np.testing.assert_allclose(a * weights, best, atol=1e-5)
    assert min(a.min(), b.min(), c.min()) == 0


def test_a_hals_sweep_is_coordinate_descent_across_blocks():
    generator = np.random.default_rng(0)
    gram, rhs, factor = (
        np.corrcoef(generator.random((37, 60))),
        generator.normal(size=(5, 37)),
        generator.random((5, 37)),
    )
    expected = factor.copy()
    for r in range(37):
        expected[:, r] = np.maximum(expected[:, r] + rhs[:, r] - expected @ gram[:, r], 0)
    np.testing.assert_allclose(improve_nonnegative(np, gram, rhs, factor), expected, atol=1e-12)


@pytest.mark.parametrize("rows", [1, 3, 20])
def test_normal_equations_give_the_solution_of_least_norm(rows):
    generator = np.random.default_rng(0)
    design, data = generator.normal(size=(rows, 6)), generator.normal(size=(4, rows))
    design /= np.linalg.norm(design, axis=0)
    solution = normal_solver(NumpyKernels(gpucp.as_tensor(data), data.dtype), design.T @ design)(data @ design)
    np.testing.assert_allclose(solution, np.linalg.lstsq(design, data.T)[0].T, atol=1e-10)


def test_nonnegative_fit_of_negative_data_is_the_zero_model(device):
    result = gpucp.decompose(-np.ones((3, 4, 2)), 2, method="als", nonnegative=True, seed=0, device=device)
    assert result.model.weights.tolist() == [0, 0] and result.objective == 12 and result.converged
