"""No analysis takes a missing cell for a zero."""

import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import gpucp
from gpucp import CPModel, anomalies, choose_rank
from gpucp.analysis.independence import independence_model
from gpucp.analysis.ranks.thinning import HeldOut
from gpucp.fitting.inputs import checked_data
from gpucp.multistart import success_rate
from tests import dense
from tests.analysis.forms import each_missing_form, in_form, noisy_model
from tests.report.examples import facts, heights, report

SHAPE = (7, 6, 5)
QUICK = {"seed": 0, "starts": 2, "threads": 1, "max_iter": 60}


def counts(shape=SHAPE, rank=2, scale=8):
    generator = np.random.default_rng(0)
    model = CPModel([scale] * rank, [generator.gamma(0.7, size=(n, rank)) + 0.01 for n in shape], loss="poisson")
    return model, (means := dense.model_array(model)), generator.poisson(means).astype(float)


def independent_means(array, seen):
    """By Poisson regression on an indicator for each slice."""
    design = np.hstack([np.eye(n)[rows.ravel()] for n, rows in zip(array.shape, np.indices(array.shape), strict=True)])
    own, x = design[seen.ravel()], array[seen]
    fitted = optimize.minimize(
        lambda b: (np.exp(own @ b).sum() - x @ own @ b, own.T @ (np.exp(own @ b) - x)), np.zeros(sum(SHAPE)), jac=True
    )
    return np.exp(design @ fitted.x).reshape(array.shape)


@each_missing_form
def test_poisson_scores_and_totals(form):
    model, means, array = counts()
    X, mask, seen = in_form(form, array)
    found = anomalies(X, model, mask=mask, top=None, level=0.99)
    at = tuple(found[:, :3].to_numpy().T)
    assert found.height == np.count_nonzero(array * seen) and seen[at].all()
    assert found["log_p"].to_numpy() == pytest.approx(stats.poisson.logsf(array[at] - 1, means[at]), abs=1e-9)
    assert found["flagged"].to_list() == (found["log_p"] <= np.log(0.99 / seen.sum())).to_list()
    for mode, others in enumerate([(1, 2), (0, 2), (0, 1)]):
        totals = anomalies(X, model, mask=mask, by=mode).sort(f"mode{mode}")
        assert totals["expected"].to_numpy() == pytest.approx((means * seen).sum(axis=others))
        assert totals["observed"].to_list() == (array * seen).sum(axis=others).tolist()


@each_missing_form
def test_poisson_fold_in(form):
    model, means, array = counts(rank=1)
    X, mask, seen = in_form(form, array)
    rates = (array * seen).sum(axis=(1, 2)) / (means * seen).sum(axis=(1, 2))
    found = anomalies(X, model, mask=mask, top=None, fold_in=0, floor=False)
    at = tuple(found[:, :3].to_numpy().T)
    assert found["expected"].to_numpy() == pytest.approx((rates[:, None, None] * means)[at], rel=1e-5)


@each_missing_form
def test_the_baseline_the_held_out_score_and_the_report_of_counts(form, tmp_path):
    model, means, array = counts()
    X, mask, seen = in_form(form, array)
    plain, data = independent_means(array, seen), checked_data(X, mask)
    assert dense.model_array(independence_model(data)) == pytest.approx(plain, rel=1e-3)

    held = np.random.default_rng(1).poisson(means) * seen
    ratios = means / means[seen].sum() / (plain / plain[seen].sum())
    best = max((held * np.log((1 - share) * ratios + share)).sum() / held.sum() for share in np.linspace(0, 1, 200))
    judge = HeldOut(data, gpucp.as_tensor(held))
    assert judge.mean(judge.gains(model)) == pytest.approx(best, abs=1e-3)

    page = report(tmp_path, model, X, mask)
    own, baseline = (dense.loss(array[seen], m[seen], "poisson") for m in (means, plain))
    assert f"explains {1 - own / baseline:.1%}" in facts(page)["Fit"] and page.find(".//*[@id='influence']") is None
    assert facts(page)["Missing"].startswith(f"{(~seen).sum()} cells")
    margin = array.mean(axis=(1, 2), where=seen)
    assert heights(page.find(".//*[@id='whole']//figure")) == pytest.approx(margin / margin.max(), abs=2e-3)


@each_missing_form
def test_the_success_rate(form):
    array = counts()[2]
    X, mask, seen = in_form(form, array)
    x = array[seen & (array > 0)]
    size = abs(50 - x @ (np.log(x) - 1))
    assert success_rate(X, [50, 50 + 0.0099 * size, 50 + 0.0101 * size], 0.01, mask=mask) == 2 / 3


@each_missing_form
@pytest.mark.parametrize("loss", ["poisson", "gaussian"])
@pytest.mark.slow_if(lambda form: form not in ("nan", "sparse and fibres"))
def test_the_planted_rank_is_found(form, loss):
    array = counts((12, 10, 9))[2] if loss == "poisson" else noisy_model((12, 10, 9), 2)[2]
    X, mask, seen = in_form(form, array)
    choice = choose_rank(X, [1, 2, 3, 4], mask=mask, **QUICK)
    assert (choice.best, choice._loss) == (2, loss) and f"left out: {(~seen).sum()} cells" in str(choice)


def test_a_slice_without_cells_is_warned_of_once():
    array = noisy_model(SHAPE, 2)[2]
    array[2] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        choice = choose_rank(array, [1, 2], **QUICK)
    assert [str(own.message)[:19] for own in caught] == ["Nothing is observed"]
    assert np.isfinite(choice.table["objective", "core_consistency", "stability"].to_numpy()).all()


@pytest.mark.slow
@pytest.mark.parametrize("form", ["array", "nan"])
def test_an_array_on_a_gpu_gives_what_it_gives_on_the_host(cupy, form, tmp_path):
    model, _, readings = noisy_model(SHAPE, 2)
    X = in_form(form, readings)[0]
    own = cupy.asarray(X)
    assert gpucp.core_consistency(own, model) == pytest.approx(gpucp.core_consistency(X, model))
    assert anomalies(own, model, fold_in=0)["z"].to_numpy() == pytest.approx(anomalies(X, model, fold_in=0)["z"])
    assert facts(report(tmp_path, model, own)) == facts(report(tmp_path, model, X))
