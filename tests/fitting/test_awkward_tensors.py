"""Inputs that break other tools, and must simply work."""

import math
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpucp
from gpucp import SparseTensor, decompose
from gpucp.solvers.base import Solver
from tests import dense


def scattered(shape, nnz):
    generator = np.random.default_rng(0)
    return SparseTensor(generator.integers(shape, size=(nnz, len(shape))), generator.integers(1, 6, nnz), shape)


SIX_COUNTS = SparseTensor(
    [[0, 0, 0], [0, 1, 1], [1, 3, 2], [3, 2, 0], [3, 3, 1], [1, 0, 0]], [1, 2, 1, 3, 1, 2], (4, 4, 3)
)
CASES = {
    "one nonzero": (lambda: SparseTensor([[1, 2, 0]], [5], (3, 4, 2)), 2),
    "one cell": (lambda: np.full((1, 1, 1), 4), 3),
    "a mode of length 1": (lambda: dense.random_counts((5, 1, 6)), 2),
    "a rank above every length": (lambda: dense.random_counts((3, 2, 3), 0.8), 12),
    "constant": (lambda: np.full((3, 3, 2), 7), 3),
    "an empty slice": (lambda: SIX_COUNTS, 3),
    "boolean": (lambda: dense.random_counts((5, 4, 6)) > 0, 2),
    "large float32": (lambda: (dense.random_counts((5, 4, 6)) * 12_500).astype(np.float32), 2),
    "one huge cell": (lambda: dense.random_counts((5, 4, 6)) + 1e9 * np.eye(5, 24, 20).reshape(5, 4, 6), 3),
    "20000^3": (lambda: scattered((20_000,) * 3, 10), 2),
    "rank 100": (lambda: dense.random_counts((9, 8, 7)), 100),
    "order 8": (lambda: scattered((300,) * 8, 500), 2),
}
TOLERANCES = {"float64": 1e-9, "float32": 1e-5}


def simple_objective(tensor, loss):
    """Of a rank-one model that takes no iterating to find."""
    x, columns = tensor.values, tensor.indices.T
    if loss == "poisson":  # The product of the marginals.
        return x @ np.log(x / x.sum() / np.prod([np.bincount(own, x)[own] / x.sum() for own in columns], axis=0))
    if math.prod(tensor.shape) > 10**7:  # Any one cell is a local optimum here.
        return (x @ x - x.min() ** 2) / 2
    array = dense.to_array(tensor)
    unfoldings = [np.moveaxis(array, mode, 0).reshape(size, -1) for mode, size in enumerate(array.shape)]
    unit = dense.full([np.linalg.svd(own, full_matrices=False)[0][:, :1] for own in unfoldings])
    return ((array - (array * unit).sum() * unit) ** 2).sum() / 2


def check(result, tensor, tolerance, progress=0.5):
    """`progress` is the share of the way from the start to a simple model that the fit must have gone."""
    assert result.stop_reason not in ("diverged", "zero_model")
    assert np.isfinite([record.objective for record in result.history]).all()
    size = tensor.values.sum() if result.loss == "poisson" else tensor.values @ tensor.values
    start, simple = result.history[0].objective, simple_objective(tensor, result.loss)
    goal = start - progress * max(start - simple, 0) + (tolerance**2 + 1e-14) * size
    assert 0 <= result.objective <= goal, "too little progress"
    assert gpucp.objective(tensor, result.model) == pytest.approx(result.objective, abs=tolerance * size)


def check_case(case, dtype="float64", **options):
    make, rank = CASES[case]
    tensor = gpucp.as_tensor(make())
    check(decompose(tensor, rank, seed=0, max_iter=40, dtype=dtype, **options), tensor, TOLERANCES[dtype])


def turn_of(method):
    return zlib.crc32(str(method).encode())


@pytest.mark.parametrize("case", CASES)
def test_makes_progress_and_gives_its_true_objective(case, method):
    """Each method meets each case once. Devices and types take turns, so that both meet all of those too."""
    turn = turn_of(method) + list(CASES).index(case)
    check_case(case, list(TOLERANCES)[turn % 2], device=("numpy", "cpu")[turn // 2 % 2], **method)


@pytest.mark.gpu
@pytest.mark.parametrize("third", range(3))
def test_makes_progress_on_a_gpu(third, method):
    turn = turn_of(method) + 5 * third
    check_case(list(CASES)[turn % len(CASES)], list(TOLERANCES)[third % 2], device="cuda", **method)


class Idle(Solver):
    name = "idle"
    scale_free = True  # With this and tol=0, the loop doesn't do the work in its place.

    def step(self, problem, state):
        return state


@pytest.mark.parametrize("loss", ["poisson", "gaussian"])
@pytest.mark.parametrize("case", list(CASES)[2:])  # A random start fits the first two exactly.
def test_a_solver_that_does_nothing_fails(case, loss):
    with pytest.raises(AssertionError, match="progress"):
        check_case(case, method=Idle(), loss=loss, tol=0, device="numpy")


@pytest.mark.parametrize(("shape", "dtype"), [((3 * 10**6,) * 3, "float64"), ((10**6,) * 5, "float32")])
@pytest.mark.slow_if(lambda method: method not in ("mu", "als"))
def test_more_cells_than_64_bits_can_count(shape, dtype, method):
    tensor = scattered(shape, 4 if len(shape) == 3 else 200)
    result = decompose(tensor, 1, seed=0, max_iter=2, dtype=dtype, **method)
    check(result, tensor, 1e-5, progress=0)
    assert result.objective < result.history[0].objective


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_dense_start_far_below_any_fixed_epsilon_reaches_the_known_optimum(device, dtype):
    """At rank 1 the Poisson optimum is the product of the marginals."""
    tensor = scattered((10**5,) * 5, 300)
    start = gpucp.CPModel([1], [np.full((10**5, 1), 1e-5)] * 5)
    model = decompose(tensor, 1, method="mu", init=start, device=device, dtype=dtype).model
    for column, factor in zip(tensor.indices.T, model.factors, strict=True):
        np.testing.assert_allclose(factor[:, 0], np.bincount(column, tensor.values, 10**5) / tensor.values.sum(), 1e-5)


@pytest.mark.parametrize("name", ["low-rank-small.tns", "netflow-ipasn.tns.gz", "enron-184-day-topic.tns.gz"])
def test_real_tensors(data, name, method):
    tensor = gpucp.read_tensor(data / "tensors" / name)
    check(decompose(tensor, 6, seed=0, max_iter=25, **method), tensor, 1e-9)


def test_empty_slices_get_zero_rows_and_back_ends_agree(method):
    fits = [decompose(SIX_COUNTS, 3, seed=1, max_iter=15, device=device, **method) for device in ("numpy", "cpu")]
    assert fits[0].objective == pytest.approx(fits[1].objective, abs=1e-8)
    assert not fits[1].model.factors[0][2].any()


def test_a_start_with_a_dead_component(method, device):
    array, factors = dense.planted_counts(), dense.random_factors((14, 11, 9), 3)
    factors[1][:, 1] = 0
    result = decompose(array, 3, init=gpucp.CPModel([1, 1, 0], factors), max_iter=30, device=device, **method)
    check(result, gpucp.as_tensor(array), 1e-9)


@pytest.mark.parametrize("name", ["als", "qnr", "dgn", "gcp-lbfgs", "ggn", "popt"])
@pytest.mark.parametrize("alive", [0, 2])
def test_a_component_of_weight_zero_comes_back(name, alive):
    array = dense.planted_counts()
    smaller, whole = (decompose(array, rank, method=name, seed=0) for rank in (2, 3))
    weights = np.append(smaller.model.weights, 0) * (alive > 0)
    factors = [
        np.column_stack([own, full[:, -1]])
        for own, full in zip(smaller.model.factors, whole.model.factors, strict=True)
    ]
    assert decompose(array, 3, method=name, init=gpucp.CPModel(weights, factors)).objective < 0.9 * smaller.objective


@given(st.lists(st.integers(1, 5), min_size=2, max_size=4), st.integers(1, 7), st.floats(0, 1), st.integers(0, 999))
def test_any_small_tensor(method, shape, rank, density, seed):
    tensor = gpucp.as_tensor(dense.random_counts(tuple(shape), density, seed))
    check(decompose(tensor, rank, seed=seed, max_iter=25, **method), tensor, 1e-7)
