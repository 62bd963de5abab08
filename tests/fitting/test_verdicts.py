"""What a result says of itself is true: its objective, and whether it has converged."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpucp
from gpucp import CPModel, SparseTensor, decompose
from gpucp.fitting.stopping import Stopping
from gpucp.losses import as_loss
from gpucp.solvers.base import Solver
from gpucp.solvers.problem import State
from tests import dense


def block_in_scatter(order, size, nnz=900):
    """A third of the entries lie in one corner of side 2. The rest can't be fitted."""
    generator = np.random.default_rng(0)
    indices = generator.integers(size, size=(nnz, order))
    indices[: nnz // 3] = generator.integers(2, size=(nnz // 3, order))
    return SparseTensor(indices, generator.uniform(0.5, 1.5, nnz), (size,) * order)


def flat_corner(tensor, loss):
    """The objective of the model that is constant on that corner, and zero elsewhere."""
    inside, cells, value = tensor.indices.max(axis=1) < 2, 2**tensor.ndim, as_loss(loss).value
    level = tensor.values[inside].sum() / cells
    return value(tensor.values, level * inside).sum() + (cells - inside.sum()) * value(0.0, level)


@pytest.mark.parametrize(
    ("name", "order", "size", "options"),
    [
        *((name, 6, 3000, {}) for name in ("qnr", "dgn", "gcp-lbfgs", "ggn", "gcp-adam", "gcp-adagrad", "gcp-sgd")),
        *((name, 16, 200, {"dtype": "float32"}) for name in ("qnr", "dgn", "gcp-lbfgs", "ggn")),
        *((name, 5, 5000, {"nonnegative": True}) for name in ("qnr", "dgn", "ggn")),
        *((name, 40, 400, {"dtype": "float32"}) for name in ("als", "dgn")),
        (gpucp.solvers.ALS(ridge=0.1), 7, 5000, {}),
        ("gcp-adam", 5, 1000, {"loss": "huber"}),
        ("gcp-adam", 5, 1000, {"loss": "beta:3"}),
    ],
)
def test_a_very_sparse_fit_leaves_the_zero_model(name, order, size, options):
    tensor, options = block_in_scatter(order, size), {"loss": "gaussian", **options}
    result = decompose(tensor, 2, method=name, seed=0, max_iter=8 if "gcp-" in str(name) else 200, **options)
    value = as_loss(options["loss"]).value
    zero, one_cell = value(tensor.values, 0.0).sum(), value(tensor.values.min(), 0.0)
    assert zero - result.objective >= 0.9 * max(zero - flat_corner(tensor, options["loss"]), one_cell)


@pytest.mark.parametrize("name", ["auto", "als", "dgn", "ggn"])
def test_nonnegative_factors_find_the_few_positive_cells(name):
    array = -1 - dense.random_counts((6, 5, 4))
    array[1, 2, 3], array[4, 0, 0] = 2, 1
    result = decompose(array, 2, method=name, nonnegative=True, seed=0)
    assert result.converged and result.objective <= (array**2).sum() / 2 - 2 + 1e-9


def test_the_zero_model_has_converged_where_it_is_the_best():
    array = -1 - dense.random_counts((6, 5, 4))
    for options in {"method": "als", "nonnegative": True}, {"method": gpucp.solvers.ALS(ridge=1e4)}:
        result = decompose(array, 2, seed=0, **options)
        assert result.converged and result.objective == pytest.approx((array**2).sum() / 2)


def test_a_fit_that_stays_at_zero_says_so():
    start = CPModel([0, 0], dense.random_factors((5, 4, 3), 2))

    class Idle(Solver):
        name = "idle"

        def step(self, problem, state):
            return state

    with pytest.warns(UserWarning, match="no better than all zeros"):
        result = decompose(dense.random_counts((5, 4, 3)) > 0, 2, method=Idle(), loss="bernoulli-logit", init=start)
    assert result.stop_reason == "zero_model" and not result.converged and "not converged" in str(result)


def in_fractions(model):
    weights, *factors = (np.vectorize(Fraction, otypes=[object])(a) for a in (model.weights, *model.factors))
    a, b, c = factors
    return (weights * a[:, None, None] * b[:, None] * c).sum(axis=-1)


def own_objective(array, model, loss):
    return as_loss(loss).value(array, in_fractions(model).astype(float)).sum()


def cancelling(shape, weight):
    return CPModel([weight, -weight, 1], [factor[:, [0, 0, 1]] for factor in dense.random_factors(shape, 2)])


@pytest.mark.filterwarnings("ignore:The fit is degenerate")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("name", "loss"),
    [
        *((name, "gaussian") for name in ("auto", "als", "qnr", "dgn", "gcp-lbfgs", "ggn")),
        *(("ggn", loss) for loss in ("poisson", "huber", "poisson-log", "negative-binomial")),
    ],
)
def test_a_wild_start_ends_at_a_good_model_with_its_own_objective(name, loss, dtype):
    array = dense.planted_counts((6, 5, 4), events=600)
    factors, options = dense.random_factors(array.shape, 3), {"method": name, "loss": loss, "dtype": dtype}
    starts = [CPModel(weights, factors) for weights in ([1e14] * 3, [1e14, 1, 1], [1e-14] * 3)]
    rank_one = decompose(array, 1, seed=0, max_iter=40, **options).objective
    for start in starts + [cancelling(array.shape, 1e14)] * (not as_loss(loss).nonnegative):
        result = decompose(array, 3, init=start, seed=0, max_iter=40, **options)
        assert result.objective == pytest.approx(own_objective(array, result.model, loss), rel=1e-5)
        assert result.objective < rank_one


@pytest.mark.parametrize("spread", [1, 10**3])
@given(st.integers(0, 11))
def test_the_objective_of_components_that_cancel(spread, power):
    """Spread out, the tensor has too many cells to visit."""
    array, model = dense.random_counts((5, 4, 3)), cancelling((5, 4, 3), 10.0**power)
    tensor = SparseTensor(np.argwhere(array), array[array != 0], tuple(spread * n for n in array.shape))
    padded = CPModel(model.weights, [np.pad(f, ((0, (spread - 1) * len(f)), (0, 0))) for f in model.factors])
    exact = own_objective(array, model, "gaussian")
    assert gpucp.objective(tensor, padded, "gaussian") == pytest.approx(exact, rel=1e-9 + 10.0 ** (power - 16))


@pytest.mark.parametrize("name", ["mu", "als"])
def test_the_objective_of_a_close_fit_to_huge_counts(name, device):
    array = np.round(1e13 * dense.full(dense.random_factors((5, 4, 3), 1))) + 1e4 * dense.random_counts((5, 4, 3))
    result = decompose(array, 1, method=name, seed=0, max_iter=5, device=device)
    assert result.objective == pytest.approx(own_objective(array, result.model, result.loss), rel=1e-5)


@pytest.mark.parametrize("name", ["auto", "als", "qnr", "dgn", "gcp-lbfgs", "ggn", "popt"])
def test_float32_fits_an_exact_tensor_to_its_own_precision(name, device):
    generator = np.random.default_rng(0)
    draw = generator.exponential if name == "popt" else generator.normal
    array = dense.full([draw(size=(12, 3)) for _ in range(3)])
    result = decompose(array, 3, method=name, seed=0, dtype="float32", device=device)
    error = np.linalg.norm(array - dense.model_array(result.model)) / np.linalg.norm(array)
    assert result.converged and error < 2e-6 and 1 - result.fit == pytest.approx(error, abs=2e-7)


def test_float32_fits_an_exact_tensor_that_is_very_sparse():
    block = dense.full([factor - 0.5 for factor in dense.random_factors((6, 6, 6), 2)])
    result = decompose(SparseTensor(np.argwhere(block), block.ravel(), (900,) * 3), 2, seed=0, dtype="float32")
    fitted = dense.full([factor[:6] for factor in result.model.factors], result.model.weights)
    assert result.stop_reason == "exact" and np.linalg.norm(block - fitted) < 2e-6 * np.linalg.norm(block)


@pytest.mark.parametrize("name", ["auto", "als", "dgn"])
def test_float32_converges_on_the_amino_acids(data, name):
    array = np.load(data / "arrays" / "amino-acids.npz")["X"]
    result = decompose(array, 3, method=name, seed=0, dtype="float32")
    assert result.stop_reason == "tol" and result.iterations < 300 and result.fit == pytest.approx(0.97495, abs=1e-5)
    assert result.objective == pytest.approx(dense.loss(array, dense.model_array(result.model), "gaussian"), rel=1e-9)


@pytest.mark.parametrize(("gain", "stops"), [(0, True), (2e-5, False)])
def test_in_rounding_noise_only_a_level_objective_has_converged(gain, stops):
    merits = (1 - gain * np.arange(200) + np.random.default_rng(0).uniform(-5e-5, 5e-5, 200)).tolist()
    stopping, state = Stopping(1000, np.inf, 1e-7, lambda _: 1e-4), State(weights=None, factors=[], objective=1.0)
    reasons = {stopping.reason(state, merits[:count], 0) for count in range(1, 40 if stops else 200)}
    assert ("tol" in reasons) == stops
