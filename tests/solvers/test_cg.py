import numpy as np
import pytest

import gpucp
from gpucp.backends.reference.kernels import NumpyKernels
from gpucp.objectives import exact_objective
from gpucp.solvers.problem import Problem
from gpucp.solvers.steps.cg import conjugate_gradients
from gpucp.tensor import SparseData


def solve(matrix, rhs, free, tol=1e-12, max_steps=50, sync_interval=1, radius=None):
    tensor = gpucp.as_tensor(np.eye(2))
    kernels = NumpyKernels(tensor, "float64")
    kernels.sync_interval = sync_interval
    problem = Problem(exact_objective(SparseData(tensor), kernels, gpucp.losses.Poisson()))
    return conjugate_gradients(
        problem, matrix.__matmul__, rhs.copy(), lambda v: v * free / matrix.diagonal(), tol, max_steps, radius
    )


@pytest.fixture
def system():
    generator = np.random.default_rng(0)
    root = generator.normal(size=(30, 12)) * np.logspace(0, 4, 12)
    return root.T @ root, generator.normal(size=12), np.arange(12) % 4 > 0


def test_solves_for_the_free_entries_alone(system):
    matrix, rhs, free = system
    solution, converged = solve(*system)
    assert converged and not solution[~free].any()
    np.testing.assert_allclose(solution[free], np.linalg.solve(matrix[np.ix_(free, free)], rhs[free]), rtol=1e-8)


def test_says_when_the_steps_ran_out(system):
    assert not solve(*system, max_steps=2)[1]


def test_the_result_does_not_depend_on_how_often_the_host_looks(system):
    np.testing.assert_array_equal(solve(*system, tol=0.1)[0], solve(*system, tol=0.1, sync_interval=7)[0])


@pytest.mark.parametrize("share", [0.01, 0.7, 0.98, 1.5])
@pytest.mark.parametrize("sync_interval", [1, 7])
def test_a_trust_region_stops_it_at_the_boundary(system, share, sync_interval):
    def norm(x):
        return np.sqrt(x**2 @ system[0].diagonal())

    whole = norm(solve(*system)[0])
    solution, ended = solve(*system, radius=share * whole, sync_interval=sync_interval)
    assert ended and norm(solution) == pytest.approx(min(share, 1) * whole, rel=1e-9)


def test_a_zero_right_hand_side_gives_zero(system):
    solution, converged = solve(system[0], np.zeros(12), system[2])
    assert converged and not solution.any()
