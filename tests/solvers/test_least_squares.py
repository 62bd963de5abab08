import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpucp
from gpucp.backends.protocols import unstack
from gpucp.constraints import Ridge
from gpucp.solvers import ALS, DGN, QNR
from gpucp.solvers.steps.line_search import line_polynomial, search_line
from gpucp.solvers.steps.points import evaluate
from tests import dense

shapes = st.lists(st.integers(1, 5), min_size=2, max_size=5).map(tuple)


@given(shapes, st.integers(1, 6), st.integers(0, 999), st.sampled_from([0, 0.3]))
def test_the_polynomial_is_the_objective_along_the_line(device, shape, rank, seed, ridge):
    array = dense.random_counts(shape, seed=seed) - dense.random_counts(shape, seed=seed + 1) / 2
    x, direction = np.random.default_rng(seed).normal(size=(2, sum(shape), rank))
    problem = dense.problem(array, rank, "gaussian", device)
    coefficients = line_polynomial(problem.adding(Ridge(ridge)), *map(problem.device.upload, (x, direction)))
    for length in -1.3, 0, 0.2, 1, 2.5:
        moved = x + length * direction
        expected = dense.loss(array, dense.full(unstack(moved, shape)), "gaussian") + ridge / 2 * (moved**2).sum()
        assert np.polyval(coefficients[::-1], length) == pytest.approx(expected, rel=1e-10, abs=1e-10)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_the_line_search_finds_the_lowest_point_whatever_the_steps_scale(nonnegative, scale):
    array, x = dense.planted_counts(), np.concatenate(dense.random_factors((14, 11, 9), 3))
    problem = dense.problem(array, 3, "gaussian", nonnegative=nonnegative)
    point = evaluate(problem, x)
    found, _ = search_line(problem, point, -scale * point.gradient)
    line = [x + share * (found.x - x) for share in np.linspace(0, 3, 61)]
    others = [
        dense.loss(array, dense.full(unstack(y, array.shape)), "gaussian")
        for y in line
        if y.min() >= 0 or not nonnegative
    ]
    assert found.objective < point.objective and found.objective <= min(others) * (1 + 1e-12)


@given(shapes, st.integers(1, 4), st.integers(0, 999))
def test_the_structured_product_is_the_explicit_jacobians(shape, rank, seed):
    x, direction = np.random.default_rng(seed).normal(size=(2, sum(shape), rank))
    jacobian = dense.jacobian(np.ones(shape), unstack(x, shape))
    matrix = dense.problem(np.ones(shape), rank, "gaussian").objective.squares_matrix(x)
    np.testing.assert_allclose(
        matrix.product(direction).ravel(), jacobian.T @ (jacobian @ direction.ravel()), atol=1e-9
    )
    np.testing.assert_allclose(matrix.diagonal().ravel(), (jacobian**2).sum(axis=0), atol=1e-10)
    modes = np.repeat(np.arange(len(shape)), np.multiply(shape, rank))
    blocks = jacobian.T @ jacobian * (modes[:, None] == modes) + np.eye(x.size)
    solved = matrix.block_inverse(np.ones(x.shape))(direction)
    np.testing.assert_allclose(blocks @ solved.ravel(), direction.ravel(), atol=1e-9)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("name", ["qnr", "dgn", DGN(rule="paper"), "gcp-lbfgs", "ggn"], ids=str)
@pytest.mark.slow_if(lambda device: device == "cuda")
def test_recovers_a_noiseless_model(device, name, nonnegative):
    factors = [3 * (f**3 if nonnegative else f - 0.55) for f in dense.random_factors((9, 8, 7), 3, seed=4)]
    array = dense.full(factors)
    result = gpucp.decompose(array, 3, method=name, nonnegative=nonnegative, starts=3, seed=0, device=device)
    assert result.converged and result.fit > 1 - 1e-6
    np.testing.assert_allclose(dense.model_array(result.model), array, atol=1e-5)


def test_dgn_needs_a_fraction_of_the_iterations_of_als_at_congruence_09():
    generator, root = np.random.default_rng(0), np.linalg.cholesky(0.9 + 0.1 * np.eye(4)).T
    array = dense.full([np.linalg.qr(generator.normal(size=(20, 4)))[0] @ root for _ in range(3)])

    def iterations(method, seed):
        goal = 1e-10 * (array**2).sum()
        result = gpucp.decompose(
            array, 4, method=method, seed=seed, tol=0, max_iter=5000, callback=lambda step: step.objective < goal
        )
        return result.iterations

    assert (
        np.median([iterations("dgn", seed) for seed in range(3)])
        < np.median([iterations("als", seed) for seed in range(3)]) / 10
    )


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("solver", [ALS, QNR, DGN])
def test_a_ridge_fit_is_stationary_for_the_penalised_objective_and_reports_the_plain_one(device, solver, nonnegative):
    array, ridge = dense.planted_counts(), 60.0
    options = {"nonnegative": nonnegative, "seed": 0, "tol": 1e-14, "device": device}
    result = gpucp.decompose(array, 3, method=solver(ridge=ridge), **options)
    weights, factors = result.model
    shared, residual = [factor * weights ** (1 / 3) for factor in factors], dense.model_array(result.model) - array
    for mode, factor in enumerate(shared):
        gradient = dense.mttkrp(residual, shared, mode) + ridge * factor
        assert np.abs(np.minimum(factor, gradient) if nonnegative else gradient).max() < 2e-3
    assert result.objective == pytest.approx(gpucp.objective(array, result.model)) and weights.min() > 1
    assert result.objective > 1.1 * gpucp.decompose(array, 3, method=solver(), **options).objective


@pytest.mark.parametrize("solver", [ALS, QNR, DGN])
def test_a_ridge_shrinks_a_start_that_fits_better_without_it(solver):
    array = dense.planted_counts()
    plain = gpucp.decompose(array, 3, method="als", seed=0)
    assert (
        gpucp.decompose(array, 3, method=solver(ridge=40), init=plain.model).model.weights.sum()
        < 0.98 * plain.model.weights.sum()
    )
    assert gpucp.decompose(array, 3, method=solver(ridge=1e9), seed=0).model.weights.max() < 1e-3


@pytest.mark.parametrize("solver", [ALS, QNR, DGN])
def test_a_small_ridge_does_not_collapse_the_tiny_start_of_a_sparse_tensor(solver):
    generator = np.random.default_rng(0)
    X = gpucp.SparseTensor(generator.integers(3000, size=(50, 3)), generator.integers(5, 9, 50))
    assert gpucp.decompose(X, 2, method=solver(ridge=0.01), seed=0).fit > 0.005


def test_fit_is_the_papers_measure(method):
    array = dense.planted_counts()
    result = gpucp.decompose(array, 2, seed=0, max_iter=5, **method)
    assert result.fit == pytest.approx(
        1 - np.linalg.norm(array - dense.model_array(result.model)) / np.linalg.norm(array)
    )
