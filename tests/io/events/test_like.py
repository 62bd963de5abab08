"""Recipes, and new events on old axes."""

import datetime as dt
from pathlib import Path

import polars as pl
import pytest

import gpucp
from tests.io.events.tables import build, by_label, refused

FILES = Path(__file__).parents[2] / "files"
OLD = """\
ts;user;port;lat;lon;bytes
13/04/2021 09:00;007;80;1,04;2,5;10
14/04/2021 10:00;ann;443;3,0;2,5;20
14/04/2021 10:00;bob;443;3,0;2,5;0
"""
NEW = """\
ts,user,port,lat,lon,bytes
04/05/2021 09:30,007,443,1.01,2.5,1.5
04/05/2021 09:30,7,443,1.01,2.5,2
04/05/2021 09:30,7,http,1.01,2.5,2
04/05/2021 09:30,ann,80,9,2.5,4
04/05/2021 09:30,ann,80,3,2.5,0
"""
MODES = ["ts:weekday", "user", "port", "lat:round=1+lon:round=1"]
# The fourth of May, because the old table had the day first.
NEW_ON_OLD_AXES = {("Tue", "007", 443, (1.0, 2.5)): 1.5}


@pytest.fixture
def old(saved):
    return build(saved(OLD, "old.csv"), MODES, value="bytes", reduce="max", where="bytes > 0")


def test_the_whole_recipe_is_reused_and_unseen_labels_are_reported(saved, old):
    with pytest.warns(UserWarning, match=r"3 with labels that like= has never seen: 'user' has 1 \(7\)"):
        X = gpucp.from_events(saved(NEW), like=old)
    assert (X.labels, X.mode_names, by_label(X)) == (old.labels, old.mode_names, NEW_ON_OLD_AXES)
    summary = gpucp.event_summary(X)
    assert summary["left_out"] == {"where": 1, "missing": {}, "unseen": 3}
    assert [mode["unseen"] for mode in summary["modes"]] == [[], [["7", 2]], [["http", 1]], [["(9.0, 2.5)", 1]]]


def test_the_recipe_travels_through_a_fit_and_files(saved, old, tmp_path):
    gpucp.write_tensor(old, tmp_path / "t.npz")
    result = gpucp.decompose(gpucp.read_tensor(tmp_path / "t.npz"), 1, max_iter=1, seed=0, device="numpy")
    result.model.save(tmp_path / "m.npz")
    for like in result, result.model, tmp_path / "m.npz", str(tmp_path / "t.npz"):
        assert by_label(build(saved(NEW), like=like)) == NEW_ON_OLD_AXES
        assert gpucp.event_summary(like) == gpucp.event_summary(old)


def test_a_stored_recipe_of_version_1_still_works(saved):
    assert by_label(build(saved(NEW), like=FILES / "events-recipe-v1.npz")) == NEW_ON_OLD_AXES
    assert "Read 3 rows from old.csv and used 2" in str(gpucp.event_summary(FILES / "events-recipe-v1.npz"))


def test_a_newer_or_damaged_recipe_is_refused(saved, old):
    old._recipe["modes"].pop()
    with refused("recipe in like= is damaged"):
        build(saved(NEW), like=old)
    old._recipe["version"] = 3
    with refused("version 3", "Upgrade gpucp"):
        build(saved(NEW), like=old)


def test_with_modes_only_the_bins_are_reused_and_columns_may_be_renamed(saved, old):
    X = build(saved(NEW.replace("ts,", "when,")), ["when", "user", "port", "lat+lon:round=1"], like=old)
    assert by_label(X) == {("Tue", "007", 443, (1, 2.5)): 1, ("Tue", "ann", 80, (3, 2.5)): 1}
    for modes in ["ts:day", *MODES[1:]], [MODES[0], "port", "user", MODES[3]], [*MODES[:3], "lat"]:
        with refused("must keep their order and their bins"):
            build(saved(NEW), modes, like=old)
    with refused("like= has 4 modes"):
        build(saved(NEW), MODES[:2], like=old)


def test_the_same_events_give_the_same_tensor_for_every_kind_of_label():
    table = {"ts": ["2021-01-01 10:00", "2021-01-03", None], "ip": ["::1", "1.2.3.4", None], "n": [0.5, 30, None]}
    table |= {"day": ["2021-01-01"] * 3, "flag": [True, False, None]}
    modes = ["ts:hour", "ts:month", "ts", "day", "ip", "ip:subnet=8", "n", "n:log10", "flag", "flag+day"]
    X = build(table, modes, missing="label")
    assert by_label(build(table, like=X)) == by_label(X) and X.nnz == 3


def test_times_beyond_the_axis_are_unseen_and_may_leave_nothing():
    old = build({"ts": ["2021-01-01", "2021-01-03"], "a": ["x", "x"]}, ["ts:day", "a"])
    X = build({"ts": ["2021-01-02", "9999-01-01"], "a": ["x", "x"]}, like=old)
    assert by_label(X) == {(dt.date(2021, 1, 2), "x"): 1}
    for days in ["2022-01-01"], [None]:
        empty = build({"ts": days, "a": ["x"]}, like=old)
        assert (empty.shape, empty.nnz) == ((3, 1), 0)


def test_a_tensor_without_a_recipe_lends_its_labels():
    like = gpucp.SparseTensor([[0, 0]], [1], (2, 2**40), labels=[["bob", "ann"], None])
    X = build({"who": ["ann", "eve"], "n": [5, 5]}, ["who", "n"], like=like)
    assert (X.shape, X.indices.tolist()) == (like.shape, [[1, 5]])
    with refused("has no recipe"):
        build({}, like=like)
    with refused("has no summary"):
        gpucp.event_summary(like)


def test_an_expression_must_be_passed_again(saved):
    old = build(saved(OLD), MODES, where=pl.col("bytes") > 0)
    with refused("Polars expression, which isn't stored", "where="):
        build(saved(OLD), like=old)
    assert build(saved(OLD), like=old, where="true").values.sum() == 2


def test_either_spelling_of_a_truth_value_meets_the_old_labels():
    letters, words = ({"a": ["x", "y"], "ok": spelled} for spelled in (["T", "F"], [True, False]))
    for old, new in (letters, words), (words, letters):
        X = build(old, ["a", "ok"])
        model = gpucp.decompose(X, 1, max_iter=2, seed=0, device="numpy").model
        assert by_label(build(new, like=X)) == by_label(X) and gpucp.backtrack(new, model, 0).height == 2
        assert gpucp.anomalies(new, model)["unseen"].null_count() == 2
