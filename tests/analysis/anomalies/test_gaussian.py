import datetime as dt

import numpy as np
import polars as pl
import pytest
from scipy import stats

import gpucp
from gpucp import CPModel, InputError, SparseTensor, anomalies, as_tensor
from gpucp.analysis import cells
from gpucp.analysis.anomalies import gaussian
from tests.analysis.forms import each_form, in_form, noisy_model

SHAPE = (9, 8, 7)


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(cells, "_BLOCK_CELLS", 200)
    monkeypatch.setattr(gaussian, "_ENTRIES", 200)


def places(found):
    return tuple(found[:, :3].to_numpy().T)


@each_form
def test_every_observed_cell_gets_its_residual_over_a_robust_scale(form):
    model, means, readings = noisy_model(SHAPE, 2)
    X, mask, seen = in_form(form, readings)
    z = (readings - means) / (np.median(np.abs(readings - means)[seen & (readings != 0)]) / stats.norm.ppf(0.75))
    found = anomalies(X, model, mask=mask, top=10**6)
    assert found.height == seen.sum() and seen[places(found)].all()
    assert found["z"].to_numpy() == pytest.approx(z[places(found)]) and found["log_p"].is_sorted()
    assert found["expected"].to_numpy() == pytest.approx(means[places(found)])
    assert found["log_p"].to_numpy() == pytest.approx(np.log(2 * stats.norm.sf(np.abs(z[places(found)]))))
    assert anomalies(X, model, mask=mask, top=7).equals(found.head(7))


@each_form
def test_a_spike_a_dip_and_a_dropout_are_flagged_and_nothing_else(form):
    model, means, readings = noisy_model(SHAPE, 2)
    seen = in_form(form, readings)[2]
    dropout, dip, spike = np.argsort(-np.abs(means * seen), axis=None)[:3]
    readings.flat[[dropout, dip, spike]] = 0, readings.flat[dip] - 2, readings.flat[spike] + 1e6
    X, mask, _ = in_form(form, readings)
    found = anomalies(X, model, mask=mask, top=None).filter("flagged")
    assert np.ravel_multi_index(places(found), SHAPE).tolist() == [spike, dropout, dip]
    assert found["z"][2] < 0 < found["z"][0] and np.isfinite(found["log_p"][0])


@each_form
def test_slices_are_ranked_by_their_residuals(form):
    model, means, readings = noisy_model(SHAPE, 2)
    readings[:, 5] += np.random.default_rng(1).normal(0, 0.3, (9, 7))
    X, mask, seen = in_form(form, readings)
    found = anomalies(X, model, mask=mask, by=1)
    assert found.filter("flagged")["mode1"].to_list() == [5] == found["mode1"][:1].to_list()
    found, factor = found.sort("mode1"), model.factors[1]
    assert found["cells"].to_list() == seen.sum(axis=(0, 2)).tolist()
    assert found["residual"].to_numpy() == pytest.approx(((readings - means) ** 2).mean((0, 2), where=seen) ** 0.5)
    assert found["leverage"].to_numpy() == pytest.approx(np.diag(factor @ np.linalg.pinv(factor)))
    assert found["cells_flagged"].sum() == anomalies(X, model, mask=mask, top=None)["flagged"].sum() > 0


def test_noise_alone_is_seldom_flagged():
    runs = [noisy_model((20, 10, 8), 2, seed)[::2] for seed in range(40)]
    for by in None, 0:
        assert sum(anomalies(X, model, by=by, top=1)["flagged"][0] for model, X in runs) <= 2


def test_an_exact_fit_has_no_flags_and_a_slice_without_cells_no_residual():
    model, means, _ = noisy_model(SHAPE, 2)
    means[3] = np.nan
    assert not anomalies(means, model)["flagged"].any()
    found = anomalies(means, model, by=0)
    assert not found["flagged"].any() and found.row(-1)[:3] == (3, 0, None)


@each_form
def test_new_slices_are_folded_in_by_least_squares_over_their_observed_cells(form):
    truth, _, readings = noisy_model(SHAPE, 2)
    model = CPModel(truth.weights, [np.ones((4, 2)), *truth.factors[1:]], loss="gaussian")
    X, mask, seen = in_form(form, readings)
    design = np.einsum("jr,kr->jkr", *model.factors[1:])
    means = np.array([design @ np.linalg.lstsq(design[own], x[own])[0] for x, own in zip(readings, seen, strict=True)])
    found = anomalies(X, model, mask=mask, fold_in=0, top=None)
    assert found["expected"].to_numpy() == pytest.approx(means[places(found)], abs=1e-6)


def test_new_dates_are_folded_in_and_other_new_labels_marked():
    days = [dt.date(2024, 1, day) for day in range(1, 11)]
    truth, means, readings = noisy_model(SHAPE, 2)
    first, second, third = truth.factors
    known = [days[:4], [*list("abcdefg"), "gone"], None]
    model = CPModel(truth.weights, [first[:4], second, third], loss="gaussian", labels=known)
    labels = [days[:9], [*list("abcdefg"), "new"], None]
    X = SparseTensor(np.argwhere(readings), readings[readings != 0], SHAPE, labels=labels)
    with pytest.warns(UserWarning, match=r"1 label that the model has never seen, with \d+ nonzeros: new"):
        found = anomalies(X, model, top=None)
    assert set(found.filter("flagged")["mode1"]) == {"new"} and "gone" not in found["mode1"]
    assert found.filter(pl.col("unseen").is_not_null()).select("mode1", "expected").unique().rows() == [("new", 0)]
    old = found.filter(pl.col("mode0") == days[0], pl.col("mode1") == "a").sort("mode2")
    assert old["expected"].to_numpy() == pytest.approx(means[0, 0, old["mode2"]])


def test_data_that_is_bad_throughout_gets_a_warning():
    readings = noisy_model(SHAPE, 2)[2]
    model = gpucp.decompose(readings, 2, method="als", seed=0, device="numpy").model
    with pytest.warns(UserWarning, match="fits badly as a whole"):
        anomalies(np.random.default_rng(0).normal(0, 3, (1, 8, 7)), model, fold_in=0)


def test_the_zeros_of_a_huge_tensor_are_not_visited():
    model = CPModel([1], [np.eye(3000, 1)] * 6, loss="gaussian")
    X = SparseTensor([[0] * 6, [1] * 6, [2] * 6], [1.1, -0.1, -7], (3000,) * 6)
    with pytest.warns(UserWarning, match="Only the nonzeros were scored"):
        found, slices = anomalies(X, model), anomalies(X, model, by=0, top=1)
    assert found["observed"][0] == -7 and found["flagged"].to_list() == [True, False, False] and slices[0, 0] == 2


def test_the_scale_of_many_cells_comes_from_a_sample(monkeypatch):
    monkeypatch.setattr(gaussian, "_SAMPLE", 2000)
    model, _means, readings = noisy_model((30, 20, 20), 2)
    cell = anomalies(as_tensor(readings), CPModel(*model, loss="huber:1"), top=1).row(0, named=True)
    assert (cell["observed"] - cell["expected"]) / cell["z"] == pytest.approx(0.1, rel=0.1)


def test_what_is_refused():
    model, _, readings = noisy_model(SHAPE, 2)
    with pytest.raises(InputError, match="floor is for models of counts"):
        anomalies(readings, model, floor=True)
    with pytest.raises(InputError, match="set its loss to 'gaussian'"):
        anomalies(readings, CPModel(*model))
    with pytest.raises(InputError, match="mask is for tensors"):
        anomalies(pl.DataFrame({"a": [1]}), model, mask=True)
