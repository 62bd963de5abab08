import csv
import datetime as dt

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpucp import CPModel, InputError
from gpucp.io import spreadsheet
from tests import dense


def rows(path, delimiter=","):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, delimiter=delimiter))


def test_the_table_holds_every_label_and_every_bit(tmp_path, monkeypatch):
    monkeypatch.setattr(spreadsheet, "_ROWS_PER_WRITE", 3)
    labels = [["007", 'Zoë, "Z"\nx', "a-b"], [-5, None, dt.datetime(2021, 3, 4, 5, 6), (-1.5, dt.date(2021, 3, 4))]]
    model = CPModel([3, -1 / 3], dense.random_factors((3, 4), 2), labels=labels, mode_names=["who", "when"])
    model.to_csv(path := tmp_path / "m.csv")
    frame = pl.read_csv(path, schema_overrides={"label": pl.String})
    assert frame.columns == ["mode", "index", "label", "component0", "component1"]
    assert frame["mode"].to_list() == ["weight", *["who"] * 3, *["when"] * 4]
    assert frame["index"].to_list() == [None, 0, 1, 2, 0, 1, 2, 3]
    assert frame["label"].to_list() == [None, *labels[0], "-5", None, "2021-03-04 05:06:00", "(-1.5, 2021-03-04)"]
    np.testing.assert_array_equal(frame[:, 3:].to_numpy(), np.vstack([model.weights, *model.factors]))


def test_formulas_get_an_apostrophe(tmp_path):
    labels = ["=1+1", "+1", "-1+1", "@SUM(A1)", "\tx", "\rx", " =1", "\u2003=1", "＝1", "'quoted"]
    model = CPModel([1], [np.ones((len(labels), 1)), [[1]]], labels=[labels, None], mode_names=["=A1", "b"])
    model.to_csv(path := tmp_path / "m.csv")
    assert [(row[0], row[2]) for row in rows(path)[2:-1]] == [("'=A1", "'" + label) for label in labels]


@settings(max_examples=100)
@given(st.text("=+-@;,\t\r\n\"' a\0", max_size=6))
def test_no_cell_is_a_formula_whatever_parts_the_cells(tmp_path, label):
    model = CPModel([1], [[[1]], [[1]]], labels=[[label], [(label, 1)]], mode_names=[label, "b"])
    model.to_csv(path := tmp_path / "m.csv")
    cells = [cell for delimiter in ",;\t" for row in rows(path, delimiter) for cell in row]
    assert not [cell for cell in cells if cell.lstrip(" \0").startswith(tuple("=+-@"))]


def test_a_spoilt_model_replaces_no_file(tmp_path):
    model = dense.random_model((2, 2), 1)
    model.factors[0][0] = np.nan
    for write, path in (model.to_csv, tmp_path / "m.csv"), (model.to_ktensor, tmp_path / "m.ktensor"):
        path.write_text("old")
        with pytest.raises(InputError, match="nan"):
            write(path)
        assert path.read_text() == "old"
