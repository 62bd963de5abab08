"""Missing cells on their way in and out: arrays, files and tables."""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import gpucp
from gpucp import InputError, SparseTensor, as_tensor, from_events, read_tensor, write_tensor
from gpucp.io.events import cells, frames

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

nan = np.nan
HOLED = np.array([[nan, 0, 3], [4.5, nan, 0]])
SUBS, VALS = np.array([[0, 0], [0, 1], [0, 2], [1, 0], [1, 2]]), np.array([nan, 0, 3, 4.5, 0])
RATINGS = "user,film,stars\nann,up,0\nann,jaws,\nbob,up,4\nbob,jaws,2\ncat,up,NA\n"


def assert_holds(X, array):
    filled = np.full(X.shape, nan)
    filled[tuple(X.indices.T)] = X.values
    np.testing.assert_equal((X.unlisted, filled), ("missing", np.array(array, float)))
    assert np.isfinite(X.values).all()


def written(save, *arguments, **keywords):
    save(file := io.BytesIO(), *arguments, **keywords)
    return file.getvalue()


@settings(max_examples=25, derandomize=True, deadline=None)
@given(arrays(float, array_shapes(min_dims=2, max_dims=4, max_side=3), elements=st.sampled_from([0, nan, -1, 2.5])))
def test_an_array_with_holes_survives_files_and_pickles(tmp_path_factory, array):
    array.flat[0] = nan
    write_tensor(array, path := tmp_path_factory.mktemp("holes") / "t.npz")
    masked = np.ma.array(np.nan_to_num(array, nan=np.inf), mask=np.isnan(array))
    for X in as_tensor(array), as_tensor(masked), read_tensor(path), pickle.loads(pickle.dumps(as_tensor(array))):
        assert_holds(X, array)


def test_an_array_without_holes_is_as_it_was():
    X = as_tensor(np.ma.array([[0, 1], [2, 0]], mask=False))
    assert (X.unlisted, X.nnz) == ("zero", 2)
    assert_holds(as_tensor(np.ma.masked_equal([[0, 7]], 7)), [[0, nan]])


def test_a_listed_nan_is_missing_only_where_unlisted_cells_are():
    assert_holds(SparseTensor([*SUBS, [0, 2]], [*VALS, nan], unlisted="missing"), HOLED)
    with pytest.raises(InputError, match=r"\(0, 0\) is NaN.*unlisted='missing'"):
        SparseTensor(SUBS, VALS)


@pytest.mark.parametrize(
    "content",
    [
        written(np.save, HOLED),
        written(np.savez, X=HOLED.astype(np.float32)),
        written(scipy.io.savemat, {"X": HOLED}),
        "tensor\n2\n2 3\nNaN\n4.5\n0\nnan\n3\n0\n",
        "matrix\n2\n2 3\nNA 0 3\n4.5 NaN 0\n",
        "%%MatrixMarket matrix array real general\n2 3\nnan\n4.5\n0\nnan\n3\n0\n",
        written(scipy.io.savemat, {"T": {"subs": SUBS + 1, "vals": VALS, "type": "incomplete"}}),
        written(np.savez, coords=SUBS.T, data=VALS, shape=(2, 3), fill_value=nan),
    ],
    ids=range(8),
)
def test_files_that_show_their_missing_cells(read, content):
    assert_holds(read(content), HOLED)
    assert_holds(read(content, unlisted="missing"), HOLED)


@pytest.mark.parametrize(
    "content",
    [
        "1 1 nan\n1 2 0\n1 3 3\n2 1 4.5\n2 3 0\n",
        "1,1,\n1,2,0\n1,3,3\n2,1,4.5\n2,2,NA\n2,3,0\n",
        "1\t1\t\n2\t2\t\n1\t2\t0\n1\t3\t3\n2\t1\t4.5\n2\t3\t0\n",
        'user;film;rating\r\n1;1;""\r\n1;2;0\r\n1;3;3\r\n2;1;4,5\r\n2;2;\r\n2;3;0\r\n',
        "sptensor\n2\n2 3\n5\n1 1 NaN\n1 2 0\n1 3 3\n2 1 4.5\n2 3 0\n",
        "%%MatrixMarket matrix coordinate real general\n2 3 5\n1 1 nan\n1 2 0\n1 3 3\n2 1 4.5\n2 3 0\n",
        written(np.savez, subs=SUBS, vals=VALS),
        written(scipy.io.savemat, {"subs": SUBS + 1, "vals": VALS}),
        written(scipy.sparse.save_npz, scipy.sparse.coo_array((VALS, SUBS.T)).tocsr()),
    ],
    ids=range(9),
)
def test_lists_of_entries_keep_zeros_and_leave_out_what_has_no_value(read, content):
    assert_holds(read(content, unlisted="missing"), HOLED)
    with pytest.raises(InputError):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("1 1 2\n1 2 NaN\n", {}, "line 2: .*--unlisted missing"),
        ("1 1 2\n1 2 inf\n", {"unlisted": "missing"}, "line 2: .*infinite"),
        ("1,1,2\n1,2,two\n", {"unlisted": "missing"}, "line 2: .*not a number"),
        ("1,1,2\n1,2,3\n2,2", {"unlisted": "missing"}, "line 3: .*cut off"),
        ("1,1,2\n1,2,3\n2,,\n", {"unlisted": "missing"}, "line 3: "),
        ("1,1,2\n1,2,3\nNaN,2,\n", {"unlisted": "missing"}, "line 3: index 'NaN'"),
        ("user,film,day\n1,1,2\n1,2,3\n", {"unlisted": "missing"}, "'day' may be a value or an index"),
        ("1 1 nan\n", {"unlisted": "missing"}, "all its values are missing"),
        ("1 1 1\n", {"unlisted": "nan"}, "'zero' or 'missing'"),
    ],
)
def test_faults(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_a_whole_dense_file_has_nothing_unlisted(read):
    with pytest.warns(UserWarning, match="lists every cell"):
        assert_holds(read(written(np.save, np.eye(2)), unlisted="missing"), np.eye(2))


def test_repeated_readings_are_summed_with_a_warning(read):
    text, table = "1 1 2\n1 1 0\n2 2 1\n1 1 3\n", {"a": [1, 1, 2, 1], "b": [1, 1, 2, 1], "x": [2, 0, 1, 3]}
    for make in (
        lambda **options: read(text, **options),
        lambda **options: from_events(table, ["a", "b"], value="x", **options),
        lambda **options: SparseTensor([[0, 0], [0, 0], [1, 1], [0, 0]], table["x"], **options),
    ):
        with pytest.warns(UserWarning, match="2 values are for a cell that has one already"):
            assert_holds(make(unlisted="missing"), [[5, nan], [nan, 1]])
        assert make().values.tolist() == [5, 1]
    assert_holds(from_events(table, ["a", "b"], value="x", reduce="max", unlisted="missing"), [[3, nan], [nan, 1]])
    assert_holds(from_events(table, ["a", "b"], unlisted="missing"), [[3, nan], [nan, 1]])


def test_only_these_tensors_need_version_3(tmp_path):
    sample = read_tensor(Path(__file__).parents[1] / "files" / "missing-v3.npz")
    assert_holds(sample, [[nan, 0], [2, 4], [nan, nan]])
    assert sample.labels == (("ann", "bob", "cat"), ("jaws", "up"))
    assert_holds(from_events(io.StringIO(RATINGS), like=sample), [[nan, 0], [2, 4], [nan, nan]])
    for X, version in (sample, 3), (np.eye(2), 1):
        write_tensor(X, tmp_path / "t.npz")
        assert np.load(tmp_path / "t.npz")["format_version"] == version


def test_the_caller_overrules_our_own_file_and_its_recipe(tmp_path):
    write_tensor(
        from_events(io.StringIO(RATINGS), ["user", "film"], value="stars", unlisted="missing"), tmp_path / "t.npz"
    )
    X = read_tensor(tmp_path / "t.npz", unlisted="zero")
    assert (X.unlisted, X.values.tolist()) == ("zero", [2, 4])
    model = gpucp.decompose(X, 1, method="mu", max_iter=1, device="numpy").model
    assert from_events({"user": ["bob"], "film": ["up"], "stars": [1]}, like=model).unlisted == "zero"


@pytest.mark.parametrize("name", ["t.tns", "t.sptensor"])
@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize("array", [HOLED, [[nan, nan, nan], [nan, 0, nan], [nan, nan, nan]]])
def test_text_keeps_listed_zeros_adds_none_and_warns(tmp_path, name, base, array):
    with pytest.warns(UserWarning, match=f"the {np.isnan(array).sum()} such cells will pass for zeros.*--unlisted"):
        write_tensor(array, tmp_path / name, index_base=base)
    assert_holds(read_tensor(tmp_path / name, index_base=base, shape=np.shape(array), unlisted="missing"), array)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("library", "method", "stored"),
    [
        ("pyttb", "to_pyttb", lambda T: T.vals),
        ("sparse", "to_pydata", lambda T: T.data),
        ("torch", "to_torch", lambda T: T.values()),
    ],
)
def test_other_libraries_get_the_listed_zeros_and_a_warning(library, method, stored):
    pytest.importorskip(library)
    with pytest.warns(UserWarning, match="the 2 such cells will pass for zeros"):
        converted = getattr(as_tensor(HOLED), method)()
    assert stored(converted).ravel().tolist() == [0, 3, 4.5, 0]


@pytest.mark.parametrize("reduce", ["mean", "min", "max", "first", "last", "any", "count", "distinct"])
def test_a_row_without_a_value_is_a_missing_cell_on_the_axes(monkeypatch, reduce):
    monkeypatch.setattr(frames, "BATCH_ROWS", 7)
    monkeypatch.setattr(cells, "FEWEST_WAITING", 4)
    generator = np.random.default_rng(0)
    a, b, x = generator.integers(5, size=60), generator.integers(6, size=60), generator.choice([0, -1, 2, nan], 60)
    x[a == 4] = nan
    rules = {
        "first": lambda own: own[0],
        "last": lambda own: own[-1],
        "count": len,
        "distinct": lambda own: len(set(own)),
    }
    expected = np.full((5, 6), nan)
    for cell in np.ndindex(5, 6):
        if len(own := x[(a == cell[0]) & (b == cell[1]) & ~np.isnan(x)]):
            expected[cell] = (rules.get(reduce) or getattr(np, reduce))(own)
    X = from_events(table := {"a": a, "b": b, "x": x}, ["a", "b"], value="x", reduce=reduce, unlisted="missing")
    summary, empty = gpucp.event_summary(X), np.isnan(x).sum()
    assert (summary["rows_used"], summary["left_out"]) == (
        60 - empty,
        {"where": 0, "missing": {"x": empty}, "unseen": 0},
    )
    assert_holds(X, expected)
    assert_holds(from_events(table, like=X), expected)


def test_a_table_without_any_value_is_refused():
    with pytest.raises(InputError, match="all 2 rows were left out: 2 with no value in 'x'"):
        from_events(io.StringIO("a,b,x\n1,1,\n2,2,\n"), ["a", "b"], value="x", unlisted="missing")


def test_a_saved_model_hands_it_on_and_backtracks(tmp_path):
    (path := tmp_path / "ratings.csv").write_text(RATINGS)
    X = from_events(path, ["user", "film"], value="stars", unlisted="missing")
    with pytest.warns(UserWarning, match="Nothing is observed.*cat"):
        gpucp.decompose(X, 1, method="mu", max_iter=2, seed=0, device="numpy").model.save(tmp_path / "m.npz")
    model = gpucp.load_model(tmp_path / "m.npz")
    assert (X._recipe["version"], from_events(path, ["user", "film"])._recipe["version"]) == (2, 1)
    assert_holds(from_events(path, ["user", "film"], value="stars", like=model), [[nan, 0], [2, 4], [nan, nan]])
    with pytest.warns(UserWarning, match="2 with no value in 'stars'"):
        assert from_events(path, like=model, unlisted="zero").values.tolist() == [2, 4]
    model.factors[0][:] = 1
    assert gpucp.backtrack(X, model, 0)["observed"].to_list() == [4, 2, 0]
    assert gpucp.backtrack(path, model, 0)["line"].to_list() == [2, 4, 5]
    assert "3 observed cells (density 0.5) and 3 missing cells" in X._repr_html_()
