"""Components that grow while they cancel are reported, and the default method avoids them."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest

import gpucp
from gpucp import decompose
from gpucp.fitting.degeneracy import most_cancelling
from gpucp.report.overview import method_facts
from gpucp.report.view import View
from tests import dense

FILES = Path(__file__).parents[1] / "files"
A, B = np.array([[2, 1, 2, 0], [1, -2, 0, 2]]) / 3


def outer(*vectors):
    return dense.full([vector[:, None] for vector in vectors])


# De Silva and Lim's tensor has rank 3, and is a limit of tensors of rank 2. So it has no best model of that rank.
NOISE = np.cos(np.arange(64.0) ** 2).reshape(4, 4, 4)
BORDER = outer(A, A, B) + outer(A, B, A) + outer(B, A, A) + 0.02 * NOISE


def least_congruence(model):
    return np.prod([factor.T @ factor for factor in model.factors], axis=0).min()


@pytest.mark.parametrize("name", ["als", "qnr", "dgn", "gcp-lbfgs", "ggn", "search"])
def test_every_method_reports_it(name):
    with pytest.warns(UserWarning, match="degenerate.*cancel.*ridge"):
        result = decompose(BORDER, 2, method=name, seed=0)
    assert result.degenerate and not result.converged and not result.ridge and "degenerate" in str(result)
    assert least_congruence(result.model) < -0.86


@pytest.mark.parametrize("options", [{}, {"loss": "huber"}, {"dtype": "float32"}, {"starts": 2}, {"init": "als"}])
def test_the_default_avoids_it_and_says_so(options):
    if "init" in options:
        options = {"init": decompose(BORDER, 2, method="als", seed=0, max_iter=20).model}
    with warnings.catch_warnings(action="error"):
        result = decompose(BORDER, 2, seed=0, **options)
    assert result.converged and not result.degenerate and least_congruence(result.model) > -0.86
    assert result.ridge > 0 and f"ridge      {result.ridge:.3g}" in str(result) and result.fit > 0.88
    own = gpucp.losses.as_loss(result.loss).value(BORDER, dense.model_array(result.model)).sum()
    assert result.objective == pytest.approx(own, rel=1e-5)


def test_the_serology_data(data):
    array = np.load(data / "arrays" / "covid-serology.npz")["X"]
    with pytest.warns(UserWarning, match="degenerate"):
        plain = decompose(array, 3, method="search", seed=0)
    cured = decompose(array, 3, seed=0)
    assert plain.degenerate and cured.converged and not cured.degenerate and plain.fit - cured.fit < 1e-3
    assert plain.model.weights[0] > 10 * np.linalg.norm(array) > 10 * cured.model.weights[0]
    assert ["Warning" in dict(method_facts(View(own.model))) for own in (plain, cured)] == [True, False]


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_components_that_cancel_at_a_true_minimum_are_left_alone(noise):
    other = (A + 0.25 * B) / np.hypot(1, 0.25)
    result = decompose(outer(A, A, A) - outer(other, other, other) + noise * NOISE, 2, seed=0)
    assert result.converged and not result.degenerate and not result.ridge
    assert least_congruence(result.model) == pytest.approx(-((A @ other) ** 3), abs=0.01)


def test_three_components_can_cancel_where_no_two_do():
    angles = 2 * np.pi * np.arange(3) / 3
    vectors = np.block([[np.cos(angles), 0], [np.sin(angles), 0], [np.full(3, 0.1), 0], [np.zeros(3), 1]])
    assert most_cancelling(vectors.T @ vectors).cancellation == pytest.approx(3 * 1.01 / 0.3**2)


def test_a_fit_resumes_to_the_same_end_from_around_the_change_to_a_ridge(tmp_path):
    options = {"seed": 0, "device": "numpy", "init": dense.random_model(BORDER.shape, 2), "max_iter": 400}
    whole = decompose(BORDER, 2, **options)
    ridges = []
    with warnings.catch_warnings(action="ignore"):
        for stop in 200, 300, 301, 350, 351:
            stopping = {"checkpoint": tmp_path / "run", "callback": lambda at, stop=stop: at.iteration == stop}
            ridges.append(decompose(BORDER, 2, **stopping, **options).ridge)
    assert ridges[0] == 0 < ridges[-1]
    resumed = decompose(BORDER, 2, checkpoint=tmp_path / "run", **options)
    assert (resumed.objective, resumed.ridge, resumed.iterations) == (whole.objective, whole.ridge, whole.iterations)


def test_a_stored_checkpoint_with_a_ridge_resumes(tmp_path):
    (tmp_path / "run").write_bytes((FILES / "checkpoint-v1-ridge.npz").read_bytes())
    result = decompose(BORDER, 2, seed=0, device="numpy", checkpoint=tmp_path / "run")
    assert result.converged and result.ridge and not result.degenerate


def test_a_result_pickled_without_the_two_fields_opens_and_prints():
    result = decompose(BORDER, 1, seed=0)
    text = str(result)
    del vars(result)["degenerate"], vars(result)["ridge"]
    old = pickle.loads(pickle.dumps(result))
    assert (old.degenerate, old.ridge, str(old)) == (False, 0, text)
