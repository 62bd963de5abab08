import numpy as np
import pytest

import gpucp
from gpucp import CPModel, InputError
from tests import dense


def test_predict_matches_the_dense_model_across_chunks():
    model = CPModel(np.arange(1, 201), dense.random_factors((9, 8, 7), 200))
    cells = np.argwhere(np.ones(model.shape))
    np.testing.assert_allclose(model.predict(cells), dense.model_array(model).ravel(), rtol=1e-13)
    assert model.predict([1, 2, 3]).shape == (1,) and model.predict([]).shape == (0,)


@pytest.mark.parametrize(
    ("indices", "message"), [([[0, -1]], "negative"), ([[3, 0]], "beyond"), ([[0.5, 0]], "whole"), ([[0]], "shape")]
)
def test_predict_refuses_bad_indices(indices, message):
    with pytest.raises(InputError, match=message):
        dense.random_model((3, 3), 2).predict(indices)


@pytest.mark.parametrize(
    ("weights", "factors", "message"),
    [
        ([1, 1], [np.ones((2, 2)), np.ones((2, 3))], r"Factor 1 must have shape \(length, 2\)"),
        ([1], [np.ones((2, 1))], "at least 2 factors"),
        ([], [], "one number per component"),
        ([1], [np.ones((2, 1)), [[1], [np.nan]]], r"Factor 1 holds nan at \(1, 0\)"),
    ],
)
def test_bad_models_are_refused(weights, factors, message):
    with pytest.raises(InputError, match=message):
        CPModel(weights, factors)


def test_describe_gives_shares_of_events_for_counts():
    factors = [[[1, 0], [3, 2]], [[0.5, 0.1], [0.5, 0.9]]]
    model = CPModel([150, 100], factors, loss="poisson", labels=[["ann", "bob"], [22, 80]], mode_names=["who", "port"])
    assert model.describe() == (
        "Component 0: 600 events (75.0%)\n  who   bob (75%), ann (25%)\n  port  22 (50%), 80 (50%)\n\n"
        "Component 1: 200 events (25.0%)\n  who   bob (100%)\n  port  80 (90%), 22 (10%)"
    )


def test_describe_ranks_signed_entries_by_size():
    model = CPModel([2.5], [[[0.6], [-0.8]], [[1]]], loss="gaussian")
    assert model.describe(top=1) == "Component 0: weight 2.5\n  mode0  1 (-0.8)\n  mode1  0 (1)"


def test_describe_keeps_control_characters_out_of_the_terminal():
    model = CPModel([1], [[[1]], [[1]]], labels=[["\x1b[2Jé\n"], ["\u202e"]], mode_names=["a\r", "b"])
    assert model.describe().splitlines()[1:] == [r"  a\r  \x1b[2Jé\n (1)", r"  b    \u202e (1)"]


@pytest.mark.parametrize("loss", ["poisson", "gaussian"])
def test_objective_matches_the_dense_formula(loss):
    array = dense.random_counts((5, 4, 6))
    model = CPModel([2, 0.5, 1], dense.random_factors(array.shape, 3))
    assert gpucp.objective(array, model, loss) == pytest.approx(
        dense.loss(array, dense.model_array(model), loss), 1e-13
    )


def test_poisson_objective_is_infinite_where_the_model_misses_a_nonzero():
    assert gpucp.objective(np.eye(2), CPModel([1], [[[1], [0]], [[1], [1]]]), gpucp.losses.Poisson()) == np.inf


def test_objective_refuses_a_model_that_does_not_suit():
    model = dense.random_model((2, 2), 1)
    with pytest.raises(InputError, match=r"shape \(2, 2\).*shape \(3, 3\)"):
        gpucp.objective(np.eye(3), model, "poisson")
    with pytest.raises(InputError, match="negative"):
        gpucp.objective(np.eye(2), CPModel([-1], model.factors), "poisson")
    with pytest.raises(InputError, match="gaussian, huber, poisson"):
        gpucp.objective(np.eye(2), model, "l1")


@pytest.mark.parametrize("shape", [(3, 4), (5, 1, 3), (2, 3, 2, 3, 2), (40, 3, 2), (2, 3, 40)])
@pytest.mark.parametrize("limit", [8, 2**16])
def test_to_array_is_the_mean_at_every_cell(monkeypatch, shape, limit):
    monkeypatch.setattr("gpucp.model.cp._CHUNK_ENTRIES", limit)
    monkeypatch.setattr("gpucp.model.cp._SLAB_CELLS", limit)
    factors = dense.random_factors(shape, 2)
    expected = dense.full(factors, np.array([2, -1.0]))
    np.testing.assert_allclose(CPModel([2, -1], factors).to_array(), expected)
    np.testing.assert_allclose(CPModel([2, -1], factors, loss="poisson-log").to_array(), np.exp(expected))


@pytest.mark.parametrize("order", [5, 120])
def test_an_array_beyond_memory_is_refused(order):
    with pytest.raises(InputError, match=r"needs .* TB, but this machine has .* Use predict") as caught:
        CPModel([1], [np.ones((1000, 1))] * order).to_array()
    assert isinstance(caught.value, MemoryError)
