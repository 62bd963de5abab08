import datetime as dt
import json
import os
import re
import tracemalloc

import numpy as np
import pytest
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import gpucp
from gpucp.losses import COMPILED
from tests import dense
from tests.report.examples import (
    AWKWARD,
    along,
    awkward,
    bars,
    facts,
    flows,
    heights,
    panel,
    report,
    text,
    ticks,
)


def test_components_keep_their_numbers_and_come_heaviest_first(tmp_path):
    page = report(tmp_path, flows())
    assert [text(card[0]).partition(" concentration")[0] for card in page.iter("article")] == [
        "Component 1 600 events (60%)",
        "Component 0 300 events (30%)",
        "Component 3 100 events (10%)",
        "Component 2 unused (weight 0)",
    ]
    assert bars(panel(page, 1, 3)) == [("8080", "62%"), ("443", "25%"), ("123", "12%")]
    assert text(panel(page, 1, 2)).endswith("22 others: 73%") and facts(page)["Components"] == "4, of which 1 unused"
    assert [text(row[2]) for row in page.find(".//tbody")][1:3] == ["ts:day 2021-03-15 port 443", "src Host-23 port 23"]


def test_bars_say_what_describe_says(tmp_path):
    rng = np.random.default_rng(0)
    labels = [[f"{name}{row}" for row in range(40)] for name in "ab"]
    model = gpucp.CPModel(rng.random(3) * 50, rng.random((2, 40, 3)) ** 9, loss="poisson", labels=labels)
    page = report(tmp_path, model)
    for component, paragraph in enumerate(model.describe(top=8).split("\n\n")):
        for mode, line in enumerate(paragraph.splitlines()[1:]):
            assert bars(panel(page, component, mode)) == re.findall(r"(\w+) \((.*?)\)", line)


def test_concentration_and_burstiness_are_what_entropy_leaves(tmp_path):
    model = flows()
    focus = [1 - scipy.stats.entropy(factor) / np.log(len(factor)) for factor in model.factors]
    for card in [*report(tmp_path, model).iter("article")][:3]:
        own = [mode[int(card.get("data-number"))] for mode in focus]
        assert float(card.get("data-concentration")) == pytest.approx((own[2] + own[3]) / 2, abs=1e-8)
        assert float(card.get("data-burstiness")) == pytest.approx(own[0], abs=1e-8)


def test_the_overview_of_a_saved_fit_to_events(tmp_path):
    rng = np.random.default_rng(0)
    rows = [f"2021-03-{day + 1:02},{'abcd'[(day + rng.integers(2)) % 4]}" for day in rng.integers(9, size=400)]
    (tmp_path / "log.csv").write_text("\n".join(["ts,user", *rows]))
    X = gpucp.from_events(tmp_path / "log.csv", ["ts:day", "user"], where="user != 'd'")
    result = gpucp.decompose(X, 2, seed=0, max_iter=5, tol=0, device="numpy")
    result.model.save(tmp_path / "m.npz")
    page = report(tmp_path, gpucp.load_model(tmp_path / "m.npz"), X)
    found, used = facts(page), sum(not row.endswith("d") for row in rows)
    assert (found["Source"], found["Rows"], found["Events"]) == ("log.csv", f"{used} used of 400", str(used))
    assert (found["Method"], found["Stopped"]) == ("search", "not converged, reached max_iter")
    assert float(found["Objective"]) == pytest.approx(result.objective) and found["Run"].startswith("5 iterations")
    assert len(page.find(".//polyline").get("points").split()) == 6

    table = X.to_pydata().todense()
    fitted = (result.model.factors[0] * result.model.weights) @ result.model.factors[1].T
    own, null = (scipy.special.kl_div(table, m).sum() for m in (fitted, scipy.stats.contingency.expected_freq(table)))
    assert found["Fit"].startswith(f"explains {1 - own / null:.1%} ")
    days = page.find(".//*[@id='whole']").find(".//figure")
    assert heights(days) == pytest.approx(table.sum(axis=1) / table.sum(axis=1).max(), abs=1e-3)


def test_a_signed_fit(tmp_path):
    table = np.random.default_rng(0).normal(size=(12, 5))
    result = gpucp.decompose(table, 2, seed=0, device="numpy")
    page, column = report(tmp_path, result.model, table), result.model.factors[0][:, 1]
    assert facts(page)["Fit"].startswith(f"{result.fit:.4f}") and "events" not in text(page.find(".//main"))
    drawn = heights(panel(page, 1, 0)) + heights(panel(page, 1, 0), "below")
    assert drawn == pytest.approx(column / np.ptp(column), abs=1e-3) and column.min() < 0 < column.max()
    signed = panel(report(tmp_path, along(["up", "down"], [3, -4])), 0, 0)
    assert bars(signed) == [("down", "−0.8"), ("up", "0.6")] and signed.find(".//li").get("class") == "negative"


@pytest.mark.parametrize("loss", [None, "custom", *(loss.name for loss in COMPILED)])
def test_any_loss(tmp_path, loss):
    loss = {"beta": "beta:0.5", "huber": "huber:1", "negative-binomial": "negative-binomial:2"}.get(loss, loss)
    page = report(tmp_path, gpucp.CPModel([2], [[[1], [2]]] * 2, loss=loss), [[1, 0], [0, 3]])
    assert facts(page)["Loss"].startswith(loss or "not recorded") and len(page.findall(".//article//figure")) == 2


@pytest.mark.parametrize(
    ("table", "fit"),
    [
        ([[1, 1], [0, 2]], "none: the model rules out"),
        ([[1, -1], [0, 0]], "unknown. "),
        ([[1, 2], [0, 0]], "the tensor's modes are independent"),
        ([[0, 0], [0, 0]], ""),
    ],
)
def test_a_tensor_that_the_fit_cannot_be_told_for(tmp_path, table, fit):
    page = report(tmp_path, gpucp.CPModel([3], [[[1], [0]], [[1], [1]]], loss="poisson"), table)
    assert facts(page).get("Fit", "").startswith(fit) and page.find(".//article//svg") is not None


NUMBERS = st.sampled_from([0, 1, 0.5, 3, -1, 1e-320, 1e-200, 1e200, 1.7e308, -1.7e308])


@given(arrays(float, (6, 3), elements=NUMBERS), st.booleans(), st.sampled_from([None, "poisson", "gaussian"]))
def test_any_finite_numbers(tmp_path, numbers, signed, loss):
    numbers = numbers if signed else abs(numbers)
    model = gpucp.CPModel(numbers[0], [numbers[1:3], numbers[3:]], loss=loss, labels=[None, list("abc")])
    model.history = tuple(gpucp.model.cp.Record(step, 0, value) for step, value in enumerate([np.inf, *numbers[0]]))
    page = report(tmp_path, model)
    live = numbers[0].astype(bool) & numbers[1:3].any(axis=0) & numbers[3:].any(axis=0)
    assert [page.find(f".//*[@id='component-{r}']//svg") is not None for r in range(3)] == live.tolist()
    assert not re.search(r"\bnan\b", (tmp_path / "report.html").read_text("utf-8"))


def test_awkward_labels_stay_text(tmp_path):
    page = report(tmp_path, awkward())
    expected = [shown or label for label, shown in AWKWARD.items()]
    assert [label for label, _ in bars(panel(page, 0, 0))] == expected
    assert json.loads(page.find(".//script").text)["modes"][0]["labels"] == expected
    assert len(page.findall(".//script")) == 2 and page.find(".//img") is None
    assert (tmp_path / "report.html").read_text("utf-8").replace("\n", "").isprintable()


def test_blank_labels_and_towers_of_accents(tmp_path):
    found = bars(
        panel(report(tmp_path, along(["", None, "Vie\u0323\u0302t", "Z" + "\u0301" * 99], [4, 3, 2, 1])), 0, 0)
    )
    assert [label for label, _ in found] == ["(blank)", "(missing)", "Vie\u0323\u0302t", "Z" + "\u0301" * 4]


LABELS = st.one_of(st.text(), st.floats(), st.integers(), st.dates(), st.datetimes(), st.times(), st.none())
ALIKE = [st.lists(kind | st.none(), min_size=1) for kind in (st.floats(), st.integers(), st.dates(), st.datetimes())]


@given(st.one_of(*ALIKE, st.lists(LABELS, min_size=1)), st.sampled_from(["x", "hour", "x:log10", "x:bin=5"]))
def test_any_labels(tmp_path, labels, name):
    figure = panel(report(tmp_path, along(labels, np.ones(len(labels)), name)), 0, 0)
    assert bars(figure) or (heights(figure).any() and all(0 <= at <= 1 for at in ticks(figure).values()))


def test_a_model_without_labels_takes_the_tensors(tmp_path):
    bare = gpucp.CPModel([1], [[[1], [3]], [[1]]])
    assert "Peaks: 1 (75%) 0 (25%)" in text(panel(report(tmp_path, bare), 0, 0))
    X = gpucp.SparseTensor([[1, 0]], [1], labels=[["ann", "bob"], None], mode_names=["user", "other"])
    figure = panel(report(tmp_path, bare, X), 0, 0)
    assert bars(figure)[0] == ("bob", "75%") and text(figure).startswith("user") and bare.labels[0] == range(2)


@pytest.mark.parametrize(
    ("labels", "names", "message"),
    [
        (["ab", "abc"], ["src", "dst"], r"mode 1 \('dst'\): its length is 2 in the model and 3 in the tensor"),
        (["ab", "a\x1b"], ["src", "dst"], r"mode 1 \('dst'\): index 1 is 'b' in the model and '\\x1b' in the tensor"),
        (["ab", "ab"], ["dst", "src"], r"mode 0 \('src'\): it is mode 1 of the tensor"),
        (["ab", "ab", "a"], ["src", "dst", "port"], r"2 modes \('src', 'dst'\), .* has 3 \('src', 'dst', 'port'\)"),
    ],
)
def test_a_tensor_that_does_not_match(tmp_path, labels, names, message):
    model = gpucp.CPModel([1], [[[1], [1]]] * 2, labels=[list("ab")] * 2, mode_names=["src", "dst"])
    X = gpucp.SparseTensor([[0] * len(names)], [1], [*map(len, labels)], labels=map(list, labels), mode_names=names)
    with pytest.raises(gpucp.InputError, match=message):
        report(tmp_path, model, X)
    assert not any(tmp_path.iterdir())


def test_what_is_not_a_model(tmp_path):
    result, spoiled = gpucp.decompose(dense.planted_counts(), 1, max_iter=0, device="numpy"), flows()
    spoiled.factors[1][0, 0] = np.nan
    for model, message in (result, r"Pass its \.model"), ("m.npz", "load_model"), (spoiled, "Factor 1 holds nan"):
        with pytest.raises(gpucp.InputError, match=message):
            report(tmp_path, model)


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "report.html").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(gpucp.InputError, match="No space left"):
        report(tmp_path, flows())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_nothing_is_dense(tmp_path):
    shape = (3000,) * 6  # More cells than 64 bits can count.
    model = gpucp.CPModel([2], [np.full((length, 1), 1 / length) for length in shape], loss="poisson")
    X = gpucp.SparseTensor([[0] * 6, [5] * 6], [1, 1], shape)
    assert "Fit" in facts(report(tmp_path, model, X))
    tracemalloc.start()
    gpucp.write_report(model, tmp_path / "report.html", tensor=X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 / 4


@pytest.mark.slow
def test_rank_100_with_half_a_million_labels_is_under_10_mb(tmp_path):
    hours = [dt.datetime(2021, 1, 1) + dt.timedelta(hours=hour) for hour in range(2000)]
    labels = [[f"host-{row}" for row in range(500_000)], [f"{row:é>500}" for row in range(3000)], hours]
    rng = np.random.default_rng(0)
    model = gpucp.CPModel(np.ones(100), [rng.uniform(-1, 1, (len(own), 100)) for own in labels], labels=labels)
    page = report(tmp_path, model)
    assert (tmp_path / "report.html").stat().st_size < 10**7
    assert bars(panel(page, 99, 0))[0][0] == f"host-{abs(model.factors[0][:, 99]).argmax()}"
