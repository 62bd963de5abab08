"""Lists of entries as CSV, and without values."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpucp import InputError, as_tensor, decompose, read_tensor
from tests.io.helpers import entries

COMMAS = "1,1,1,2.5\n2,3,1,1\n3,2,2,4\n"
ENTRIES = (3, 3, 2), [[0, 0, 0], [1, 2, 0], [2, 1, 1]], [2.5, 1, 4]
QUADRUPLES = "1 12 40 37\n2 15 33 40\n1 40 12 25\n2 33 15 12\n"


def text(rows, **options):
    np.savetxt(file := io.StringIO(), rows, **({"fmt": "%d"} | options))
    return file.getvalue()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        COMMAS,
        COMMAS.replace(",", ", "),
        COMMAS.replace(",", "|"),
        COMMAS.replace(",", ";"),
        "sep=;\n" + COMMAS.replace(",", ";").replace(".", ","),
        ",,,\n" + COMMAS.replace("\n", ",,\r\n,,,\r\n"),
        "".join('"' + line.replace(",", '","') + '"\n' for line in COMMAS.split()),
        COMMAS.replace(",", "\t").replace(".", ","),
        "".join('"' + line.replace(",", '"\t"') + '"\n' for line in COMMAS.split()),
        "# Cells with #N/A were left out.\n" + COMMAS,
        "3,,,\n3,3,2,\n" + COMMAS,
        "i,j,k,value\n" + COMMAS,
        "i j k value\n" + COMMAS.replace(",", " "),
        ('"i","j","k","Count"\n' + COMMAS).encode("utf-8-sig"),
        text(np.loadtxt(io.StringIO(COMMAS), delimiter=","), fmt="%.18e", delimiter=",", header="i,j,k,x"),
    ],
)
def test_spellings_of_one_csv(read, content):
    assert entries(read(content)) == ENTRIES


def test_a_row_of_names_gives_the_modes_theirs(read):
    assert read("user,item,day,n\n" + COMMAS).mode_names == ("user", "item", "day")
    assert read("user,item,day,litres\n" + COMMAS, shape=(3, 3, 2)).mode_names == ("user", "item", "day")
    assert entries(read("a,b\n1,2\n", shape=(2, 2))) == ((2, 2), [[0, 1]], [1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (COMMAS + "1,,1,2\n", "line 4: index '' in mode 1"),
        (COMMAS + "1,1,1,\n", "line 4: 3 fields"),
        (COMMAS + "1,1,1,2,5\n", "line 4: 5 fields"),
        (COMMAS + "1,1,1,1 000\n", "line 4: the value '1 000'"),
        (COMMAS + '1,1,1,"1,000"\n', "line 4: 5 fields"),
        ("1;1;1.000\n2;2;2,5\n", "line 2: .* the decimal mark is unclear"),
        (",i,j,value\n0,1,1,5\n1,2,2,5\n", "line 1: the first column has no name"),
        ("i,j,value\n1,1,1,5\n2,2,2,5\n", "line 1: this is neither an entry nor a name for each field"),
        ("src,dst,port\n1,2,80\n", "line 1: 'port' may be a value or an index.*gpucp build"),
        ("count,i,j\n1,2,3\n", "line 1: the values must come last"),
        ("1\t1\t1,000\n", "line 1: the value '1,000' is not a number"),
        ("3,3,2,#N/A\n" + COMMAS, "line 1: '#N/A' stands where a number should be"),
        ("1 1 2\n1 2 -1.#IND00\n", "line 2: '#IND' stands where"),
        ("1 2\n3 4\n", "line 1: .*pairs without values need shape"),
    ],
)
def test_what_could_be_misread_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_an_empty_column_of_values_is_pointed_out(read):
    with pytest.warns(UserWarning, match="line 1: the last column is empty"):
        read("1,1,2,\n2,3,1,\n")


def test_the_column_numbers_of_pandas_are_pointed_out(read):
    with pytest.warns(UserWarning, match="line 1: .* numbers that pandas"):
        read("0,1,2,3\n" + COMMAS, index_base=0)


@settings(max_examples=25, deadline=None)
@given(
    st.integers(2, 4).flatmap(lambda order: st.lists(st.tuples(*[st.integers(1, 4)] * order), min_size=1, unique=True)),
    st.sampled_from(" \t,;"),
)
def test_a_length_for_every_field_means_that_there_are_no_values(tmp_path, cells, separator):
    (path := tmp_path / "t.tns").write_text(text(cells, delimiter=separator))
    shape = (4,) * len(cells[0])
    assert entries(read_tensor(path, shape=shape)) == (shape, (np.array(sorted(cells)) - 1).tolist(), [1] * len(cells))


def test_a_header_can_show_that_there_are_no_values(read):
    assert entries(read("4\n2 40 40 40\n" + QUADRUPLES)) == entries(read(QUADRUPLES, shape=(2, 40, 40, 40)))
    assert read("2 2\n3 4\n1 2 5\n2 1 6\n", shape=(3, 4)).values.tolist() == [5, 6]


def cells(shape, count, skew=1):
    drawn = np.random.default_rng(0).random((count, len(shape))) ** skew
    return np.unique((drawn * shape).astype(int) + 1, axis=0)


def with_values(rows, draw):
    return np.column_stack([rows, draw(np.random.default_rng(1), len(rows))])


@pytest.mark.parametrize(
    ("rows", "suspect"),
    [
        pytest.param(np.loadtxt(io.StringIO(QUADRUPLES)), True, id="tiny"),
        pytest.param(cells((5000, 200, 5000), 3000, skew=3), True, id="head, relation, tail"),
        pytest.param(cells((100, 100, 11), 3000), True, id="head, tail, relation"),
        pytest.param(cells((7000, 230, 7000, 365), 3000), True, id="with a day"),
        pytest.param(with_values(cells((50, 50, 50), 3000), lambda g, n: g.zipf(2, n)), False, id="counts"),
        pytest.param(with_values(cells((900, 800), 3000), lambda g, n: g.integers(1, 6, n)), False, id="stars"),
        pytest.param(with_values(cells((20, 30, 40), 9000), lambda g, n: g.poisson(20, n)), False, id="dense"),
        pytest.param(with_values(np.tile(cells((9, 9), 50), (5, 1)), lambda g, n: g.zipf(2, n)), False, id="unsummed"),
    ],
)
def test_values_that_look_like_indices_get_a_warning_unless_the_shape_is_given(tmp_path, rows, suspect):
    (path := tmp_path / "t.tns").write_text(text(rows))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read_tensor(path, shape=read_tensor(path).shape)
    assert ["looks like one more index" in str(each.message) for each in caught] == [True] * suspect


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_table_that_is_fitted_as_a_matrix_points_to_from_events(frame):
    with pytest.warns(UserWarning, match="3 x 2 matrix.*from_events") as caught:
        assert decompose(frame({"user": [0, 1, 2], "n": [1, 2, 5]}), 1, device="numpy").model.shape == (3, 2)
    assert [each.filename for each in caught] == [__file__]
    with pytest.raises(InputError, match="from_events"):
        as_tensor(frame({"user": ["ann", "bob"], "n": [1, 2]}))


@pytest.mark.filterwarnings("error")
def test_a_frame_that_is_plainly_a_matrix_gets_no_warning():
    for frame in pd.crosstab([1, 2, 2], [5, 5, 6]), pd.DataFrame({"a": [1, 1], "b": [0, 1]}, index=["x", "y"]):
        assert as_tensor(frame).indices.tolist() == [[0, 0], [1, 0], [1, 1]]


@pytest.mark.filterwarnings("error")
def test_counts_that_happen_to_end_where_a_mode_does_get_no_warning(tmp_path):
    random = np.random.default_rng(0)
    cells = np.unique(random.integers(1, 41, (500, 3)), axis=0)
    counts = np.append(random.geometric(0.15, len(cells) - 1).clip(max=40), 40)
    np.savetxt(path := tmp_path / "t.tns", np.column_stack([cells, counts]), fmt="%d")
    assert read_tensor(path).values.sum() == counts.sum()
