import datetime as dt
from pathlib import Path

import pytest

import gpucp
from tests.io.events.tables import build, by_label, refused

openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("python_calamine")

HEADER = ["Date", "Time", "code", "n"]
ROWS = [
    [dt.datetime(2024, 3, 1), dt.time(23, 15), "007", 0.1],
    [],
    HEADER,
    [dt.date(2024, 3, 2), dt.time(0, 40), 80, 2],
    ["2024-03-02", "00:50", 80.0, True],
]
EXPECTED = {(dt.datetime(2024, 3, 1, 23), "007"): 0.1, (dt.datetime(2024, 3, 2), "80"): 3}


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append([None, *row] if row else [])
        book.save(path := tmp_path / "book.xlsx")
        return path

    return save


def test_the_sheet_and_the_header_are_found_and_cells_keep_their_values(workbook):
    path = workbook(notes=[["About the code"]], sales=[[], ["Sales"], [], HEADER, *ROWS])
    X = build(path, ["Date,Time:hour", "code"], value="n")
    assert by_label(X) == EXPECTED
    model = gpucp.decompose(X, 1, max_iter=2, seed=0, device="numpy").model
    assert gpucp.backtrack(path, model, 0)["line", "code"].rows() == [(5, "007"), (8, "80"), (9, "80")]
    with refused("sheet 'sales', row 5: '23:15:00' in column 'Time' is not a number"):
        build(path, ["Time:log10", "code"])


@pytest.mark.parametrize("name", ["sales.xls", "sales.ods"])
def test_other_formats_of_workbook(name):
    assert (
        by_label(build(Path(__file__).parents[2] / "files" / name, ["Date,Time:hour", "code"], value="n")) == EXPECTED
    )


def test_of_several_sheets_with_the_columns_one_must_be_named(workbook):
    path = workbook(March=[HEADER, *ROWS], April=[HEADER, ROWS[0]])
    with refused("'March', 'April' all have those columns", "--sheet March"):
        build(path, ["Date", "code"])
    X = build(path, ["Date", "code"], sheet="April")
    assert X.values.sum() == build(path, like=X).values.sum() == 1
    with refused("no sheet 'May'"):
        build(path, ["Date", "code"], sheet="May")
