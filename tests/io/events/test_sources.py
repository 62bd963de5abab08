"""Every format, and every way to save one, gives the tensor that plain Python counts."""

import bz2
import csv
import datetime as dt
import gzip
import io
import json
import lzma
import random
import sys
import tracemalloc
from collections import Counter

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpucp
from gpucp.io.events import blocks, cells
from tests.io.events.tables import build, by_label, refused

MODES = ["ts:hour", "user name", "port"]
_RANDOM = random.Random(0)
EVENTS = [
    {
        "ts": dt.datetime(2021, 3, 14, _RANDOM.randrange(3), _RANDOM.randrange(60)),
        "user name": _RANDOM.choice(["Jürgen", "NA", "007", "7", "a b"]),
        "port": _RANDOM.choice([80, 443]),
        "size": _RANDOM.randrange(1, 40) / 4,
    }
    for _ in range(20)
]
EXPECTED = Counter()
for _event in EVENTS:
    EXPECTED[_event["ts"].replace(minute=0), _event["user name"], _event["port"]] += _event["size"]
LINES = [",".join(map(str, row)) for row in [EVENTS[0], *(event.values() for event in EVENTS)]]
CLEAN = "\n".join(LINES) + "\n"


def tensor_of(source, **options):
    return build(source, MODES, value="size", **options)


def quoted(separator):
    return "".join(separator.join(f'"{field}"' for field in line.split(",")) + "\n" for line in LINES)


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "one Windows byte": CLEAN.encode().replace("ü".encode(), b"\xfc", 1),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "Excel's separator line": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Logins, by port\nport,any\n\n" + CLEAN,
    "comment for a header": "# " + CLEAN,
    "empty rows": "\n" + "\n\n  \n,,,\n".join(LINES) + "\n\n",
    "repeated headers": "\n".join([*LINES[:9], "\ufeff" + LINES[0], *LINES[9:], LINES[0].upper()]),
    "missing fields": CLEAN.replace("size", "size,remark"),
    "extra fields": LINES[0] + "\n" + ",,x\n".join(LINES[1:]),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "letter case": CLEAN.replace(LINES[0], "TS,User_Name,Port,SIZE"),
    "quotes": quoted(","),
    "spaces before quotes": quoted(", "),
    "inch marks": CLEAN.replace("\n", ',5" disk\n'),
    "line ends in quotes": CLEAN.replace("\n", ',"a,""b""\n\nc"\n'),
    "both of those": CLEAN.replace("\n", ',5" disk,"a\nb"\n').replace(',"a\nb"', "", 1),
    "total": CLEAN + "Total,,,99\n",
    "gzip in two members": gzip.compress(CLEAN[:100].encode()) + gzip.compress(CLEAN[100:].encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}
SAVED["line ends in quotes"] = SAVED["line ends in quotes"].replace('"a,""b""\n\nc"', "remark", 1)


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it(saved, request, way):
    whole = tensor_of(saved(SAVED[way]))
    request.getfixturevalue("small_batches")
    pieced = tensor_of(saved(SAVED[way]))
    assert by_label(whole) == by_label(pieced) == EXPECTED and whole.labels == pieced.labels
    assert gpucp.event_summary(pieced)["rows_used"] == len(EVENTS)


@given(st.lists(st.lists(st.text('ab,;"\n é', max_size=5), min_size=2, max_size=4), min_size=1, max_size=30))
def test_whatever_the_csv_module_writes_is_read_back(rows):
    rows = [["a", "b", "c,d"]] * len(rows) + rows  # A table is refused if most rows don't fit its header.
    csv.writer(text := io.StringIO(), lineterminator="\r\n").writerows([["x", "y", "z"], *rows])
    expected = Counter((row[0].strip(), row[1].strip()) for row in rows)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BLOCK_BYTES", 61)
        patch.setattr("gpucp.io.events.sources._ENOUGH_TO_FIND_A_HEADER", 1)
        X = build(io.StringIO(text.getvalue()), ["x", "y"])
    assert by_label(X) == {cell: count for cell, count in expected.items() if all(cell)}


def test_the_summary_counts_what_was_irregular(saved):
    path = saved("Title\na,b,c\nx,y,1\nx,y\n\nx,y,1,2\na,b,c\n,y,1\nx, ,1\nx,y,1,,\n,,1\n")
    with pytest.warns(UserWarning) as heard:
        summary = gpucp.event_summary(gpucp.from_events(path, ["a", "b"]))
    assert "2 with no value in 'a'; 1 with no value in 'b'" in str(heard[0].message)
    assert "past the header's last column" in str(heard[1].message)
    assert (summary["rows_read"], summary["rows_used"]) == (7, 4)
    assert {kind: (found["rows"], found["first"][-6:]) for kind, found in summary["irregular"].items()} == {
        "empty_rows": (1, "line 5"),
        "repeated_headers": (1, "line 7"),
        "short_rows": (1, "line 4"),
        "long_rows": (2, "line 6"),
        "overfull_rows": (1, "line 6"),
    }
    assert "is on line 2" in summary["notes"][0] and json.loads(json.dumps(summary)) == summary


def test_files_with_their_own_column_orders_formats_and_patterns(saved, tmp_path):
    saved("\n".join(LINES[:8]), "part[1].csv")
    saved("\n".join(",".join(line.split(",")[::-1]) for line in LINES[:1] + LINES[8:15]), "part2.csv.gz")
    saved("", "part3.csv")
    pl.DataFrame(EVENTS[14:]).write_parquet(tmp_path / "part4.parquet")
    assert by_label(tensor_of(tmp_path / "part*")) == EXPECTED
    assert by_label(tensor_of([tmp_path / "part[1].csv", pl.DataFrame(EVENTS[7:])])) == EXPECTED


def test_options_for_files_that_do_not_describe_themselves(saved):
    path = saved("\n".join(LINES[1:]).replace(",", "~").encode("cp850"))
    assert by_label(tensor_of(path, columns=list(EVENTS[0]), separator="~", encoding="cp850")) == EXPECTED
    with refused("If the file has no header", "--columns"):
        tensor_of(saved("\n".join(LINES[1:])))


@pytest.mark.parametrize(
    "kind", ["frame", "lazy", "categories", "parquet", "ipc", "pandas", "index", "arrow", "stream"]
)
def test_typed_tables(tmp_path, small_batches, kind):
    source = frame = pl.DataFrame(EVENTS)
    if kind in ("parquet", "ipc"):
        getattr(frame, f"write_{kind}")(source := tmp_path / "events")
    elif kind in ("pandas", "index"):
        source = pytest.importorskip("pandas").DataFrame(EVENTS).assign(junk=[object()] * len(EVENTS))
        source = source.set_index("ts").astype({"user name": "category"}) if kind == "index" else source
    elif kind in ("arrow", "stream"):
        source = pytest.importorskip("pyarrow").Table.from_pylist(EVENTS)
        source = source.to_reader() if kind == "stream" else source
    elif kind != "frame":
        source = frame.lazy() if kind == "lazy" else frame.cast({"user name": pl.Categorical, "port": pl.UInt16})
    assert by_label(tensor_of(source)) == EXPECTED


def test_pandas_columns_that_polars_has_no_type_for():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame({"x": [1, "a", None, 1], 0: pandas.cut([1] * 4, [0, 2])})
    assert by_label(build(table, ["x", "0"])) == {("1", "(0, 2]"): 2, ("a", "(0, 2]"): 1}


def test_json_lines(saved, small_batches):
    text = "\n\n".join(json.dumps(event, default=str) for event in EVENTS)
    assert by_label(tensor_of(saved(text, "events.jsonl.gz"))) == EXPECTED


@pytest.mark.parametrize("oddity", ["", '{"a": NaN}\n'])
def test_json_keys_may_be_nested_late_absent_or_of_any_type(saved, oddity):
    late = '{"A": 7, "id": {"h": "x"}}\n{"A": "007", "id": {"h": true}}\n{"A": null, "id": {}}\n'
    X = build(saved('{"other": 1}\n' * 200 + late + oddity), ["a", "id.h"])
    assert by_label(X) == {("7", "x"): 1, ("007", "true"): 1}
    assert gpucp.event_summary(X)["left_out"]["missing"] == {"a": 201 + bool(oddity)}


def test_infinity_in_json_is_refused_as_in_csv(saved):
    with refused("line 2: '-Infinity' in column 'x' is not a finite number"):
        build(saved('{"a": 1, "x": NaN}\n{"a": 1, "x": -Infinity}\n'), ["a", "x:log10"])


ZEEK = """\
#separator \\x09
#set_separator\t,
#empty_field\t(empty)
#unset_field\t-
#path\tconn
#fields\tts\tid.orig_h\tservice
#types\ttime\taddr\tstring
61.5\t10.0.0.1\t"caf\\xc3\\xa9\\x09x
62.0\t10.0.0.2\t-
63.0\t10.0.0.2\t(empty)
#close\t2021-03-14-17-00-00
#separator \\x09
#fields\tservice\tts\tuid\tid.orig_h
dns\t121.000001\tC1\tfe80::1
#close\t2021-03-14-18-00-00
"""


@pytest.mark.parametrize("end", ["\n", "  \r\n"])
def test_joined_zeek_logs(saved, small_batches, end):
    log = saved(ZEEK.replace("\n", end), "conn.log.gz")
    X = build(log, ["ts:minuteofhour", "id.orig_h:subnet=24/64", "service"], missing="label")
    assert by_label(X) == {(1, "10.0.0.0/24", '"café\tx'): 1, (1, "10.0.0.0/24", None): 2, (2, "fe80::/64", "dns"): 1}
    with refused("line 14: 'dns' in column 'service' is not a number"):
        build(saved(ZEEK), ["ts:minute", "service:log10"], where="ts > 62")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("port", "prot"), "there is no column 'port'. Did you mean 'prot'? The columns are: 'ts', "),
        (CLEAN.replace("size", "port"), "'port' could mean 'port' (column 3), 'port' (column 4)"),
        (CLEAN + "port,ts,user name,size\n", "line 22: this is a second header"),
        (gzip.compress(CLEAN.encode())[:-9], "the gzip data is cut off"),
        (gzip.compress(CLEAN.encode())[:-8] + bytes(8), "the gzip data is damaged"),
        (CLEAN + 'a,"b,c\n' + LINES[1], "line 22: a quote opens"),
        (CLEAN + 'a,"b,c\n' + LINES[1] + '\na,"b c",d\n', "line 22: a quote opens"),
        (CLEAN + "x" * (2**20 + 1) + "\n", "line 22: this line is longer than the limit"),
        (CLEAN + "\0\0\0", "line 22: there is a zero byte"),
        (CLEAN.encode() + "Москва".encode("cp1251"), "line 22: the text is neither UTF-8 nor Windows-1252"),
        (CLEAN.encode("gbk") + "é".encode("gbk"), "the text is neither UTF-8 nor Windows-1252"),
        (CLEAN.encode("utf-16")[:-1], "this isn't utf-16 text, or it is cut off"),
        (b"PK\x03\x04....", "the zip data is damaged or cut off"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "an Excel workbook"),
        (b"PAR1\x15" + bytes(40), "can't be read"),
        ("", "there are no rows of events"),
        (LINES[0], "there are no rows of events"),
        (LINES[0] + "\n,a,1,1\n", "all 1 rows were left out: 1 with no value in 'ts'"),
        ('{"ts": 1, "port": 1, "size": 1, "usr name": 1}\n', "there is no column 'user name'. Did you mean 'usr name'"),
        ('{"port": 1}\n' * 99 + '{"port": \n', "line 100: JSON Lines has one whole object on each line"),
        ('// log\n{"port": 1}', "line 1: JSON Lines has one whole object on each line"),
        ('[{"port": 1}, 2, {"port": 1}]', "object 2: a JSON array of events holds only objects"),
        ('[\n  {\n    "port": 1\n  },\n  {"po', "object 2: this object isn't closed"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_bad_files(saved, content, message):
    with refused("events.csv", message):
        tensor_of(saved(content))


def test_bad_sources_and_options(tmp_path):
    for source, message in [
        (tmp_path / "none.csv", "No such file"),
        (tmp_path / "*.csv", "no file matches"),
        (tmp_path, "this is a directory"),
        ([], "nothing to read"),
        (3, "Can't read events from int"),
        ({name: [[1]] for name in EVENTS[0]}, "column 'ts' holds List(Int64), not dates or times"),
    ]:
        with refused(message):
            tensor_of(source)
    for name in "reduce", "missing", "date_order", "decimal", "time_unit", "encoding", "separator", "columns":
        with refused(f"{name} must be"):
            tensor_of(pl.DataFrame(EVENTS), **{name: "hex"})


def test_memory_follows_the_cells_and_not_the_rows(saved, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2**16)
    monkeypatch.setattr(cells, "FEWEST_WAITING", 2**13)
    peaks = []
    for thousands in 30, 30, 300:
        path = saved("a,b\n" + "".join(f"{row % 7},{row % 5}\n" for row in range(1000)) * thousands)
        tracemalloc.start()
        assert build(path, ["a", "b"]).values.sum() == 1000 * thousands
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 2 * peaks[1]


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems allow no such name.")
@pytest.mark.parametrize("write", [pl.DataFrame.write_csv, pl.DataFrame.write_parquet, pl.DataFrame.write_ipc])
def test_a_file_whose_name_is_in_another_encoding(tmp_path, write):
    with (path := tmp_path / "caf\udce9").open("wb") as file:
        write(pl.DataFrame({"a": ["x", "x"], "b": [1, 1]}), file)
    assert by_label(build(path, ["a", "b"])) == {("x", 1): 2}
