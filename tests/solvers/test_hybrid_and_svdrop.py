import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpucp
from gpucp import InputError, decompose
from gpucp.multistart import success_rate
from gpucp.solvers import ALS, MU, GCPAdam, Hybrid, SVDrop
from gpucp.solvers.svdrop import RankWatch
from tests import dense
from tests.fitting.test_awkward_tensors import CASES, check

X = gpucp.as_tensor(dense.planted_counts())
LOW_RANK_SMALL_OPTIMUM = 3.3151295155545


def one_after_another(stages, **options):
    model = dense.random_model(X.shape, 3)
    for method, iterations in stages:
        model = decompose(X, 3, method=method, init=model, max_iter=iterations, tol=0, **options).model
    return dense.model_array(model)


@pytest.mark.parametrize(
    ("hybrid", "stages"),
    [
        (Hybrid(first="pdnr", first_iter=2, second_iter=3), [("pdnr", 2), ("mu", 3)]),
        (Hybrid(first="als", second="dgn", first_iter=1, second_iter=2, cycles=2), [("als", 1), ("dgn", 2)] * 2),
        (
            Hybrid(first=["pqnr", "mu"], second=MU(inner=2), first_iter=[1, 0], second_iter=[2, 1]),
            [("pqnr", 1), (MU(inner=2), 3)],
        ),
        (
            Hybrid(first=Hybrid(first="pdnr", first_iter=1, second_iter=1), second_iter=1),
            [("pdnr", 1), ("mu", 1), ("mu", 1)],
        ),
    ],
)
def test_a_hybrid_is_its_solvers_one_after_another(hybrid, stages, device):
    result = decompose(X, 3, method=hybrid, init=dense.random_model(X.shape, 3), tol=0, device=device)
    assert result.iterations == sum(iterations for _, iterations in stages) and result.method == "hybrid"
    np.testing.assert_allclose(dense.model_array(result.model), one_after_another(stages), rtol=1e-6, atol=1e-8)


def test_the_default_is_gcp_adam_and_then_mu():
    hybrid, adam = (decompose(X, 3, method=name, seed=0) for name in ("hybrid", "gcp-adam"))
    assert [record.objective for record in hybrid.history[:4]] == [record.objective for record in adam.history[:4]]
    assert hybrid.converged and hybrid.objective == pytest.approx(decompose(X, 3, method="mu", seed=0).objective)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Hybrid(first="nope"), "Unknown method 'nope'"),
        (lambda: Hybrid(first_iter=[1, 2], cycles=3), "first_iter has 2 values, but there are 3 cycles"),
        (lambda: Hybrid(first_iter=0, second_iter=0), "no iterations"),
        (lambda: Hybrid(first=ALS()), "als.*mu|mu.*als"),
        (lambda: SVDrop(tau=11), "tau"),
        (lambda: SVDrop(gamma=1), "gamma"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises(InputError, match=message):
        decompose(X, 2, method=make())


@pytest.mark.parametrize(
    "method", [Hybrid(first=GCPAdam(epoch_steps=10), first_iter=2), SVDrop()], ids=lambda m: m.name
)
@pytest.mark.parametrize("case", CASES)
def test_awkward_tensors(method, case):
    make, rank = CASES[case]
    tensor = gpucp.as_tensor(make())
    check(decompose(tensor, rank, method=method, seed=0, max_iter=8), tensor, 1e-9)


@given(st.lists(st.integers(3, 7), min_size=2, max_size=4), st.integers(1, 3), st.integers(0, 12), st.integers(0, 99))
def test_singular_values_are_those_of_the_dense_unfolding(shape, rank, faintness, seed):
    factors, mode = dense.random_factors(shape, rank, seed), seed % len(shape)
    factors[mode][:, -1] *= 10.0**-faintness
    watch = RankWatch(dense.problem(np.ones(shape), rank, "poisson"), factors, mode)
    expected = np.linalg.svd(np.moveaxis(dense.full(factors), mode, 0).reshape(shape[mode], -1), compute_uv=False)
    np.testing.assert_allclose(watch.singular_values(factors[mode]), expected[:rank], 1e-9, 1e-15 * expected[0])


def test_without_a_drop_svdrop_is_mu(device):
    own, plain = (decompose(X, 3, method=name, seed=0, max_iter=20, device=device) for name in ("svdrop", "mu"))
    assert own.restarts == () and own.objective == plain.objective


def test_restarts_are_counted_limited_and_shown():
    result = decompose(X, 3, method=SVDrop(gamma=1 + 1e-9, max_restarts=3), seed=0)
    assert len(result.restarts) == result.starts[0].restarts == 3 and "3 restarts" in repr(result)
    assert result.converged and result.objective == pytest.approx(gpucp.objective(X, result.model))


def test_svdrop_rescues_the_starts_that_mu_loses(data):
    small = gpucp.read_tensor(data / "tensors" / "low-rank-small.tns")
    rates = {}
    for method in "mu", "svdrop":
        starts = decompose(small, 3, method=method, starts=150, seed=0, threads=1).starts
        rates[method] = success_rate(small, [own.objective for own in starts], 1e-4, best=LOW_RANK_SMALL_OPTIMUM)
    assert 0.9 < rates["mu"] < 0.99 <= rates["svdrop"]


@pytest.mark.parametrize("seed", [196, 216, 405])
def test_svdrop_sees_a_rank_that_fades_too_slowly_for_gamma(data, seed):
    small = gpucp.read_tensor(data / "tensors" / "low-rank-small.tns")
    lost, rescued = (decompose(small, 3, method=method, seed=seed) for method in ("mu", "svdrop"))
    assert np.linalg.matrix_rank(lost.model.factors[0]) == 2
    assert rescued.restarts and rescued.objective == pytest.approx(LOW_RANK_SMALL_OPTIMUM, rel=1e-5)
