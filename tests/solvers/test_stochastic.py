"""gcp-adam, gcp-adagrad, gcp-sgd and mirror, as whole fits. Their kernels are tested in tests/backends."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpucp
from gpucp import InputError, decompose, losses
from gpucp.solvers import GCPSGD, GCPAdam, Mirror, base
from tests import dense
from tests.fitting.test_awkward_tensors import CASES, check, scattered

COUNTS = dense.planted_counts()
SPARSE = gpucp.as_tensor(COUNTS)
POSITIVE = dense.full(dense.random_factors((12, 10, 8), 3, seed=5)) * np.random.default_rng(0).gamma(
    50, 0.02, (12, 10, 8)
)
SOLVERS = [kind() for kind in base.SOLVERS.values() if kind.only_samples]


@pytest.fixture(params=SOLVERS, ids=lambda solver: solver.name)
def solver(request):
    return request.param


def data_for(loss):
    if loss.name.startswith("bernoulli"):
        return (COUNTS > 0).astype(float)
    return POSITIVE if loss.name in ("gamma", "rayleigh") or (loss.name == "beta" and loss.parameter <= 0) else COUNTS


def share_of_the_way(result, X, loss):
    """From the start to where an exact method gets from it."""
    start = decompose(X, 3, method="gcp-lbfgs", loss=loss, seed=0, max_iter=0).objective
    exact = decompose(X, 3, method="gcp-lbfgs", loss=loss, seed=0, max_iter=150).objective
    return (start - result.objective) / (start - exact)


@pytest.mark.parametrize("loss", dense.LOSSES, ids=lambda loss: loss.label)
def test_defaults_come_close_to_an_exact_method(solver, loss):
    X = gpucp.as_tensor(data_for(loss))
    if not solver.takes(loss.simplest()):
        with pytest.raises(InputError, match="mirror"):
            decompose(X, 3, method=solver, loss=loss)
        return
    result = decompose(X, 3, method=solver, loss=loss, seed=0, max_iter=12, threads=1)
    assert not result.estimated and gpucp.objective(X, result.model) == pytest.approx(result.objective)
    assert share_of_the_way(result, X, loss) > 0.9
    assert not loss.nonnegative or all((factor >= 0).all() for factor in result.model.factors)


@pytest.mark.parametrize("sampling", ["uniform", "stratified", "semi-stratified"])
def test_each_kind_of_sampling_fits(sampling):
    result = decompose(SPARSE, 3, method=GCPAdam(sampling=sampling, nonzeros=100, zeros=100), seed=0)
    assert result.stop_reason == "stalled" and share_of_the_way(result, SPARSE, "poisson") > 0.99


def test_a_custom_loss_takes_the_path_of_the_built_in_one():
    custom = losses.Custom(lambda x, m: (x - m) ** 2 / 2, lambda x, m: m - x)
    options = {"method": GCPAdam(rate=0.02, epoch_steps=20, check_samples=10**4), "seed": 0, "max_iter": 2}
    own, built_in = (decompose(SPARSE, 3, loss=loss, **options) for loss in (custom, "gaussian"))
    assert own.objective == pytest.approx(built_in.objective, rel=1e-6)


def test_plain_descent_on_every_cell_follows_the_dense_gradient(device):
    start, rate = dense.random_model(COUNTS.shape, 2), 1e-4
    # Factors whose columns have equal norms in all modes are left as they are when a fit begins.
    factors = [factor / np.linalg.norm(factor, axis=0) for factor in start.factors]
    method = GCPSGD(rate=rate, epoch_steps=3, sampling="uniform", nonzeros=COUNTS.size)
    start = gpucp.CPModel([1, 1], factors)
    result = decompose(COUNTS, 2, method=method, loss="gaussian", init=start, max_iter=1, device=device)
    for _ in range(3):
        residual = dense.full(factors) - COUNTS
        factors = [factor - rate * dense.mttkrp(residual, factors, n) for n, factor in enumerate(factors)]
    np.testing.assert_allclose(dense.model_array(result.model), dense.full(factors), rtol=1e-9)


@pytest.mark.parametrize("X", [COUNTS, SPARSE], ids=["dense", "sparse"])
@pytest.mark.parametrize("mode", range(3))
def test_a_mirror_step_on_all_fibres_is_a_multiplicative_update(X, mode, device):
    start = dense.random_model(COUNTS.shape, 3)
    method = Mirror(fibres=10**6, phi="log", rate=1, rate_power=0, epoch_steps=1)
    fixed = [n for n in range(3) if n != mode]
    result = decompose(X, 3, method=method, loss="poisson", init=start, fixed_modes=fixed, max_iter=1, device=device)
    factors = list(start.factors)
    ratios = dense.mttkrp(COUNTS / dense.full(factors), factors, mode)
    factors[mode] = factors[mode] * ratios / dense.mttkrp(np.ones_like(COUNTS), factors, mode)
    np.testing.assert_allclose(dense.model_array(result.model), dense.full(factors), rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize("phi", ["log", "entropy", -1, -0.5, 1.5, 2])
@pytest.mark.parametrize("beta", [0, 0.5, 1, 2])
def test_mirror_descends_with_each_phi(phi, beta):
    result = decompose(POSITIVE, 3, method=Mirror(phi=phi), loss=losses.Beta(beta), seed=0, max_iter=6, threads=1)
    assert share_of_the_way(result, POSITIVE, losses.Beta(beta)) > 0.99


def test_rows_that_a_sample_misses_stay_positive(device):
    X = scattered((60, 50, 40), 300)
    model = decompose(X, 3, method=Mirror(fibres=2, epoch_steps=60), seed=0, max_iter=3, device=device).model
    for column, factor in zip(X.indices.T, model.factors, strict=True):
        np.testing.assert_array_equal(factor.min(axis=1) > 0, np.bincount(column, minlength=len(factor)) > 0)


def test_on_the_simplex_columns_keep_their_sums():
    start = gpucp.CPModel([1, 2, 3], [factor / factor.sum(axis=0) for factor in dense.random_factors(COUNTS.shape, 3)])
    options = {"loss": "poisson", "seed": 0, "max_iter": 3}
    result = decompose(COUNTS, 3, method=Mirror(simplex=(0, 1, 2), epoch_steps=60), init=start, **options)
    assert (
        result.model.weights == pytest.approx(np.array([3, 2, 1]) * COUNTS.sum() / 6)
        and result.objective < result.history[0].objective
    )
    free = decompose(COUNTS, 3, method=Mirror(simplex=(0, 1), epoch_steps=200), **options)
    assert share_of_the_way(free, COUNTS, "poisson") > 0.95


@pytest.mark.parametrize("loss", ["poisson", "gaussian"])
@pytest.mark.parametrize("rate", [1e3, 1e30, 1e300])
def test_a_rate_that_diverges_is_cut_until_it_works(solver, loss, rate):
    result = decompose(SPARSE, 3, method=replace(solver, rate=rate, epoch_steps=30), loss=loss, seed=0, threads=1)
    objectives = [record.objective for record in result.history]
    assert np.isfinite(objectives).all() and (np.diff(objectives) <= 1e-15 * objectives[0]).all()
    assert share_of_the_way(result, SPARSE, loss) > 0.5 or (rate == 1e300 and result.stop_reason == "diverged")


def test_an_objective_out_of_reach_is_called_an_estimate(solver, tmp_path):
    X = scattered((10**5,) * 6, 200)
    result = decompose(
        X, 1, method=replace(solver, epoch_steps=6, check_samples=999), loss="beta:0.5", seed=0, max_iter=2
    )
    assert result.estimated and "estimated from a sample" in repr(result)
    assert 0 < result.objective < result.history[0].objective
    result.model.save(tmp_path / "m.npz")
    assert gpucp.load_model(tmp_path / "m.npz")._record.estimated


def test_an_estimate_is_close_to_the_objective():
    X, seen = scattered((30, 40, 50), 3000), []
    decompose(X, 2, method=GCPAdam(epoch_steps=20), loss="beta:0.5", seed=0, max_iter=1, callback=seen.append)
    assert seen[0].objective == pytest.approx(gpucp.objective(X, seen[0].model), rel=0.01)


@pytest.mark.parametrize("case", CASES)
def test_awkward_tensors(solver, case):
    make, rank = CASES[case]
    X = make()
    check(decompose(X, rank, method=replace(solver, epoch_steps=10), seed=0, max_iter=4), gpucp.as_tensor(X), 1e-9)


@given(st.lists(st.integers(1, 5), min_size=2, max_size=4), st.integers(1, 7), st.floats(0, 1), st.integers(0, 999))
def test_any_small_tensor(solver, shape, rank, density, seed):
    X = gpucp.as_tensor(dense.random_counts(tuple(shape), density, seed))
    check(decompose(X, rank, method=replace(solver, epoch_steps=10), seed=seed, max_iter=3), X, 1e-7)


def test_a_seed_repeats_and_fixed_modes_stay(solver):
    start = dense.random_model(COUNTS.shape, 3)
    options = {"method": replace(solver, epoch_steps=30), "init": start, "fixed_modes": [1], "max_iter": 3}
    once, again, other = (decompose(SPARSE, 3, seed=seed, **options) for seed in (0, 0, 1))
    np.testing.assert_array_equal(dense.model_array(once.model), dense.model_array(again.model))
    np.testing.assert_array_equal(once.model.factors[1], start.factors[1])
    assert (
        once.objective == pytest.approx(gpucp.objective(SPARSE, once.model))
        and other.objective < once.history[0].objective
    )


@pytest.mark.parametrize("layout", [lambda a: a, np.asfortranarray, lambda a: a.astype(np.float32), lambda a: a[::-1]])
def test_a_dense_array_is_sampled_in_place(solver, layout):
    array = layout(np.random.default_rng(0).random((200, 150, 100)) + 0.1)
    options = {
        "method": replace(solver, epoch_steps=3, check_samples=1000),
        "loss": "beta:0.5",
        "max_iter": 1,
        "seed": 0,
    }
    decompose(array[:3, :3], 2, **options)  # Loads the kernels.
    tracemalloc.start()
    result = decompose(array, 2, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < array.nbytes / 2
    assert result.objective == pytest.approx(losses.Beta(0.5).value(array, dense.model_array(result.model)).sum(), 1e-6)


@pytest.mark.parametrize("X", [COUNTS, SPARSE], ids=["dense", "sparse"])
@pytest.mark.parametrize("loss", ["beta:0", "beta:-1"])
def test_zeros_are_refused_where_the_divergence_is_infinite(solver, X, loss):
    with pytest.raises(InputError, match="zero"):
        decompose(X, 2, method=solver, loss=loss)


@pytest.mark.parametrize(("value", "message"), [(np.inf, r"\(3, 2, 1\) is infinite"), (-1, r"\(3, 2, 1\)")])
def test_a_bad_cell_of_a_dense_array_is_named(value, message):
    array = COUNTS.copy()
    array[3, 2, 1] = value
    with pytest.raises(InputError, match=message):
        decompose(array, 2, method="gcp-adam", loss="poisson")


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((GCPAdam, {name: value}) for name, value in {"rate": 0, "decay": 1, "beta2": 1, "sampling": "all"}.items()),
        *((GCPSGD, {name: 0}) for name in ("nonzeros", "zeros", "epoch_steps", "check_samples")),
        *((Mirror, {name: value}) for name, value in {"phi": 0.5, "fibres": 0, "simplex": 1, "momentum": 1}.items()),
        (Mirror, {"phi": "log", "simplex": [0]}),
        (Mirror, {"simplex": [3]}),
    ],
)
def test_a_bad_option_is_named(kind, options):
    with pytest.raises(InputError, match=next(iter(options))):
        decompose(SPARSE, 2, method=kind(**options))
