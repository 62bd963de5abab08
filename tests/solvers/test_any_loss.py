import numpy as np
import pytest
import scipy.optimize

import gpucp
from gpucp import InputError, decompose, losses
from gpucp.backends.host import HostDevice
from gpucp.backends.protocols import unstack
from gpucp.solvers.steps.bounds import GaussNewtonMatrix
from gpucp.solvers.steps.points import evaluate
from tests import dense

every_loss = pytest.mark.parametrize("loss", dense.LOSSES, ids=lambda loss: loss.label)
both_methods = pytest.mark.parametrize("name", ["gcp-lbfgs", "ggn"])

CAUCHY = losses.Custom(
    lambda x, m: np.log1p((m - x) ** 2),
    lambda x, m: 2 * (m - x) / (1 + (m - x) ** 2),
    lambda x, m: 2 * (1 - (m - x) ** 2) / (1 + (m - x) ** 2) ** 2,
)


def data_for(loss, shape=(12, 10, 9), seed=0):
    """Noise around a model of rank 2, in the loss's domain."""
    generator, model = np.random.default_rng(seed), dense.full([f**2 for f in dense.random_factors(shape, 2, seed)])
    if loss.domain == "binary":
        return (generator.random(shape) < model / (0.1 + model)) * 1.0
    return generator.gamma(5, model) if loss.domain == "positive" else generator.poisson(20 * model) * 1.0


def dense_terms(function, loss, array, model):
    counted = array > 0 if loss.ignores_zeros else np.ones(array.shape, bool)
    terms = np.zeros(array.shape)
    terms[counted] = function(array[counted], model[counted])
    return terms


@pytest.mark.parametrize("shape", [(7, 9), (4, 5, 3, 6), (2, 3, 2, 2, 11)])
@pytest.mark.parametrize("loss", [*dense.LOSSES, CAUCHY], ids=lambda loss: loss.label)
def test_objective_gradient_and_curvature_over_all_cells(loss, shape, monkeypatch):
    monkeypatch.setattr(HostDevice, "tile_cells", 20)
    array, factors = data_for(loss, shape), dense.random_factors(shape, 3)
    problem, model, x = dense.problem(array, 3, loss), dense.full(factors), np.concatenate(factors)
    value, derivative, curvature = (
        dense_terms(f, loss, array, model) for f in (loss.value, loss.derivative, loss.curvature)
    )
    point, jacobian = evaluate(problem, x), dense.jacobian(np.ones(shape), factors)
    assert point.objective == pytest.approx(value.sum(), rel=1e-11)
    assert gpucp.objective(array, gpucp.CPModel(np.ones(3), factors), loss) == pytest.approx(value.sum(), rel=1e-11)
    np.testing.assert_allclose(point.gradient.ravel(), derivative.ravel() @ jacobian, rtol=1e-8)
    matrix, direction = jacobian.T * np.maximum(curvature.ravel(), 0) @ jacobian, x[::-1].copy()
    built = GaussNewtonMatrix(problem, point)
    np.testing.assert_allclose(built.product(direction).ravel(), matrix @ direction.ravel(), rtol=1e-8)
    np.testing.assert_allclose(built.diagonal().ravel(), matrix.diagonal(), rtol=1e-8)


@both_methods
@every_loss
def test_ends_where_scipy_can_find_nothing_lower(name, loss):
    array = data_for(loss)
    result = decompose(array, 2, method=name, loss=loss, seed=0, tol=1e-10)
    weights, factors = result.model

    def value_and_gradient(flat):
        own = unstack(flat.reshape(-1, 2), array.shape)
        value, derivative = (dense_terms(f, loss, array, dense.full(own)) for f in (loss.value, loss.derivative))
        return value.sum(), np.concatenate([dense.mttkrp(derivative, own, mode) for mode in range(3)]).ravel()

    x = np.concatenate([factor * weights ** (1 / 3) for factor in factors]).ravel()
    assert value_and_gradient(x)[0] == pytest.approx(result.objective, rel=1e-9) and (
        x.min() >= 0 or not loss.nonnegative
    )
    with np.errstate(all="ignore"):
        bounds = [(0 if loss.nonnegative else None, None)] * len(x)
        polished = scipy.optimize.minimize(value_and_gradient, x, jac=True, bounds=bounds, options={"maxiter": 200})
    assert result.objective < 0.8 * result.history[0].objective or loss.domain == "binary"
    assert not polished.fun < result.objective - 1e-4 * abs(result.objective)


@pytest.mark.parametrize("loss", [*dense.LOSSES[1::2], CAUCHY], ids=lambda loss: loss.label)
@both_methods
def test_cuda_agrees_with_numpy(cupy, name, loss):
    array, options = data_for(loss, (6, 5, 4)), {"method": name, "loss": loss, "seed": 0, "max_iter": 3, "tol": 0}
    on_gpu, exact = (decompose(array, 2, device=device, **options) for device in ("cuda", "numpy"))
    assert on_gpu.objective == pytest.approx(exact.objective, rel=1e-7)


@both_methods
@every_loss
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_rank_too_high_on_very_sparse_data_stays_finite_and_goes_down(name, loss, dtype):
    array = dense.random_counts((5, 4, 6), 0.1).clip(max=1 if loss.domain == "binary" else 9) + (
        loss.domain == "positive"
    )
    result = decompose(array, 7, method=name, loss=loss, seed=0, max_iter=60, dtype=dtype)
    objectives = [record.objective for record in result.history]
    assert np.isfinite(objectives).all() and np.diff(objectives).max() <= 0 and objectives[-1] < objectives[0]


@both_methods
def test_a_rayleigh_fit_from_the_true_model_is_no_worse(name):
    truth = dense.random_model((10, 9, 8), 2)
    array = np.random.default_rng(0).rayleigh(dense.model_array(truth) * np.sqrt(2 / np.pi))
    result = decompose(array, 2, method=name, loss="rayleigh", init=truth)
    assert result.converged and result.objective < gpucp.objective(array, truth, "rayleigh")


@both_methods
def test_huber_and_a_custom_loss_ignore_outliers_that_least_squares_follows(name):
    clean = 5 * dense.full(dense.random_factors((12, 10, 9), 2))
    array = clean + 40 * (np.random.default_rng(0).random(clean.shape) < 0.03)

    def error(loss):
        return np.abs(
            dense.model_array(decompose(array, 2, method=name, loss=loss, nonnegative=True, starts=3, seed=0).model)
            - clean
        ).mean()

    assert max(error(losses.Huber(0.1)), error(CAUCHY)) < error("gaussian") / 10


def test_a_custom_loss_matches_the_built_in_one_and_its_model_can_be_saved(tmp_path):
    array = data_for(losses.Poisson())
    own = losses.Custom(lambda x, m: m - x * np.log(m), lambda x, m: 1 - x / m, nonnegative=True)
    result, expected = (decompose(array, 2, loss=loss, seed=0, starts=2, tol=1e-10) for loss in (own, "poisson"))
    assert (result.method, result.loss, result.fit, result.converged) == ("gcp-lbfgs", "custom", None, True)
    assert result.objective < 0 and gpucp.objective(array, result.model, "poisson") == pytest.approx(
        expected.objective, rel=1e-5
    )
    result.model.save(tmp_path / "m.npz")
    loaded = gpucp.load_model(tmp_path / "m.npz")
    assert loaded.loss == "custom" and "Component 1" in loaded.describe() and loaded.predict([0, 0, 0]) > 0
    with pytest.raises(InputError, match="Custom object itself"):
        gpucp.objective(array, loaded)


@both_methods
@pytest.mark.parametrize(("loss", "scale"), [(CAUCHY, 1e4), (losses.Huber(), 1e12), (losses.Huber(1e-6), 1)])
def test_a_first_step_of_the_wrong_scale_is_not_taken_for_convergence(name, loss, scale):
    array = scale * data_for(losses.Gamma())
    result = decompose(array, 2, method=name, loss=loss, seed=0, dtype="float32", max_iter=100)
    assert result.objective < (0.999 if loss is CAUCHY else 0.7) * result.history[0].objective


@both_methods
def test_a_start_whose_derivative_is_beyond_range_still_descends(name):
    start = gpucp.CPModel([300], [np.ones((size, 1)) for size in (12, 10, 9)])
    result = decompose(data_for(losses.Poisson()), 1, method=name, loss="poisson-log", init=start)
    assert result.objective < 1e5


@both_methods
def test_fixed_modes_with_tiny_values(name):
    array, options = dense.planted_counts(), {"loss": "poisson", "fixed_modes": [0, 1]}
    weights, factors = decompose(array, 3, seed=0, max_iter=2).model
    plain = decompose(array, 3, init=gpucp.CPModel(weights, factors), **options)
    tiny = decompose(array * 1e-20, 3, method=name, init=gpucp.CPModel(weights * 1e-20, factors), **options)
    assert tiny.objective * 1e20 == pytest.approx(plain.objective, rel=1e-5)


@both_methods
def test_a_plainly_written_custom_loss_copes_with_empty_slices(name):
    array = dense.planted_counts()
    array[3] = 0
    own = losses.Custom(lambda x, m: m - x * np.log(m), lambda x, m: 1 - x / m, lambda x, m: x / m**2, nonnegative=True)
    model = decompose(array, 3, method=name, loss=own, seed=0, starts=2).model
    assert gpucp.objective(array, model, "poisson") < 1.0001 * decompose(array, 3, seed=0, starts=2).objective


def test_the_zero_truncated_loss_at_a_model_value_of_zero(device):
    start, loss = gpucp.CPModel([1], [[[0], [1]], [[0], [1]]]), "zero-truncated-poisson"
    assert gpucp.objective([[2, 0], [0, 1]], start, loss) == np.inf > gpucp.objective([[1, 0], [0, 1]], start, loss)
    assert decompose([[5, 0], [0, 1]], 1, loss=loss, init=start, device=device).model.predict([0, 0]) == pytest.approx(
        5, 1e-2
    )


def test_a_long_mode_between_short_ones_makes_no_long_table():
    cells = dense.problem(np.eye(10, 30_000).reshape(10, 3000, 10), 2, "huber").objective._cells
    assert sorted(len(half.table) for half in cells.halves(dense.random_factors((10, 3000, 10), 2))) == [100, 3000]


def test_losses_that_cost_only_the_nonzeros_have_no_limit_on_cells():
    X = gpucp.SparseTensor(
        np.random.default_rng(0).integers(10**4, size=(300, 4)), np.arange(300) % 4 + 1, (10**4,) * 4
    )
    for loss in "poisson", "gaussian", "zero-truncated-poisson", "beta:1", "beta:2":
        result = decompose(X, 2, method="ggn", loss=loss, seed=0, max_iter=20)
        assert result.objective < result.history[0].objective


HUGE = gpucp.SparseTensor([[0, 0, 0]], [1], (10**4,) * 3)


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        ([[1, 0], [2, 1]], {"loss": "bernoulli-odds"}, r"at \(1, 0\) is 2, .*zeros and ones.*'poisson'"),
        ([[1, 0], [0.5, 1]], {"loss": "bernoulli-logit"}, "is 0.5"),
        ([[1, 3], [0, 1]], {"loss": "gamma"}, r"1 zeros, the first at \(1, 0\).*positive data. Use the 'poisson'"),
        ([[1, 3], [1, 0]], {"loss": "rayleigh"}, r"first at \(1, 1\)"),
        ([[0, 3], [1, 1]], {"loss": "beta:-1"}, r"first at \(0, 0\).*beta:-1"),
        ([[1, -3], [1, 1]], {"loss": "negative-binomial"}, r"negative \(-3\).*'huber'"),
        ([[1, 0.2], [1, 1]], {"loss": "zero-truncated-poisson"}, "0.2.*needs counts"),
        (
            [[1, 2]],
            {"loss": "huber", "method": "dgn"},
            "'dgn' can't minimise the huber loss. These can: gcp-lbfgs, ggn",
        ),
        ([[1, 2]], {"loss": "gamma", "nonnegative": False}, "needs nonnegative factors"),
        ([[1, 2]], {"loss": losses.Custom(np.subtract, np.subtract), "method": "ggn"}, "no curvature.*can: gcp-lbfgs"),
        ([[1, 2]], {"loss": losses.Custom(lambda x, m: (x - m).sum(), np.subtract)}, "one number per cell"),
        ([[1, 2]], {"loss": losses.Custom(lambda x, m: np.log(-m), np.subtract)}, "objective at the start"),
        ([[1, 2]], {"loss": losses.Custom(np.subtract, lambda x, m: np.log(-m))}, "derivative.*NaN"),
        ([[1, 2]], {"loss": losses.Custom(np.hypot, np.add, lambda x, m: np.log(-m))}, "curvature.*NaN"),
        (HUGE, {"loss": "bernoulli-odds"}, "1,000,000,000,000 are too many cells.*100,000,000.*'poisson'"),
        (HUGE, {"loss": CAUCHY, "method": "ggn"}, "too many cells"),
    ],
)
def test_bad_input_names_the_cause_and_what_to_use(X, options, message):
    with pytest.raises(InputError, match=message):
        decompose(X, 1, **options)
