import datetime as dt
import math
import tracemalloc
import warnings

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import binom, poisson

import gpucp
from gpucp import CPModel, InputError, SparseTensor, anomalies
from tests.analysis.examples import NAMES, cells_of, dense, drawn, hours, labelled, random_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 250))
def test_the_ranking_is_that_of_the_dense_formula(seed, rank, top):
    model = random_model(seed, rank=rank)
    counts, means = drawn(model, seed), dense(model)
    found = anomalies(labelled(counts, model.labels), model, top=top)
    cells, tails = cells_of(found, model.labels), poisson.logsf(counts - 1, means)
    assert found.columns == [*NAMES, "observed", "expected", "log_p", "flagged", "unseen"]
    np.testing.assert_array_equal(found["observed"], counts[cells])
    np.testing.assert_allclose(found["expected"], means[cells], rtol=1e-12)
    np.testing.assert_allclose(found["log_p"], tails[cells], atol=1e-10)
    np.testing.assert_allclose(found["log_p"], np.sort(tails[counts > 0])[:top], atol=1e-10)


@given(st.integers(0, 10**6), st.integers(0, 2))
def test_totals_by_label_cover_the_zeros(seed, mode):
    model = random_model(seed, events=300)
    counts, means, others = drawn(model, seed), dense(model), tuple({0, 1, 2} - {mode})
    counts[1, 2, 3] += 40
    found = anomalies(labelled(counts, model.labels), model, by=NAMES[mode])
    assert found[NAMES[mode]][0] == model.labels[mode][mode + 1]
    found, tails = found.sort(NAMES[mode]), poisson.logsf(counts - 1, means)
    totals = poisson.logsf(counts.sum(others) - 1, means.sum(others))
    np.testing.assert_array_equal(found["observed"], counts.sum(others))
    np.testing.assert_allclose(found["expected"], means.sum(others))
    np.testing.assert_allclose(found["log_p"], totals, atol=1e-10)
    np.testing.assert_allclose(found["lowest_log_p"], tails.min(others), atol=1e-10)
    np.testing.assert_array_equal(found["flagged"], totals <= math.log(0.01 / counts.shape[mode]))
    np.testing.assert_array_equal(found["cells_flagged"], (tails <= math.log(0.01 / counts.size)).sum(others))


@pytest.mark.parametrize("events", [0.5, 30, 3000, 10**7])
def test_the_chances_of_all_flags_add_up_to_at_most_the_level(events):
    model, level = random_model(shape=(10, 30, 20), events=events), 0.2
    means = dense(model)
    critical = poisson.isf(level / means.size, means) + 1
    with warnings.catch_warnings(action="ignore"):  # These are far more events than the model expects.
        assert anomalies(critical, model, level=level, top=None)["flagged"].all()
        assert not anomalies(critical - 1, model, level=level, top=None)["flagged"].any()
    assert poisson.sf(critical - 1, means).sum() <= level


@pytest.mark.slow
@pytest.mark.parametrize("events", [30, 10**7])
def test_data_from_the_model_is_flagged_no_more_than_the_level_allows(events):
    model, level, draws = random_model(events=events), 0.2, 500
    tensors = [labelled(drawn(model, seed), model.labels) for seed in range(draws)]
    for by in None, "host":
        flags = sum(anomalies(X, model, level=level, by=by)["flagged"].sum() for X in tensors)
        assert flags <= binom.ppf(0.99, draws, level)
        assert events < 10**7 or flags >= binom.ppf(0.01, draws, level)  # With large counts the bound is tight.


def test_zeros_count_among_the_tests():
    model = CPModel([1], [np.full((1000, 1), 1e-3)] * 2)
    lone, double = (anomalies(SparseTensor([[3, 4]], [count], (1000, 1000)), model) for count in (1, 2))
    assert lone["log_p"][0] < math.log(0.01) and not lone["flagged"][0] and double["flagged"][0]


@pytest.mark.parametrize("events", [60, 10**5])
def test_folding_in_keeps_to_the_level(events):
    model, level, draws = random_model(shape=(10, 12, 8), events=10**5), 0.2, 30
    later, scaled = [hours(24, 10), *model.labels[1:]], CPModel(model.weights * events / 10**5, model.factors)
    flags = sum(anomalies(labelled(drawn(scaled, s), later), model, level=level)["flagged"].sum() for s in range(draws))
    assert flags <= binom.ppf(0.99, draws, level)


def best_slice(model, counts):
    """The most likely means for one time bin, by SciPy on the dense slice."""
    shapes = np.einsum("jr,kr->jkr", *model.factors[1:]).reshape(-1, model.rank)
    x = counts.ravel()
    best = minimize(
        lambda row: ((shapes @ row).sum() - x @ np.log(shapes @ row), shapes.T @ (1 - x / (shapes @ row))),
        np.ones(model.rank),
        jac=True,
        bounds=[(1e-12, None)] * model.rank,
        options={"ftol": 1e-15, "gtol": 1e-10},
    )
    return (shapes @ best.x).reshape(counts.shape)


def test_only_the_rows_of_new_time_bins_are_fitted():
    model = random_model(events=20_000)
    before = [array.copy() for array in (model.weights, *model.factors)]
    counts = drawn(CPModel(model.weights * [3, 0.5, 1], model.factors))
    counts[5] = 0
    labels = [hours(4, 6), *model.labels[1:]]
    means = np.stack([*dense(model)[4:], *(best_slice(model, counts[hour]) for hour in (2, 3, 4)), 0 * counts[5]])
    found = anomalies(labelled(counts, labels), model, top=None)
    np.testing.assert_allclose(found["expected"], means[cells_of(found, labels)], rtol=1e-3)
    assert found["unseen"].null_count() == found.height
    totals = anomalies(labelled(counts, labels), model, by=0).sort("time")
    np.testing.assert_allclose(totals["expected"], means.sum(axis=(1, 2)), rtol=1e-6)
    assert all(map(np.array_equal, before, (model.weights, *model.factors)))


def test_a_named_mode_is_fitted_whole_even_without_labels():
    model = random_model(events=20_000)
    counts = drawn(model)[:2]
    found = anomalies(counts, CPModel(*model), fold_in=0, top=None)
    means = np.stack([best_slice(model, each) for each in counts])
    np.testing.assert_allclose(found["expected"], means[tuple(found[:, :3].to_numpy().T)], rtol=1e-3)


def test_another_volume_on_the_same_axes_gives_a_hint():
    model = random_model()
    with pytest.warns(UserWarning, match="but the model expects 2,000.*fold_in="):
        anomalies(5 * drawn(model), model)


def test_labels_are_aligned_whatever_their_order_and_type():
    model = random_model()
    counts = drawn(model)
    counts[:, 0] = 0
    shuffled = [model.labels[0], model.labels[1][:0:-1], [str(port) for port in model.labels[2]]]
    for by in None, "host":
        found, straight = (
            anomalies(X, model, by=by) for X in (labelled(counts[:, :0:-1], shuffled), labelled(counts, model.labels))
        )
        assert found["host"].equals(straight["host"])
        np.testing.assert_allclose(found["log_p"], straight["log_p"])


def with_strangers(model):
    counts = np.pad(drawn(model), [(0, 0), (0, 2), (0, 1)])
    counts[2, 7, 0], counts[3, 8, 5], counts[1, 1, 1] = 50, 1, counts[1, 1, 1] + 60
    return labelled(counts, [model.labels[0], [*model.labels[1], "loud", "quiet"], [*model.labels[2], 99]])


def test_unseen_labels_are_reported_and_ranked_by_their_counts():
    model = random_model()
    with pytest.warns(UserWarning) as caught:
        found = anomalies(with_strangers(model), model, top=None)
        hosts = anomalies(with_strangers(model), model, by="host")
    assert "'host' has 2 labels that the model has never seen, with 51 events: loud (50), quiet (1)." in str(caught[0])
    assert found.select("host", "unseen").rows()[:3] == [("loud", "host"), ("h1", None), ("quiet", "host, port")]
    assert found["observed"].sum() == with_strangers(model).values.sum()
    assert dict(hosts.filter("unseen").select("host", "expected").rows()) == pytest.approx(
        {"loud": 1, "quiet": 1}, 1e-3
    )


def test_without_the_floor_what_is_impossible_comes_first_by_its_count():
    model = random_model()
    with pytest.warns(UserWarning) as caught:
        for fold_in in None, "time":
            found = anomalies(with_strangers(model), model, top=2, floor=False, fold_in=fold_in)
            assert found.select("observed", "expected", "log_p").rows() == [(50, 0, -np.inf), (1, 0, -np.inf)]
    assert "expects nothing at all in 2 cells" in str(caught[-1])


def test_the_floor_is_one_event_among_all():
    model = CPModel([600, 400], [[[1, 0], [0, 1]], [[1, 0], [0, 1]]])
    found = anomalies([[600, 5], [0, 400]], model, floor=True, top=1)
    assert found["expected"][0] == pytest.approx(600 * 1e-3 + 400 * 1e-3)


EVENTS = {
    "ts": [f"2024-03-04 0{hour}:30" for hour in (1, 1, 1, 2, 2, 2)],
    "port": ["80", "80", "web", "80", "443", "443"],
    "size": [1, 1, 1, 1, 1, 0],
}


def fitted(modes):
    return gpucp.decompose(gpucp.from_events(EVENTS, modes, where="size > 0"), 1, seed=0, device="numpy").model


def test_a_table_is_read_by_the_recipe(tmp_path):
    model = fitted(["ts:hour", "port"])
    own = anomalies(EVENTS, model)
    assert own.equals(anomalies(gpucp.from_events(EVENTS, like=model), model)) and own["observed"].sum() == 5
    assert anomalies(EVENTS, model, where="true")["observed"].sum() == 6
    (path := tmp_path / "next.txt").write_text("ts#port#size\n" + "2024-03-05 07:00#23#1\n" * 9 + "2024-03-05#80#1\n")
    with pytest.warns(UserWarning, match=r"'port' has 1 label .*: 23 \(9\)"):
        found = anomalies(path, model, separator="#")
    assert found.select("ts:hour", "port", "unseen").rows() == [
        (dt.datetime(2024, 3, 5, 7), "23", "port"),
        (dt.datetime(2024, 3, 5, 0), "80", None),
    ]


def test_rows_that_were_lost_are_told_of():
    model = fitted(["ts:hourofday", "port"])
    new = {"ts": ["2024-03-09 01:00"] * 3, "port": ["80", "23", None], "size": [1, 1, 1]}
    with warnings.catch_warnings(action="ignore"):
        narrowed = gpucp.from_events(new, like=model)
    with pytest.warns(UserWarning, match="like= left 1 row out"):
        anomalies(narrowed, model)
    with pytest.warns(UserWarning) as caught:
        anomalies(new, model)
    assert "1 with no value in 'port'" in str(caught[-1])


def test_new_events_on_the_same_axes_get_the_floor():
    model = fitted(["ts:hourofday", "port"])
    night = gpucp.from_events({"ts": ["2024-03-09 23:00"], "port": ["80"], "size": [1]}, like=model)
    assert model.predict(night.indices)[0] == 0 and math.isfinite(anomalies(night, model)["log_p"][0])


@pytest.mark.parametrize(
    ("shape", "labels", "names", "message"),
    [
        ((6, 7), None, None, r"3 modes \('time', 'host', 'port'\), but the tensor has 2"),
        ((6, 8, 5), None, None, r"mode 1 \('host'\): its length is 7 in the model and 8"),
        ((6, 7, 5), None, ["time", "port", "host"], r"mode 1 \('host'\): it is mode 2 of the tensor"),
        (
            (6, 7, 5),
            [hours(9, 6), None, None],
            ["minute", "host", "port"],
            r"mode 0 \('time'\): the tensor has 'minute'",
        ),
        ((6, 7, 5), [None, None, list("abcde")], NAMES, r"mode 2 \('port'\): they share no label"),
    ],
)
def test_a_mismatch_names_the_mode(shape, labels, names, message):
    X = SparseTensor([[0] * len(shape)], [1], shape, labels=labels, mode_names=names)
    for call in anomalies, lambda X, model: gpucp.backtrack(X, model, 0):
        with pytest.raises(InputError, match=message):
            call(X, random_model())


def test_a_model_without_labels_takes_the_tensors_and_dead_components_change_nothing():
    model = random_model()
    X = labelled(drawn(model), model.labels)
    factors = [np.column_stack([f, f[:, 0], f[:, 0] * (mode != 1)]) for mode, f in enumerate(model.factors)]
    padded = CPModel([*model.weights, 0, 5], factors)
    for fold_in in None, 0:
        assert anomalies(X, padded, fold_in=fold_in).equals(anomalies(X, model, fold_in=fold_in))


@pytest.mark.parametrize(
    ("labels", "dtype", "shown"),
    [
        ([None, 1], pl.Int64, [None, 1]),
        ([1, 0.5], pl.Float64, [1, 0.5]),
        ([dt.date(2024, 1, 1), None], pl.Date, [dt.date(2024, 1, 1), None]),
        ([(1, "a"), "\ud800"], pl.String, ["(1, a)", "\\ud800"]),
        ([2**70, 1], pl.String, [str(2**70), "1"]),
        (range(1, 3), pl.Int64, [1, 2]),
    ],
)
def test_any_labels_and_names_fit_in_the_frame(labels, dtype, shown):
    model = CPModel([1], [np.ones((2, 1)), [[1]], [[1]]], labels=[labels, None, None], mode_names=["*", "log_p", "*"])
    found = anomalies([[[3]], [[2]]], model)
    assert found.columns[:3] == ["*", "log_p (2)", "* (2)"] and found.dtypes[0] == dtype
    assert found.to_series().to_list() == shown


def test_a_tensor_without_events_has_no_anomalies():
    model = random_model(events=10)
    for fold_in in None, 0:
        assert anomalies(np.zeros(model.shape), model, fold_in=fold_in).is_empty()
    assert anomalies(np.zeros(model.shape), model, by=2)["log_p"].to_list() == [0] * 5


def test_nothing_is_dense():
    length, rng = 20_000, np.random.default_rng(0)
    model = CPModel([100, 100], [np.full((length, 2), 1 / length)] * 5)
    X = SparseTensor(rng.integers(length, size=(200, 5)), np.ones(200), model.shape)
    anomalies(X, model, fold_in=0)  # Loads the kernels.
    tracemalloc.start()
    found = [anomalies(X, model, fold_in=0), anomalies(X, model, by=1), gpucp.backtrack(X, model, 0)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6 and [frame.height for frame in found] == [100, 100, 200]


ONES = [np.ones((2, 1))] * 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": CPModel([1], ONES, loss="gamma")}, "has the loss 'gamma'. Fit one with loss='poisson'"),
        ({"model": CPModel([1], ONES, loss="bernoulli-odds")}, "has the loss 'bernoulli-odds'"),
        ({"model": CPModel([1], [ONES[0], -ONES[0]])}, r"negative entry in mode 1 \('mode1'\)"),
        ({"model": CPModel([0], ONES)}, "Every component of the model has the weight 0"),
        ({"model": "model.npz"}, "must be a CPModel, not str"),
        ({"X": [[1, 0.5], [0, 0]]}, r"need counts, but the value at \(0, 1\) is 0.5"),
        ({"X": [[1, 0], [-2, 0]]}, r"the value at \(1, 0\) is -2"),
        ({"X": EVENTS}, "no recipe"),
        ({"X": "events.csv"}, "no recipe"),
        ({"top": 0}, "top must be"),
        ({"level": 0}, "level must be"),
        ({"level": 1}, "level must be"),
        ({"floor": 0.1}, "floor must be"),
        ({"by": "host"}, r"by must be one mode's name \('mode0', 'mode1'\)"),
        ({"fold_in": True}, "fold_in must be"),
        ({"where": "a > 1"}, "where is an option for tables"),
        ({"tpo": 3}, "no option 'tpo'"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        anomalies(**{"X": np.ones((2, 2)), "model": CPModel([1], ONES)} | changes)
