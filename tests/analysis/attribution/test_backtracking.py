import csv
import datetime as dt
import gzip
import json
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpucp
from gpucp import CPModel, InputError, backtrack
from tests.analysis.examples import NAMES, cells_of, dense, drawn, hours, labelled, random_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def term(model, component):
    return model.weights[component] * np.einsum("i,j,k->ijk", *(factor[:, component] for factor in model.factors))


@given(st.integers(0, 10**6), st.integers(0, 2), st.floats(0, 0.99))
def test_cells_and_shares_are_those_of_the_dense_formula(seed, component, min_share):
    model = random_model(seed)
    counts, shares = drawn(model, seed), term(model, component) / dense(model)
    found = backtrack(labelled(counts, model.labels), model, component, min_share=min_share)
    cells = cells_of(found, model.labels)
    assert found.columns == [*NAMES, "observed", "expected", "share", "explained"]
    np.testing.assert_array_equal(found["observed"], counts[cells])
    np.testing.assert_allclose(found["expected"], dense(model)[cells])
    np.testing.assert_allclose(found["share"], shares[cells])
    np.testing.assert_allclose(found["explained"], -np.sort(-(counts * shares)[(shares >= min_share) & (counts > 0)]))


def test_at_a_poisson_optimum_a_component_explains_its_weight():
    counts = drawn(random_model())
    model = gpucp.decompose(counts, 2, seed=0, method="pdnr", tol=1e-12).model
    explained = [backtrack(counts, model, component, min_share=0)["explained"].sum() for component in (0, 1)]
    np.testing.assert_allclose(explained, model.weights, rtol=1e-4)


def test_terms_of_either_sign_share_by_size():
    model = CPModel([3, -1], [[[1, 1]], [[1, 1], [0, 0]]], loss="gaussian")
    assert backtrack([[-2.5, 1]], model, 1, min_share=0).rows() == [(0, 0, -2.5, 2, 0.25, -0.625)]


def test_a_dead_component_explains_nothing():
    with pytest.warns(UserWarning, match="Component 1 is unused"):
        assert backtrack([[1, 2]], CPModel([3, 0], [[[1, 1]], [[1, 1], [1, 1]]]), 1, min_share=0).is_empty()


def test_cells_with_unseen_labels_are_told_of():
    model = random_model()
    X = labelled(np.ones(model.shape), [hours(5, 6), *model.labels[1:]])
    with pytest.warns(UserWarning, match="175 cells whose label in 'time' the model has never seen"):
        assert backtrack(X, model, 0, min_share=0)["time"].unique().to_list() == hours(5, 1)


@pytest.mark.parametrize(
    ("component", "min_share", "message"),
    [(3, 0.5, "numbered from 0 to 2"), (-1, 0.5, "component must"), (0, 50, "between 0 and 1"), (0, -1, "min_share")],
)
def test_bad_input_is_refused(component, min_share, message):
    with pytest.raises(InputError, match=message):
        backtrack(np.ones((6, 7, 5)), random_model(), component, min_share=min_share)


def events(count, seed=0):
    rng = np.random.default_rng(seed)
    minutes, hosts, ports = (rng.integers(size, size=count).tolist() for size in (360, 7, 5))
    return [
        {
            "id": str(number),
            "ts": str(dt.datetime(2024, 3, 4) + dt.timedelta(minutes=minutes[number])),
            "host": None if number % 17 == 3 else f"h{hosts[number]}",
            "port": str(20 + ports[number]),
            "size": str(number % 5),
            "note": f'a "b",\nc {number}' if number % 7 == 0 else None,
        }
        for number in range(count)
    ]


def with_recipe(source, modes=("ts:hour", "host", "port"), **options):
    """Random factors on the table's axes, as a fit of no iterations leaves them."""
    with warnings.catch_warnings(action="ignore"):  # Some rows have no host.
        X = gpucp.from_events(source, modes, where="size > 0", **options)
    return gpucp.decompose(X, 3, seed=0, max_iter=0, device="numpy").model


def by_hand(rows, model, component):
    shares = term(model, component) / np.maximum(dense(model), 1e-300)
    kept = (row for row in rows if row["host"] and row["size"] != "0")
    found = ((row, shares[int(row["ts"][11:13]), int(row["host"][1]), int(row["port"]) - 20]) for row in kept)
    return [(row, share) for row, share in found if share >= 0.5]


def as_csv(rows, path):
    with gzip.open(path, "wt", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    return path


def as_json(rows, path):
    path.write_text("".join(json.dumps({k: v for k, v in row.items() if v}) + "\n" for row in rows))
    return path


def as_zeek(rows, path):
    lines = ["\t".join((value or "-").replace("\n", "\\x0a") for value in row.values()) for row in rows]
    path.write_text("\n".join(["#separator \\x09", "\t".join(["#fields", *rows[0]]), *lines, "#close\tnow\n"]))
    return path


def as_parquet(rows, path):
    pl.DataFrame(rows).write_parquet(path)
    return path


FORMS = {
    "csv": as_csv,
    "json": as_json,
    "zeek": as_zeek,
    "parquet": as_parquet,
    "polars": lambda rows, _: pl.DataFrame(rows),
    "lazy": lambda rows, _: pl.LazyFrame(rows),
    "pandas": lambda rows, _: pd.DataFrame(rows).set_index("id"),
}


@pytest.mark.parametrize("form", FORMS)
def test_whole_rows_come_back_from_every_kind_of_source(form, tmp_path, monkeypatch):
    monkeypatch.setattr("gpucp.io.events.frames.BATCH_ROWS", 700)
    rows = events(3000)
    model = with_recipe(source := FORMS[form](rows, tmp_path / "events"))
    found, wanted = backtrack(source, model, 1), by_hand(rows, model, 1)
    assert found.columns[:3] == ["source", "line", "share"] and len(wanted) > 100
    assert found.drop("source", "line", "share").to_dicts() == [row for row, _ in wanted]
    np.testing.assert_allclose(found["share"], [share for _, share in wanted])
    numbers = np.array([int(row["id"]) for row, _ in wanted])
    lines = {"csv": numbers + 2 + (numbers + 6) // 7, "zeek": numbers + 3}.get(form, numbers + 1)
    np.testing.assert_array_equal(found["line"], lines)


def test_sources_may_differ_in_their_columns(tmp_path):
    rows = events(400)
    (tmp_path / "a.csv").write_text("Flows\n\nts,host,port,size,line,,line\n2024-03-04 01:00,h1,21,1,x,y,z\n")
    typed = pl.DataFrame(rows).with_columns(pl.col("port").cast(int), tags=[1, 2])
    found = backtrack([tmp_path / "a.csv", typed], with_recipe(pl.DataFrame(rows)), 0, min_share=0)
    assert found.columns[3:] == ["ts", "host", "port", "size", "line (2)", "column 6", "line (3)", "id", "note", "tags"]
    assert found.select("source", "line", "port", "line (3)").row(0) == (str(tmp_path / "a.csv"), 4, "21", "z")
    assert found.select("source", "line", "port", "tags").row(1) == ("table 2", 2, rows[1]["port"], [1, 2])


@pytest.mark.parametrize("modes", [["ts:hourofday", "host+port"], ["ts", "note", "size:log2"]])
def test_rows_add_up_to_what_the_cells_explain(modes):
    table = pl.DataFrame(events(500))
    model = with_recipe(table, modes, missing="label")
    rows, cells = (backtrack(X, model, 2) for X in (table, gpucp.from_events(table, like=model)))
    assert rows.height == cells["observed"].sum() > 0
    assert rows["share"].sum() == pytest.approx(cells["explained"].sum())


def test_a_late_row_that_settles_the_order_of_dates_doubles_nothing(tmp_path):
    model = with_recipe({"ts": ["2024-03-04", "2024-03-13"], "host": ["a", "a"], "size": [1, 1]}, ["ts:day", "host"])
    for name, date in ("a.csv", "04/03/2024"), ("b.csv", "03/04/2024"), ("c.csv", "03/13/2024"):
        (tmp_path / name).write_text(f"ts,host,size\n{date},a,1\n")
    with pytest.warns(UserWarning, match="1 row whose label in 'ts:day'"):
        assert backtrack(tmp_path / "*.csv", model, 0, min_share=0)["ts"].to_list() == ["03/04/2024", "03/13/2024"]
    with pytest.raises(InputError, match="ambiguous"):
        backtrack(tmp_path / "b.csv", model, 0)


def test_no_rows_give_an_empty_frame():
    table = pl.DataFrame(events(200))
    assert backtrack(table, with_recipe(table), 0, where="size > 9").columns == ["source", "line", "share"]


@pytest.mark.slow
def test_the_table_is_streamed(tmp_path):
    table = pl.DataFrame(events(2000))
    model, peaks = with_recipe(table), []
    for copies in 500, 2000:
        pl.concat([table] * copies).write_csv(tmp_path / "long.csv")
        tracemalloc.start()
        backtrack(tmp_path / "long.csv", model, 0, min_share=0.999)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
