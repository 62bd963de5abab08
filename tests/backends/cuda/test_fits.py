"""Whole fits on device "cuda"."""

import gc
import importlib

import numpy as np
import pytest
import scipy.sparse

import gpucp
from gpucp import decompose
from gpucp.backends.cuda import workspace
from gpucp.backends.devices import open_kernels
from gpucp.objectives import exact_objective
from gpucp.solvers import MU, POPT, Mirror, Search
from gpucp.solvers.problem import Problem
from gpucp.solvers.steps.cg import conjugate_gradients
from gpucp.tensor import SparseData
from tests import dense
from tests.backends.cuda.pool import pool_peaks

X = dense.planted_counts((9, 7, 6), events=1000)


def same_model(a, b, tolerance):
    expected = dense.model_array(b)
    np.testing.assert_allclose(dense.model_array(a), expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 2e-3)])
def test_every_solver_agrees_with_numpy(cupy, method, dtype, tolerance):
    options = {"seed": 3, "max_iter": 12, "tol": 0, **method}
    array = dense.planted_counts()
    exact, result = (
        decompose(array, 3, device="numpy", **options),
        decompose(array, 3, device="cuda", dtype=dtype, **options),
    )
    same_model(result.model, exact.model, tolerance)
    assert result.device == "cuda" and result.objective == pytest.approx(exact.objective, rel=tolerance)


@pytest.mark.slow_if(lambda method: method not in ("mu", "als"))
def test_a_fit_converges_with_fixed_modes_starts_and_a_callback(cupy, method):
    array, seen = dense.planted_counts((6, 5, 4), 2, 300), []
    options = {"init": dense.random_model(array.shape, 2), "fixed_modes": [1], "starts": 2, "seed": 0, **method}
    exact = decompose(array, 2, device="numpy", tol=1e-5, **options)
    result = decompose(array, 2, device="cuda", tol=1e-5, callback=seen.append, **options)
    assert result.converged and [own.iterations for own in result.starts] == [own.iterations for own in exact.starts]
    same_model(result.model, exact.model, 1e-7)
    assert gpucp.objective(array, seen[0].model) == pytest.approx(seen[0].objective)


@pytest.mark.parametrize("array", [np.full((3, 3, 2), 7), np.full((1, 1, 1), 4), np.eye(4)[:, :, None] * [1, 0]])
def test_singular_problems_give_finite_models(cupy, method, array):
    result = decompose(array, 4, device="cuda", seed=0, max_iter=5, **method)
    assert gpucp.objective(array, result.model) == pytest.approx(result.objective, abs=1e-8)
    assert result.objective < result.history[0].objective + 1e-12


def test_fixed_factors_that_rule_out_a_nonzero_are_refused(cupy):
    start = dense.random_model(X.shape, 2)
    start.factors[0][np.argwhere(X)[0, 0]] = 0
    with pytest.raises(gpucp.InputError, match="fixed factors make the model zero"):
        decompose(X, 2, init=start, fixed_modes=[0], device="cuda")


@pytest.mark.slow_if(lambda method: method not in ("mu", "als"))
def test_a_seed_repeats_to_the_last_bit(cupy, method):
    array = dense.random_counts((3, 40, 30), 0.7)
    once, again = (decompose(array, 3, device="cuda", seed=0, max_iter=2, **method) for _ in range(2))
    same_model(once.model, again.model, 0)


def test_device_arrays_are_accepted(cupy):
    expected = gpucp.as_tensor(X)
    built = gpucp.SparseTensor(cupy.asarray(expected.indices), cupy.asarray(expected.values), X.shape)
    for tensor in gpucp.as_tensor(cupy.asarray(X.astype(np.int32))), built:
        np.testing.assert_array_equal(dense.to_array(tensor), X)
    matrix, sparse = scipy.sparse.csr_matrix(X[0]), importlib.import_module("cupyx.scipy.sparse")
    np.testing.assert_array_equal(dense.to_array(gpucp.as_tensor(sparse.csr_matrix(matrix))), X[0])
    start = gpucp.CPModel(cupy.asarray(np.ones(2)), list(map(cupy.asarray, dense.random_factors(X.shape, 2))))
    assert decompose(cupy.asarray(X), 2, init=start, device="cuda", max_iter=1).iterations == 1
    with pytest.raises(gpucp.InputError, match=r"at \(0, 1\) is infinite"):
        gpucp.as_tensor(cupy.asarray(np.array([[0, np.inf]])))
    assert gpucp.as_tensor(cupy.asarray(np.array([[0, np.nan]]))).unlisted == "missing"


def test_only_the_nonzeros_of_a_dense_device_array_come_to_the_host(simulated, cupy):
    with cupy.cuda.Device(1):
        array = cupy.asarray(np.eye(300))
    assert gpucp.as_tensor(array).nnz == 300
    assert 0 <= simulated.counts["download bytes"] - 300 * 24 <= 8  # CuPy first fetches their number.


def crossing(machine):
    """Of arrays. Scalars come down for every decision, and cost a sync but no bandwidth."""
    return [transfer for transfer in machine.transfers if transfer.kind == "upload" or transfer.size > 8]


def test_no_array_crosses_inside_an_iteration(simulated, method):
    seen = []
    decompose(X, 3, device="cuda", max_iter=0, **method)
    simulated.transfers.clear()
    options = {"device": "cuda", "max_iter": 6, **method}
    decompose(gpucp.as_tensor(X), 3, callback=lambda _: seen.append(len(crossing(simulated))), **options)
    # Coordinates, offsets, values, weights and three factors go up. Weights and factors come back at the end.
    assert seen == [7] * 6 and [own.kind for own in crossing(simulated)] == ["upload"] * 7 + ["download"] * 4


@pytest.mark.parametrize("name", ["als", "dgn"])
def test_a_dense_array_goes_up_once(simulated, name):
    decompose(X, 3, device="cuda", max_iter=0, method=name)
    simulated.transfers.clear()
    decompose(X, 3, device="cuda", max_iter=4, method=name)
    assert [own.kind for own in crossing(simulated)].count("download") == 4
    assert sum(own.size for own in simulated.transfers if own.kind == "upload") < X.nbytes + 8 * 3 * (sum(X.shape) + 4)


@pytest.mark.parametrize("loss", ["poisson", "gaussian"])
def test_a_search_sends_nothing_of_a_factors_size_after_its_start(simulated, loss):
    tensor, rank, seen = gpucp.as_tensor(dense.random_counts((300, 200, 150), 1e-4)), 2, []
    options = {"method": Search(rounds=6), "loss": loss, "seed": 0, "max_iter": 110}
    decompose(tensor, rank, device="cuda", **options)  # Each rank's first use checks its kernels.
    result = decompose(tensor, rank, device="cuda", callback=lambda _: seen.append(len(simulated.transfers)), **options)
    during = simulated.transfers[seen[0] : seen[-1]]
    # Only matrices of the widest rank's order cross; and once, a byte for each row that says whether it is empty.
    large = sorted(own.size for own in during if own.size > 8 * (2 * rank) ** 2)
    assert large == ([] if loss == "poisson" else [150, 200, 300]) and "upload" in {own.kind for own in during}
    assert result.objective == pytest.approx(decompose(tensor, rank, device="cpu", **options).objective, rel=1e-9)


def test_the_tensor_goes_up_once_and_stays_until_released(simulated, cupy):
    decompose(X, 2, device="cuda", max_iter=0), decompose(X, 2, device="cuda", max_iter=0, dtype="float32")
    gc.collect()
    tensor, used = gpucp.as_tensor(X), cupy.get_default_memory_pool().used_bytes
    before = used()

    def uploaded(rank, starts, **options):
        simulated.counts.clear()
        decompose(tensor, rank, device="cuda", starts=starts, max_iter=1, **options)
        return simulated.counts["upload bytes"] - starts * rank * (sum(X.shape) + 1) * (4 if "dtype" in options else 8)

    assert uploaded(2, 3) == tensor.nnz * (3 * 4 + 8) + 3 * 4
    assert uploaded(4, 2, method="als") == 0
    assert uploaded(2, 1, dtype="float32") == tensor.nnz * 4
    gc.collect()
    assert used() > before
    tensor.release()
    assert used() == before


@pytest.mark.parametrize("steps", [20, 50])
def test_cg_syncs_at_most_once_in_five_steps(simulated, steps):
    tensor, products = gpucp.as_tensor(X), []
    kernels = open_kernels(tensor, 3, "cuda", np.dtype("float64"), None)
    matrix = kernels.gauss_newton(list(map(kernels.upload, dense.random_factors(X.shape, 3))))
    problem, diagonal = Problem(exact_objective(SparseData(tensor), kernels, gpucp.losses.Poisson())), matrix.diagonal()
    simulated.counts.clear()
    conjugate_gradients(
        problem,
        lambda v: products.append(1) or matrix.product(v),
        diagonal.copy(),
        lambda v: v / diagonal,
        1e-30,
        steps,
    )
    assert len(products) == steps and simulated.counts["sync"] <= steps // 5


@pytest.mark.parametrize("shape", [(150, 150), (12, 13, 11, 12), (5, 6, 5, 5, 6, 5)])
@pytest.mark.parametrize("solver", ["als", pytest.param(MU(inner=1), marks=pytest.mark.slow), POPT(cg_steps=1)])
def test_device_memory_is_within_its_budget(simulated, shape, solver):
    tensor = gpucp.as_tensor(dense.random_counts(shape, 0.9))
    decompose(np.ones((1,) * len(shape)), 2, device="cuda", max_iter=0)  # The self-checks have tensors of their own.
    peak = pool_peaks(lambda: decompose(tensor, 2, method=solver, device="cuda", seed=0, max_iter=2)).used
    vectors = 32 * sum(shape) * 4 * 8
    assert peak <= tensor.nnz * (8 * len(shape) + 24) + vectors and vectors < 16 * tensor.nnz


@pytest.mark.parametrize(
    "options",
    [
        {"method": "search", "max_iter": 8},
        {"method": "search", "max_iter": 12, "loss": "gaussian"},
        {"method": "hybrid", "max_iter": 0},
        {"method": Mirror(epoch_steps=3, fibres=4, simplex=[0]), "max_iter": 1},
        {"method": "gcp-lbfgs", "max_iter": 1, "loss": "beta:0.5"},
    ],
    ids=["counts", "squares", "hybrid", "simplex", "cells"],
)
def test_no_launch_leaves_a_tall_factor_to_a_few_blocks(simulated, options):
    simulated.multiprocessors, rows = 8, 20_000
    tensor = gpucp.SparseTensor(np.column_stack([np.arange(rows) % size for size in (rows, 3, 2)]), np.ones(rows))
    decompose(tensor, 4, device="cuda", seed=0, **options)
    whole = [launch for launch in simulated.launches if launch.loaded >= rows * 4 * 8]
    assert whole and [launch for launch in whole if launch.blocks < 16] == []


def test_work_goes_to_the_named_gpu_and_the_current_stream(simulated, cupy):
    tensor, seen = gpucp.as_tensor(X), []
    first = decompose(tensor, 2, device="cuda:0", seed=0, max_iter=2)
    simulated.launches.clear()
    with cupy.cuda.Device(1):
        stream = cupy.cuda.Stream()
        stream.use()
    try:
        second = decompose(tensor, 2, device="cuda:1", seed=0, max_iter=2, callback=seen.append)
    finally:
        with cupy.cuda.Device(1):
            cupy.cuda.Stream.null.use()
    assert {(own.gpu, own.stream) for own in simulated.launches} == {(1, stream.ptr)} and cupy.cuda.Device().id == 0
    assert (second.device, second.objective, seen[0].model.rank) == ("cuda:1", first.objective, 2)
    with cupy.cuda.Device(1):
        decompose(tensor, 2, device="cuda", max_iter=1)
    assert simulated.launches[-1].gpu == 1


@pytest.mark.parametrize(("rank", "run"), [(5, 4), (100, 96), (130, 32)])
def test_any_length_of_run_and_more_carries_than_a_block_has_groups(cupy, monkeypatch, rank, run):
    monkeypatch.setattr(workspace, "SHORTEST_RUN", run)
    monkeypatch.setattr(workspace, "_LONGEST_RUN", run)
    array = dense.random_counts((1, 170, 110) if rank == 5 else (1, 60, 50), 0.95)
    factors = dense.random_factors(array.shape, rank)
    kernels = open_kernels(gpucp.as_tensor(array), rank, "cuda", np.dtype("float64"), None)
    for mode, sums in enumerate(kernels.mttkrp_sweep(list(map(kernels.upload, factors)), range(3))):
        np.testing.assert_allclose(sums.get(), dense.mttkrp(array, factors, mode), rtol=1e-12)


@pytest.mark.parametrize(
    ("rank", "kilobytes", "in_shared_memory"), [(100, 48, True), (126, 64, True), (127, 64, False), (127, 99, True)]
)
def test_the_cholesky_route_follows_the_gpus_shared_memory(simulated, rank, kilobytes, in_shared_memory):
    kernels = open_kernels(gpucp.as_tensor(X), 3, "cuda", np.dtype("float64"), None)
    simulated.shared_bytes = kilobytes * 1024
    kernels.work.attributes = {
        **kernels.work.attributes,
        "MaxSharedMemoryPerBlockOptin": kilobytes * 1024,
    }  # CuPy asks only once.
    systems = np.stack([np.eye(rank), -np.eye(rank)]) * 3, np.ones((2, rank)), np.ones((2, rank), bool), np.ones(2)
    simulated.launches.clear()
    with importlib.import_module("cupyx").errstate(linalg="raise"):
        solutions, failed = kernels.solve_rows(*map(kernels.upload, systems))
    assert ("cholesky_solve" in {own.kernel for own in simulated.launches}) == in_shared_memory
    assert failed.get().tolist() == [False, True]
    np.testing.assert_allclose(solutions.get(), [[0.25] * rank, [0] * rank])


def test_a_block_solves_many_systems_in_turn(simulated):
    kernels, count = open_kernels(gpucp.as_tensor(X), 3, "cuda", np.dtype("float64"), None), 700
    signs = np.where(np.arange(count) % 3, 1.0, -1.0)
    systems = signs[:, None, None] * np.eye(2), np.ones((count, 2)), np.ones((count, 2), bool), np.zeros(count)
    solutions, failed = kernels.solve_rows(*map(kernels.upload, systems))
    np.testing.assert_array_equal(failed.get(), signs < 0)
    np.testing.assert_array_equal(solutions.get()[:, 1], signs > 0)


@pytest.mark.gpu
@pytest.mark.slow
def test_many_blocks_at_once(request, method):
    generator, scale = np.random.default_rng(0), 1 if request.config.getoption("simulated_gpu") else 200
    shape, nnz = (11, 1000 * scale, 3000, 24), 15_000 * scale
    indices = np.column_stack([(size * generator.random(nnz) ** 4).astype(int) for size in shape])
    tensor, options = gpucp.SparseTensor(indices, np.ones(len(indices))), {"seed": 0, "max_iter": 3, "tol": 0, **method}
    on_cpu, on_gpu = (decompose(tensor, 20, device=device, **options) for device in ("cpu", "cuda"))
    assert on_gpu.objective == pytest.approx(on_cpu.objective, rel=1e-9)
