"""Whole fits of dense arrays, and the ways to start them."""

import tracemalloc

import numpy as np
import pytest

import gpucp
from gpucp import InputError, as_tensor, decompose
from gpucp.base import limits
from gpucp.fitting import choice, unfoldings
from gpucp.fitting.memory import check as memory
from gpucp.fitting.memory import gpu
from gpucp.solvers import Search
from gpucp.solvers.search.squares import SquareMoves
from gpucp.tensor import DenseData, SparseData
from tests import dense
from tests.backends.cuda.pool import pool_peaks
from tests.mpi import on_processes


def noisy(shape, rank=3, noise=0.05, seed=0):
    generator = np.random.default_rng(seed)
    array = dense.full([generator.normal(size=(size, rank)) for size in shape])
    return array + noise * generator.normal(size=shape)


X = noisy((7, 6, 5))


@pytest.fixture
def estimates(monkeypatch):
    """Those that the fits made."""
    seen, check = [], memory.check
    monkeypatch.setattr(memory, "check", lambda fit, *more: seen.append(fit) or check(fit, *more))
    return seen


@pytest.mark.parametrize("method", ["als", "qnr", "dgn", "auto"])
def test_an_array_is_fitted_in_place_as_its_nonzeros_would_be(device, estimates, method):
    options = {"method": method, "seed": 0, "max_iter": 4, "tol": 0}
    result = decompose(np.asfortranarray(X), 2, device=device, **options)
    assert estimates[0].data.is_dense
    assert result.objective == pytest.approx(decompose(as_tensor(X), 2, device="numpy", **options).objective, rel=1e-9)
    assert result.objective == pytest.approx(dense.loss(X, result.model.to_array(), "gaussian"), rel=1e-9)


@pytest.mark.parametrize("scale", [1e-17, 1, 1e17])
@pytest.mark.parametrize("method", ["als", "dgn"])
def test_float32_at_the_ends_of_its_range(method, scale):
    result = decompose(X * scale, 3, method=method, dtype="float32", seed=0)
    assert result.fit == pytest.approx(decompose(X, 3, method=method, seed=0).fit, abs=1e-3)


@pytest.mark.parametrize(("share", "in_place"), [(0.01, False), (0.2, True)])
def test_only_an_array_of_nearly_all_zeros_becomes_a_list(estimates, share, in_place):
    decompose(dense.random_counts((20, 20, 20), share), 2, method="als", max_iter=1)
    assert estimates[0].data.is_dense == in_place


@pytest.mark.filterwarnings("ignore:The fit is degenerate")
@pytest.mark.parametrize("method", ["als", "auto"])
@pytest.mark.parametrize("stop", [2, 3])
def test_a_resumed_fit_repeats_to_the_last_bit(tmp_path, method, stop):
    array, options = noisy((80, 80, 90)), {"method": method, "seed": 0, "max_iter": 6, "tol": 0, "starts": 2}
    decompose(array, 3, checkpoint=tmp_path / "c.npz", callback=lambda seen: seen.iteration == stop, **options)
    resumed, whole = decompose(array, 3, checkpoint=tmp_path / "c.npz", **options), decompose(array, 3, **options)
    assert [own.objective for own in resumed.starts] == [own.objective for own in whole.starts]
    np.testing.assert_array_equal(np.vstack(resumed.model.factors), np.vstack(whole.model.factors))


@pytest.mark.parametrize(
    ("kind", "rank", "method"), [("f8", 20, "als"), ("f8", 90, "als"), ("f4", 16, "als"), ("f8", 12, "dgn")]
)
def test_a_mapped_file_takes_less_than_half_its_size(tmp_path, estimates, kind, rank, method):
    np.save(tmp_path / "x.npy", np.asfortranarray(np.random.default_rng(0).random((150, 160, 170)).astype(kind)))
    mapped, options = np.load(tmp_path / "x.npy", mmap_mode="r"), {"method": method, "max_iter": 2, "device": "cpu"}
    decompose(X, 2, **options)
    tracemalloc.start()
    try:
        decompose(mapped, rank, threads=2, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < mapped.nbytes / 2
    assert estimates[-1].on_host().total == pytest.approx(peak, rel=0.25)


def test_the_pages_of_a_mapped_file_are_not_in_use(tmp_path):
    mapped, before = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", float, (2**23,)), limits.in_use()
    assert mapped.sum() == 0
    if limits._field("self/status", "RssShmem") >= mapped.nbytes:
        pytest.skip("The temporary folder is itself in memory")
    assert limits.in_use() - before < mapped.nbytes / 4


def test_a_cupy_array_stays_on_its_gpu(cupy, monkeypatch):
    array, fetched, get = noisy((12, 11, 10)), [], cupy.ndarray.get
    on_gpu, options = cupy.asarray(array), {"method": "als", "init": "svd", "max_iter": 2}
    decompose(on_gpu, 2, **options)
    monkeypatch.setattr(cupy.ndarray, "get", lambda own, *more, **named: fetched.append(own.size) or get(own))
    result = decompose(on_gpu, 2, **options)
    assert result.device.startswith("cuda") and 0 < sum(fetched) < array.size / 2
    assert result.objective == pytest.approx(decompose(array, 2, device="numpy", **options).objective)


@pytest.mark.parametrize("where", ["host", "gpu"])
def test_the_estimate_for_a_gpu(cupy, estimates, where):
    """It allows for the pass that sums an exact fit's objective cell by cell, so this fit is exact."""
    model, options = dense.random_model((32, 32, 64), 3), {"method": "als", "device": "cuda", "max_iter": 2, "tol": 0}
    given = cupy.asarray(model.to_array()) if where == "gpu" else model.to_array()
    decompose(X, 3, **options)
    peak = pool_peaks(lambda: decompose(given, 3, init=model, **options)).used
    assert peak / gpu.gpu_bytes(estimates[-1]).total == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("length", "suits"), [(50, False), (200, True)])
def test_a_gpu_is_worth_it_for_a_large_array(estimates, length, suits):
    decompose(np.broadcast_to(0.5, (length,) * 3), 10, method="als", max_iter=0, device="cpu", threads=2)
    assert choice.suits_gpu(estimates[0]) == suits


def test_a_search_ends_early_only_at_the_optimum_that_it_would_have_found(monkeypatch):
    arrays = [(noisy((9, 8, 7)), 3), (noisy((9, 8, 7)), 2), (noisy((9, 8, 7), noise=1), 3)]
    early = [decompose(*own, method=Search(patience=2), seed=0) for own in arrays]
    monkeypatch.setattr(SquareMoves, "leaves_nothing_to_find", lambda *_: False)
    whole = [decompose(*own, method=Search(patience=2), seed=0) for own in arrays]
    assert [own.objective for own in early] == pytest.approx([own.objective for own in whole], rel=1e-7)
    assert [a.iterations < b.iterations for a, b in zip(early, whole, strict=True)] == [True, False, False]


def test_the_amino_acids(data):
    array = np.load(data / "arrays" / "amino-acids.npz")["X"]
    for seed in range(5):
        result = decompose(array, 3, seed=seed)
        assert result.fit > 0.9749 and result.converged and result.iterations < 70


@pytest.mark.parametrize("longest_exact", [1024, 1])
@pytest.mark.parametrize("stored", [DenseData, lambda array: SparseData(as_tensor(array))], ids=["dense", "sparse"])
@pytest.mark.parametrize("order", "CF")
def test_singular_vectors_are_numpys(monkeypatch, longest_exact, stored, order):
    monkeypatch.setattr(unfoldings, "_LONGEST_EXACT", longest_exact)
    monkeypatch.setattr(unfoldings, "_BLOCK_ENTRIES", 64)
    array = np.array(noisy((40, 2, 35, 3)) * (np.arange(35) % 5 > 0)[:, None], order=order)
    for mode, length in enumerate(array.shape):
        found = unfoldings.leading_vectors(stored(array), mode, 3, np.random.default_rng(0), 2)
        exact = np.linalg.svd(np.moveaxis(array, mode, 0).reshape(length, -1), full_matrices=False)[0][:, :3]
        np.testing.assert_allclose(
            found, exact * np.sign(exact[abs(exact).argmax(axis=0), range(len(exact.T))]), atol=1e-6
        )


def test_the_svd_of_a_matrix_is_its_best_model(device):
    result = decompose(X[0], 2, init="svd", max_iter=0, device=device)
    assert result.objective == pytest.approx((np.linalg.svd(X[0])[1][2:] ** 2).sum() / 2)


def test_an_svd_start_is_the_same_for_any_seed_and_later_starts_are_random():
    first, second = (decompose(X, 3, method="als", init="svd", seed=seed, starts=2, max_iter=1) for seed in (0, 1))
    random = decompose(X, 3, method="als", seed=0, starts=2, max_iter=1)
    assert first.starts[0].objective == second.starts[0].objective != random.starts[0].objective
    assert first.starts[1].objective == random.starts[1].objective


def test_an_svd_start_at_a_rank_above_the_lengths(method):
    counts = dense.planted_counts((6, 2, 5), rank=2, events=500)
    result = decompose(counts, 7, init="svd", seed=0, max_iter=15, **method)
    assert result.objective < result.history[0].objective / 3
    if method.get("nonnegative") or result.loss == "poisson":
        assert min(factor.min() for factor in result.model.factors) >= 0


def test_an_svd_start_of_a_vast_sparse_tensor():
    tensor = gpucp.SparseTensor([[0] * 5, [7, 8, 9, 10, 11], [19_999] * 5], [3, -2, 0.5])
    assert decompose(tensor, 2, init="svd", method="als", max_iter=0).objective == pytest.approx(0.125)


@pytest.mark.parametrize("shape", [(8, 7, 6), (40, 40, 40)])
def test_an_svd_start_with_missing_cells(shape):
    array = noisy(shape, noise=0)
    mask = np.random.default_rng(0).random(shape) > 0.1
    assert decompose(array, 3, mask=mask, init="svd", method="als", max_iter=60).fit > 0.999


@on_processes(2)
def test_an_svd_start_over_processes(comm, _):
    with pytest.raises(InputError, match="needs the whole tensor in one process"):
        decompose(X, 2, init="svd", comm=comm)
    options = {"init": "svd", "method": "als", "seed": 0, "max_iter": 2, "starts": 2}
    assert decompose(X, 2, comm=comm, spread="starts", **options).objective == decompose(X, 2, **options).objective


def test_factors_as_init():
    for shape in X.shape, X.shape[:2]:
        array, model = np.resize(X, shape), dense.random_model(shape, 2)
        fits = [
            decompose(array, 2, init=init, fixed_modes=[1], max_iter=2)
            for init in (model, model.factors, tuple(model), (None, model.factors), [f.tolist() for f in model.factors])
        ]
        assert len({fit.objective for fit in fits}) == 1
        np.testing.assert_array_equal(fits[1].model.factors[1], model.factors[1])


@pytest.mark.parametrize(
    ("init", "message"),
    [
        ([], "a factor for each of the tensor's 3 modes, but has 0"),
        ([np.ones((7, 2)), np.ones((6, 2))], "3 modes, but has 2"),
        ([np.ones((7, 2)), np.ones((6, 3)), np.ones((5, 2))], r"\(7, 2\), \(6, 3\), \(5, 2\)"),
        ([np.ones((7, 2)), np.ones((5, 2)), np.ones((6, 2))], r"has shape \(7, 5, 6\)"),
        ([np.ones((size, 3)) for size in X.shape], "has rank 3, but rank 2"),
        ([np.full((size, 2), np.nan) for size in X.shape], "Factor 0 holds nan"),
        ("nvecs", "'random', 'svd'"),
    ],
)
def test_a_bad_init_is_refused(init, message):
    with pytest.raises(InputError, match=message):
        decompose(X, 2, init=init)
