import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpucp
from gpucp import CPModel, InputError, SparseTensor, core_consistency
from gpucp.analysis import cells, consistency
from tests import dense
from tests.analysis.forms import COMPLETE, MISSING, each_form, in_form, noisy_model


def by_regression(array, model):
    """As in Bro and Kiers's paper: vec X on the Kronecker product of the factors."""
    design = model.factors[0] * model.weights
    for factor in model.factors[1:]:
        design = np.kron(design, factor)
    core = np.linalg.lstsq(design, array.ravel(), rcond=1e-12)[0].reshape((model.rank,) * array.ndim)
    core[np.diag_indices(model.rank, array.ndim)] -= 1
    return 100 * (1 - (core**2).sum() / model.rank)


@given(
    st.sampled_from(COMPLETE + MISSING),
    st.lists(st.integers(2, 5), min_size=2, max_size=4),
    st.integers(1, 3),
    st.integers(0, 999),
)
def test_it_is_the_regression_of_the_data_as_the_model_fills_it_in(monkeypatch, form, shape, rank, seed):
    monkeypatch.setattr(cells, "_BLOCK_CELLS", 12)
    monkeypatch.setattr(consistency, "_CHUNK_ENTRIES", 1)
    model, means, readings = noisy_model(shape, rank, seed, noise=1)
    X, mask, seen = in_form(form, readings, seed)
    expected = by_regression(np.where(seen, readings, means), model)
    assert core_consistency(X, model, mask=mask) == pytest.approx(expected, rel=1e-6)


@each_form
@pytest.mark.parametrize("fault", ["equal columns", "no weight", "all zero"])
def test_factors_without_full_rank(form, fault):
    model, _, readings = noisy_model((5, 4, 6), 3)
    if fault == "equal columns":
        model.factors[1][:, 0] = model.factors[1][:, 1]
    else:
        model.weights[: 1 if fault == "no weight" else 3] = 0
    X, mask, seen = in_form(form, readings)
    expected = by_regression(np.where(seen, readings, dense.model_array(model)), model)
    assert core_consistency(X, model, mask=mask) == pytest.approx(expected, abs=1e-7)


def test_memory_follows_neither_an_array_nor_the_cells_of_a_sparse_tensor():
    model, means, _ = noisy_model((200, 200, 120), 2)
    shape = (3000,) * 6
    corner = CPModel([2, 1], [np.eye(3000, 2)] * 6)
    X = SparseTensor([[0] * 6, [1] * 6, [0, 1] * 3], [2, 1, 1], shape)
    assert core_consistency(X, corner) == pytest.approx(100 * (1 - 0.5**2 / 2))
    tracemalloc.start()
    assert core_consistency(means, model) == pytest.approx(100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < means.nbytes / 3


def test_what_is_refused():
    model, _, readings = noisy_model((5, 4, 6), 2)
    with pytest.raises(InputError, match="its length is 5 in the model and 4 in the tensor"):
        core_consistency(readings[1:], model)
    with pytest.raises(InputError, match="aren't the data's means"):
        core_consistency(readings > 0, CPModel(*model, loss="bernoulli-logit"))
    with pytest.raises(InputError, match="1,000,000,000,000,000,000 entries"):
        core_consistency(SparseTensor([[0] * 9], [1], (100,) * 9), CPModel(np.ones(100), [np.eye(100)] * 9))


def test_the_amino_acids(data):
    """TLViz 0.1.1 gives 99.85 at rank 3."""
    X = np.load(data / "arrays" / "amino-acids.npz")["X"]
    models = (gpucp.decompose(X, rank, method="als", seed=0, max_iter=100, tol=1e-6).model for rank in (3, 5))
    three, five = (core_consistency(X, model) for model in models)
    assert three == pytest.approx(99.85, abs=0.05) and five < 0
