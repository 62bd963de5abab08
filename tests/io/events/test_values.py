"""Reductions and filters."""

import datetime as dt
import statistics
from collections import Counter, defaultdict

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpucp
from gpucp.io.events import cells, frames
from tests.io.events.tables import build, by_label, refused

REDUCTIONS = {
    "sum": sum,
    "mean": statistics.fmean,
    "min": min,
    "max": max,
    "first": lambda values: values[0],
    "last": lambda values: values[-1],
    "count": len,
    "distinct": lambda values: len(set(values)),
    "any": any,
}
_ROW = st.tuples(st.sampled_from(["true", "TRUE", "false"]), st.sampled_from("ab"), st.none() | st.integers(-3, 3))


@settings(max_examples=8)
@given(st.lists(_ROW, max_size=14))
def test_reductions_agree_with_plain_python_across_batches_and_merged_labels(rows):
    rows, groups = [("false", "a", 1), *rows], defaultdict(list)
    for flag, name, value in rows:
        if value is not None:
            groups[flag.lower() == "true", name].append(value)
    table = pl.DataFrame(rows, schema=["flag", "name", "x"], orient="row")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(frames, "BATCH_ROWS", 4)
        patch.setattr(cells, "FEWEST_WAITING", 2)
        for name, reduce in REDUCTIONS.items():
            expected = {cell: float(reduce(values)) for cell, values in groups.items() if reduce(values)}
            assert by_label(build(table, ["flag", "name"], value="x", reduce=name)) == expected, name


@given(st.lists(st.tuples(*[st.sampled_from([-(2**63), -(2**30), 0, 1, 2**29, 2**63 - 1])] * 5), min_size=1))
def test_keys_of_any_range_are_gathered_in_order(rows):
    found = cells.gathered(cells.Cells(list(np.array(rows).T), np.ones(len(rows), np.int64)), "sum")
    assert list(zip(zip(*found.keys, strict=True), found.rows, strict=True)) == sorted(Counter(rows).items())


@given(st.lists(st.tuples(*[st.sampled_from([-128, -1, 0, 127])] * 3, st.integers(1, 3)), min_size=1))
def test_cells_that_stand_for_several_rows_are_counted_so(rows):
    *keys, counts = np.array(rows).T
    found = cells.gathered(cells.Cells([key.astype(np.int8) for key in keys], counts), "sum")
    expected = Counter(row[:3] for row in rows for _ in range(row[3]))
    assert list(zip(zip(*found.keys, strict=True), found.rows, strict=True)) == sorted(expected.items())


def test_presence_and_distinct_text():
    table = {"a": ["x", "x", "x"], "b": ["y", "y", "y"], "who": ["7", "007", " 7"]}
    assert build(table, ["a", "b"], reduce="any").values.tolist() == [1]
    assert build(table, ["a", "b"], value="who", reduce="distinct").values.tolist() == [2]
    with refused("reduce='mean' needs a column"):
        build(table, ["a", "b"], reduce="mean")


def test_missing_values_can_have_a_label_of_their_own():
    table = {"day": ["2021-01-02", None, "NA"], "size": [None, 5, 5], "who": ["", "ann", None]}
    X = build(table, ["day:day", "size:log10", "who+size"], missing="label")
    assert X.labels == ((dt.date(2021, 1, 2), None), (1, None), (("ann", 5), (None, 5), (None, None)))
    assert X.values.sum() == 3


TABLE = """\
row,Time Stamp,proto,bytes,zip,ok,src,dst
1,12/31/2020 11:00 PM,tcp,9,007,true,a,a
2,1/1/2021 1:00 AM,udp,10,7,false,a,b
3,1/2/2021 1:00 AM, tcp,NA,7,TRUE,b,b
4,10/1/2021 1:00 AM,,100.5,,false,b,it's
"""


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("bytes > 9", [2, 4]),
        ("BYTES>=9 AND proto='tcp'", [1]),
        ('(bytes < 10) | (proto == "udp")', [1, 2]),
        ("proto = 'udp' or proto = 'tcp' and row > 1", [2, 3]),
        ("not bytes > 9", [1]),
        ("proto != 'tcp'", [2]),
        ("zip = '007'", [1]),
        ("bytes > '9'", [2, 4]),
        ("Time Stamp = '1/2/2021 1:00 AM' or src = 'decker1'", [3]),
        ("zip = 7", [1, 2, 3]),
        ("bytes in (9, 100.5)", [1, 4]),
        ("row not in [1, 2]", [3, 4]),
        ("proto in ('udp', 'icmp')", [2]),
        ("row between 2 and 3", [2, 3]),
        ("proto is null", [4]),
        ("proto is not null and proto like '_c%'", [1, 3]),
        ("Time Stamp >= '2021-01-02'", [3, 4]),
        ("\"Time Stamp\" < '2021-01-01T02:00+02:00'", [1]),
        ("ok", [1, 3]),
        ("ok = false", [2, 4]),
        ("src != dst", [2, 4]),
        ("`row` < `bytes`", [1, 2, 4]),
        ("dst = 'it''s'", [4]),
        ("true", [1, 2, 3, 4]),
        (pl.col("bytes") > 9, [2, 4]),
        (pl.col("zip") == "007", [1]),
        (pl.col("row").is_in([1, 4]) & (pl.col("proto") == "tcp"), [1]),
        (pl.col("Time Stamp") >= dt.datetime(2021, 1, 2), [3, 4]),
        (pl.col("Time Stamp").dt.year() == 2020, [1]),
        (pl.col("src") != pl.col("dst"), [2, 4]),
        (pl.col("row") * 5 < pl.col("bytes"), [1, 4]),
        (pl.col("bytes").cast(pl.Float64) > 9, [2, 4]),
        (pl.col("ok"), [1, 3]),
    ],
    ids=str,
)
def test_filters(saved, small_batches, where, rows):
    X = build(saved(TABLE), ["row", "src"], where=where)
    assert list(X.labels[0]) == rows and gpucp.event_summary(X)["left_out"]["where"] == 4 - len(rows)


def test_an_expression_is_typed_by_all_rows(saved, small_batches):
    X = build(saved("a,b\n" + "007,7\n" * 40 + "x,x\n"), ["a", "b"], where=pl.col("a") != pl.col("b"))
    assert by_label(X) == {("007", 7): 40}


def test_filters_on_typed_columns():
    table = pl.DataFrame({"day": [dt.date(2021, 1, 1), dt.date(2021, 1, 2)], "n": [1, 2]})
    for where in "day > '2021-01-01'", "n = '2'", "n > '1'", pl.col("day").dt.day() == 2:
        assert build(table, ["day", "n"], where=where).labels[1] == (2,)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("byts > 0", "no column 'byts'. Did you mean 'bytes'?"),
        ("proto = tcp", "no column 'tcp'"),
        ("proto > 0", "line 2: 'tcp' in column 'proto' is not a number"),
        (pl.col("proto") > 0, "line 2: 'tcp' in column 'proto' is not a number"),
        ("bytes >", "expected a number, a column, or text or a time in quotes but found the end"),
        ("bytes > 1 1", "expected 'and', 'or' or the end"),
        ("bytes * 2 > 1", "there is no arithmetic"),
        ("proto = 'tcp", "a quote is left open"),
        ("Time Stamp > 2021-01-01", "a time in quotes"),
        ("Time Stamp > '1/2/2021'", "write the time '1/2/2021' as"),
        ("(" * 999, "nested more than"),
        ("bytes > 1e9", "all 4 rows were left out: 4 by the filter"),
        (pl.col("row") > pl.col("row").mean(), "can't use a mean"),
        (pl.col("row") + 1, "true or false"),
        (len, "where must be a condition"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_filters(saved, where, message):
    with refused(message):
        build(saved(TABLE), ["row", "src"], where=where)


def test_a_condition_reads_only_the_rows_that_its_other_parts_leave_open(saved):
    path = saved("proto,port\ntcp,22\nicmp,echo\nudp,0x35\ntcp,Infinity\n")
    for where in "proto != 'icmp' and port < 1024", "port <= 0x35 and not proto = 'icmp'":
        assert build(path, ["proto", "port"], where=where).labels[1] == ("22", "0x35")
    assert build(path, ["proto", "port"], where="proto = 'icmp' or port = Infinity").labels[1] == ("Infinity", "echo")
    with refused("line 3: 'echo' in column 'port' is not a number"):
        build(path, ["proto", "port"], where="proto != 'udp' and port < 1024")


def test_t_and_f_are_truth_values_except_among_numbers():
    table = {"ok": ["T", "F", "T"], "rain": ["1", "T", "2"]}
    for where in "ok", "ok = true", "ok = 'T'", "ok = 'true'":
        assert build(table, ["ok", "rain"], where=where).labels == (("T",), (1, 2))
    with refused("'T' in column 'rain' is not a number"):
        build(table, ["ok", "ok"], value="rain")
