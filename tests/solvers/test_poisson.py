import statistics

import numpy as np
import pytest
import pyttb

import gpucp
from gpucp.backends.reference.kernels import NumpyRowProblems
from gpucp.solvers import DGN, GGN, MU, PDNR, POPT, PQNR, pdnr
from tests import dense

POISSON = ["mu", "popt", "pdnr", "pqnr", "ggn", "gcp-lbfgs"]
CUSTOMARY = MU(inner=10, kappa=1e-2, kkt_tol=1e-4)


@pytest.mark.parametrize("shape", [(9, 8), (9, 8, 7), (6, 5, 7, 4)])
@pytest.mark.parametrize("inner", [1, 10])
def test_mu_matches_pyttb(device, shape, inner):
    X, start = gpucp.as_tensor(dense.random_counts(shape)), dense.random_model(shape, 3)
    theirs = pyttb.cp_apr(
        pyttb.sptensor(X.indices.astype(int), X.values[:, None].copy(), shape),
        3,
        "mu",
        init=pyttb.ktensor(start.factors),
        maxiters=8,
        maxinneriters=inner,
        stoptol=0,
        kappa=0,
        epsDivZero=1e-300,
        printitn=0,
    )[0].normalize(sort=True, normtype=1)
    ours = gpucp.decompose(X, 3, method=MU(inner=inner, kappa=0), init=start, max_iter=8, tol=0, device=device).model
    np.testing.assert_allclose(ours.weights, theirs.weights, rtol=1e-8)
    for own, other in zip(ours.factors, theirs.factor_matrices, strict=True):
        np.testing.assert_allclose(own, other, atol=1e-8, rtol=0)


def matlab_model(path):
    with np.load(path) as arrays:
        return gpucp.CPModel(arrays["weights"], [arrays[f"factor{mode}"] for mode in range(3)])


@pytest.mark.parametrize("solver", [CUSTOMARY, "mu"])
@pytest.mark.parametrize(
    ("name", "iterations"), [("count", 250), ("binary", 26), ("count_dense", 5), ("binary_dense", 4)]
)
@pytest.mark.slow_if(lambda device: device == "cuda")
def test_mu_reproduces_matlab(data, device, solver, name, iterations):
    folder, shape = data / "formats/pyCP_APR", (10, 30, 40)
    arrays = {"count_dense": np.arange(1, 12_001).reshape(shape), "binary_dense": np.ones(shape)}
    X = arrays[name] if name in arrays else gpucp.read_tensor(folder / f"{name}.tns", shape=shape)
    expected = matlab_model(folder / f"expected_{name}.npz")
    # MATLAB has only the KKT test.
    result = gpucp.decompose(X, 2, method=solver, init=matlab_model(folder / "init.npz"), tol=1e-300, device=device)
    assert (result.stop_reason, result.iterations) == ("kkt", iterations)
    assert np.linalg.norm(result.model.weights - expected.weights) < (1 if name in arrays else 1e-3)
    for own, other in zip(result.model.factors, expected.factors, strict=True):
        assert np.linalg.norm(own - other) < 1e-3


@pytest.mark.parametrize("name", POISSON)
@pytest.mark.slow_if(lambda device: device == "cuda")
def test_low_rank_small_reaches_the_papers_optimum(data, device, name):
    X = gpucp.read_tensor(data / "tensors/low-rank-small.tns")
    result = gpucp.decompose(X, 3, method=name, starts=5, seed=0, device=device)
    assert result.objective == pytest.approx(3.3151295155545, abs=1e-6)
    np.testing.assert_allclose(result.model.weights, [33, 17, 8], atol=1e-3)


@pytest.mark.parametrize("name", POISSON)
def test_ends_at_a_kkt_point_of_the_dense_problem(device, name):
    array = dense.planted_counts()
    result = gpucp.decompose(array, 3, method=name, seed=0, tol=1e-13, device=device)
    weights, factors = result.model
    ratios = np.divide(array, dense.model_array(result.model), where=array > 0, out=np.zeros(array.shape))
    for mode, factor in enumerate(factors):
        gradient = 1 - dense.mttkrp(ratios, factors, mode)
        assert np.abs(np.minimum(factor * weights, gradient)).max() < 2e-4
    assert result.converged and weights.sum() == pytest.approx(array.sum(), rel=1e-6)


def test_an_inadmissible_zero_is_left_only_with_kappa():
    array = np.array([[9, 9, 1, 1], [9, 9, 1, 1], [1, 1, 9, 9], [1, 1, 9, 9]])
    rows = np.array([[0, 1], [1, 0.1], [0.1, 1], [0.1, 1]])
    start = gpucp.CPModel([1, 1], [rows, np.array([[9, 1], [9, 1], [1, 9], [1, 9]])])
    assert gpucp.decompose(array, 2, method=MU(kappa=0), init=start).objective > 1
    for method in POISSON:
        assert gpucp.decompose(array, 2, method=method, init=start).objective < 1e-4


@pytest.mark.parametrize("name", POISSON)
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_scale_of_the_data_does_not_change_the_fit(name, scale):
    array = dense.planted_counts()
    plain, scaled = (gpucp.decompose(array * s, 3, method=name, loss="poisson", seed=0) for s in (1, scale))
    assert scaled.objective / scale == pytest.approx(plain.objective, rel=1e-5)


def test_popt_never_goes_uphill(device):
    history = gpucp.decompose(dense.random_counts((9, 8, 7), 0.1), 4, method="popt", seed=0, device=device).history
    assert len(history) > 20 and np.diff([record.objective for record in history]).max() <= 0


@pytest.mark.parametrize("name", ["plant-pollinator-2011-2013", "enron-184-month", "netflow-ipasn"])
@pytest.mark.slow
def test_popt_is_as_good_as_mu_on_real_tensors(data, name):
    X = gpucp.read_tensor(data / f"tensors/{name}.tns.gz")
    mu, popt = (gpucp.decompose(X, 10, method=method, starts=10, seed=0) for method in ("mu", "popt"))
    medians = [statistics.median(start.objective for start in result.starts) for result in (mu, popt)]
    assert medians[1] <= 1.005 * medians[0]


@pytest.mark.parametrize("name", ["plant-pollinator-2011-2013", "enron-184-month"])
@pytest.mark.slow
def test_every_poisson_method_ends_near_mus_best_of_five(data, name):
    X = gpucp.read_tensor(data / f"tensors/{name}.tns.gz")
    goal = 1.01 * gpucp.decompose(X, 10, method="mu", starts=5, seed=0).objective
    # Starts differ by several per cent, mu's own too, so each method has up to twenty to get there.
    for method in POISSON[1:]:
        result = gpucp.decompose(X, 10, method=method, starts=20, seed=0, callback=lambda step: step.objective <= goal)
        assert result.objective <= goal, method


@pytest.mark.parametrize("name", ["pdnr", "pqnr"])
def test_a_row_method_solves_each_rows_convex_problem(device, name):
    array, start = dense.planted_counts(), dense.random_model((14, 11, 9), 4)
    solver = {"pdnr": PDNR, "pqnr": PQNR}[name](inner=200, kkt_tol=1e-7)
    model = gpucp.decompose(array, 4, method=solver, init=start, fixed_modes=[1, 2], max_iter=1, device=device).model
    design = np.einsum("jr,kr->jkr", *start.factors[1:]).reshape(-1, 4)
    for row, x in zip(model.factors[0] * model.weights, array.reshape(14, -1), strict=True):
        gradient = (1 - np.divide(x, design @ row, where=x > 0, out=np.zeros(len(x)))) @ design / design.sum(axis=0)
        assert np.abs(np.minimum(row, gradient)).max() < 1e-6


def test_pdnr_holds_a_bounded_batch_of_hessians_and_drops_finished_rows(monkeypatch):
    array, sizes, hessians = dense.planted_counts(), [], NumpyRowProblems.hessians
    options = {"method": PDNR(inner=30), "seed": 0, "max_iter": 1, "device": "numpy"}
    monkeypatch.setattr(NumpyRowProblems, "hessians", lambda *given: sizes.append(len(given[1])) or hessians(*given))
    whole = gpucp.decompose(array, 3, **options)
    assert max(sizes) > 10 and min(sizes) < 4
    sizes.clear()
    monkeypatch.setattr(pdnr, "_HESSIAN_ENTRIES", 4 * 9)
    assert (
        gpucp.decompose(array, 3, **options).objective == pytest.approx(whole.objective, rel=1e-12) and max(sizes) == 4
    )


def test_pdnr_goes_on_where_cholesky_fails(device):
    array = dense.random_counts((9, 8, 7), 0.03)
    result = gpucp.decompose(array, 8, method=PDNR(damping=1e-300), seed=0, max_iter=30, device=device)
    assert np.diff([record.objective for record in result.history]).max() <= 1e-9
    assert result.objective < result.history[0].objective / 4


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (MU, {"inner": 0}),
        (MU, {"kappa": -1}),
        (MU, {"kkt_tol": np.nan}),
        (POPT, {"damping": 0}),
        (PDNR, {"damping": 0}),
        (PDNR, {"inner": 0}),
        (PQNR, {"memory": 0}),
        (DGN, {"rule": "fast"}),
        (DGN, {"ridge": -1}),
        (GGN, {"cg_steps": 0}),
    ],
)
def test_bad_options_are_refused_by_name(solver, options):
    with pytest.raises(gpucp.InputError, match=next(iter(options))):
        solver(**options)
