"""Each kind of layout is read rightly or refused, and files that only resemble one are read as they are."""

import csv
import io
import json
import sys
import warnings
import zipfile
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpucp
from gpucp.io.events import blocks, sources
from tests.io.events.tables import build, by_label, refused

PAIRS = [(number % 7, number % 3 + 10) for number in range(60)]
EXPECTED = Counter(PAIRS)
ZEEK = "#separator \\x09\n#path\tconn\n#fields\tn\tsrc\tdst\tnote\n"
SUMMARY = "Summary\nflows,bytes,packets\n3,1080,6\n"


def rows(form, pairs=PAIRS):
    return "".join(form.format(src, dst, n=n) + "\n" for n, (src, dst) in enumerate(pairs, 1))


def halves(first, between, second=None):
    return rows(first, PAIRS[:30]) + between + rows(second or first, PAIRS[30:])


@pytest.fixture(params=["one block", "many blocks"])
def read(request, saved, monkeypatch):
    if request.param == "many blocks":
        monkeypatch.setattr(blocks, "BLOCK_BYTES", 131)
        monkeypatch.setattr(sources, "_ENOUGH_TO_FIND_A_HEADER", 400)

    def read(text, modes=("src", "dst"), columns=None, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return by_label(gpucp.from_events(saved(text), modes, columns=columns and columns.split(), **options))

    return read


LAYOUTS = {
    "a marker before names": "# src dst n\n" + rows("{} {} {n}"),
    "the same over tabs": "% src dst n\n" + rows("{}\t{}\t{n}"),
    "the same over commas": "# Made today\n# src, dst, n\n" + rows("{},{},{n}"),
    "a marker in a field of its own": "#\tsrc\tdst\n" + rows("{}\t{}"),
    "a column named #": "#,src,dst\n" + rows("{n},{},{}"),
    "the same among blanks": "# src dst\n" + rows("{n} {} {}"),
    "SNAP": "# Directed graph: src to dst\n# Nodes: 7 Edges: 60\n# src\tdst\n" + rows("{}\t{}"),
    "a long preamble": "## meta=1\n" * 30 + "#n\tsrc\tdst\n" + rows("{n}\t{}\t{}"),
    "IIS with new fields": "#Version: 1.0\n#Fields: n src dst\n"
    + halves("{n} {} {}", "#Date: x\n#Fields: dst src\n", "{1} {0}"),
    "CloudFront": "#Version: 1.0\n#Fields: agent src dst\n" + rows("a b\t{}\t{}"),
    "Exchange": "#Software: x\n#Fields: n,src,dst\n" + halves("{n},{},{}", "#Software: x\n#Fields: n,src,dst\n"),
    "comments between rows": "src,dst\n" + halves("{},{}", '# paused, "again\n% 1\n'),
    "nfdump, joined": "n,src,dst,x\n" + halves("{n},{},{},0", SUMMARY + "n,src,dst,x\n") + SUMMARY,
    "a summary as wide as the table": "src,dst,n\n" + rows("{},{},{n}") + SUMMARY,
    "totals in words": "src,dst,n,x\n" + rows("{},{},{n},0") + "Summary: flows: 3, bytes: 9\nTime window: a, b\n",
    "a total below numbers": "src,dst,n\n" + rows("{},{},{n}") + "Total,2,60\n",
    "totals in words, as wide as the table": "src,dst,n\n"
    + rows("{},{},{n}")
    + "Summary: flows: 3, bytes: 9, packets: 4\nTime window: a - b\nFlows: 3, Skipped: 0, Read: 9\nSys: 0.1s\n",
    "addresses of two lines": "src,dst,q\n" + rows('{},{},"{n} Main St\nSpringfield, IL, 62701"'),
    "stack traces": "src\tdst\tq\n" + rows('{}\t{}\t"Error\n\tat a\n\tat b\n\t\tat c"'),
    "IPv6 among blanks": "a src dst\n" + rows("fe80::{n} {} {}"),
    "CloudTrail": json.dumps({"Records": [{"src": src, "dst": dst, "x": [{}]} for src, dst in PAIRS]}),
    "CloudTrail, joined": "".join(
        json.dumps({"Records": [{"src": s, "dst": d} for s, d in part]}, indent=indent)
        for part, indent in ((PAIRS[:9], 1), ([], None), (PAIRS[9:], None))
    ),
    "a key like CloudTrail's": rows('{{"Records": [{{"a": 1}}], "src": {}, "dst": {}}}'),
    "a last word": "src,dst,n\n" + rows("{},{},{n}") + "Made on Friday, 1 March\n",
    "a row in a comment": "# src,dst\n" + halves("{},{}", "#7,8\n"),
    "a few zero bytes first": "\0\0\0src,dst\n" + rows("{},{}"),
    "a second table": "src,dst,n\n" + rows("{},{},{n}") + "\nflows,bytes\n3,1080\n",
    "psql": " src | dst\n-----+-----\n" + rows("   {} |  {}") + "(60 rows)\n",
    "R": '"src" "dst" "note"\n' + rows('"{n}" {} {} "a  b"'),
    "R with names": '"src","dst"\n' + rows('"car {n}",{},{}'),
    "R without quotes": "src\tdst\n" + rows("{n}\t{}\t{}"),
    "R with a key": '"id","src","dst"\n' + rows('"{n}",{n},{},{}'),
    "a separator after each row": "src,dst\n" + rows("{},{},"),
    "aligned": "  n   src\tdst  \n" + rows("{n:3} {:5}\t\t{}  "),
    "aligned, with quotes": "who     src dst\n" + rows('"a  b"  {}   {}'),
    "aligned, with times": "ts   src  dst\n" + rows("2024-03-01 09:00:00  {}  {}"),
    "single spaces and empty fields": "src n dst\n" + rows("{}  {}"),
    "a title in words": "Flows by src and dst\nsrc,dst\n" + rows("{},{}"),
    "spaces in tabbed names": "full name\tsrc\tdst\n" + rows("a b\t{}\t{}"),
    "two colons": "title::src::dst\n" + rows('"A": b, c::{}::{}'),
    "a backslash before quotes": "q,src,dst\n" + rows('"say \\"a, b\\"",{},{}'),
    "one such quote": "q src dst\n" + rows('"27\\" 5" {} {}'),
    "a path that ends in a backslash": "q,src,dst\n" + rows('"C:\\dir\\",{},{}'),
    "bare quotes within quotes": "q src dst\n" + rows('"GET /a"b c" {} {}'),
    "a quote that is never closed": "src\tdst\tq\n" + halves("{}\t{}\tx", "").replace("x", '"x', 1),
    "stray quotes among short rows": "src\tdst\tq\turl\n"
    + halves('{}\t{}\t"a\tu\n', "", '{}\t{}\tb"').replace("\n\n", "\n"),
    "stray quotes in CSV": "src,dst,q\n" + rows("{},{},x").replace("x", '"x', 1)[:-1] + '"\n',
    "stray quotes in other columns": "p,src,dst,q\n" + rows("x,{},{},y").replace("x", '"x', 1)[:-1] + '"\n',
    "stray quotes in adjacent rows": "src\tdst\tq\n" + rows("{}\t{}\tx").replace("x", '"a', 1).replace("x", 'b"', 1),
    "real fields of several lines": "src,dst,q\n" + rows('{},{},"Dear Bob,\n# 1, 2, 3\n\nyes, no, maybe"'),
    "addresses": "src,dst,q\n" + rows('{},{},"12 Main St\nApt 4, Springfield, IL"') + '9,9,"a, b"\n',
    "a long field beside an inch mark": "src,dst,q\n"
    + rows("{},{},x").replace("x", '5" disk', 1).replace("x", '"' + "y" * 200_000 + '"', 1),
    "a message with commas": "src,dst,message\n" + rows("{},{},a, b"),
    "Zeek under an empty line": "\n" + ZEEK + rows("{n}\t{}\t{}\t-"),
    "Zeek under a prompt": "$ cat conn.log\n" + ZEEK + rows("{n}\t{}\t{}\t-"),
    "zero bytes first": "\0" * 500 + "src,dst\n" + rows("{},{}"),
    "an array on one line": json.dumps([{"q": '}\\"{', "src": src, "dst": dst, "x": [{}]} for src, dst in PAIRS]),
    "arrays, joined": "".join(
        json.dumps([{"src": s, "dst": d} for s, d in part], indent=1) for part in (PAIRS[:9], PAIRS[9:])
    ),
    "objects as jq prints them": "\r\n".join(json.dumps({"src": src, "dst": dst}, indent=2) for src, dst in PAIRS),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_with_names(read, layout):
    extra = Counter([(9, 9)] if layout == "addresses" else [])
    assert read(LAYOUTS[layout]) == EXPECTED + extra


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("% bip unweighted\n% 60 7\n" + rows("{} {} "), "src dst"),
        ("# Nodes: 7\n# FromNodeId\tToNodeId\n" + rows("{}\t{}"), "src dst"),
        ("#from to\n" + halves("{} {}", "#5 5\n"), "src dst"),
        ("source,target\n" + rows("{},{}"), "src dst"),
        ("src,dst\n" + rows("{},x,{}"), "src kind dst"),
        (rows("{}::{}::It's a, b (1995)"), "src dst title"),
        (rows('Mar  1 09:15:02 {} {} said 5" and more'), "ts src dst message"),
        (rows("2024-03-01 09:15:02,123 {} {} a few words"), "date time src dst message"),
        (rows("2024-03-01 09:15:02 {} {} two words"), "date time src dst message"),
        (rows('{} - - [01/Mar/2024:10:00:00 +0100] "GET /" {} "A (b, c; d; e)"'), "src i u ts zone request dst agent"),
    ],
    ids=lambda value: value[:20],
)
def test_a_layout_without_names(read, text, columns):
    assert read(text, columns=columns) == EXPECTED


@pytest.mark.parametrize("top", ["src,dst\n", "# Tags\nsrc,dst\n", ""])
def test_a_row_may_begin_with_a_marker(read, top):
    pairs = [("#tag", "a"), ("b", "#c"), ("%20", "a"), ("#N/A", "a"), ("Total", "a"), ("#", "a")]
    assert read(top + rows("{},{}", pairs), columns=None if top else "src dst") == Counter(pairs)


def test_a_last_row_that_begins_like_a_footer_is_kept(read):
    assert read("src,dst\n101,a\n102,b\nStatistics,a\n") == {("101", "a"): 1, ("102", "b"): 1, ("Statistics", "a"): 1}


def test_ipv6_addresses_hold_no_separator(read):
    pairs = [("fe80::1", "::1"), ("2001:db8::2", "fe80::3")]
    assert read(rows("{} {} {n}", pairs), columns="src dst n") == Counter(pairs)
    assert read("fe80::1 a\nfe80::2 b\n", columns="src dst") == {("fe80::1", "a"): 1, ("fe80::2", "b"): 1}


def test_a_table_that_is_drawn_with_bars_is_not_parted_at_blanks(saved):
    rule = "+-----+-----+\n"
    text = rule + "| src | dst |\n" + rule + rows("| {} | {} |") + rule + "60 rows in set (0.00 sec)\n"
    assert by_label(build(saved(text), ["src", "dst"])) == EXPECTED


def test_a_short_row_that_begins_like_a_footer_is_kept(saved):
    X = build(saved("src,dst,note\nTotal,a\nb,a\nb,a,x\n"), ["src", "dst"])
    assert by_label(X) == {("Total", "a"): 1, ("b", "a"): 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("src,dst\n" + rows("{},x,{}"), "most rows have more fields than expected: line 2 has 3"),
        ("id,src,dst\n" + rows("{n},{},x,{}"), "most rows have more fields"),
        ("n,src,dst,x\n" + rows("{},{},0"), "most rows have fewer fields"),
        ("src,dst\n1,2\n" + rows("{};{}"), "most rows have fewer fields"),
        (
            "src  n  dst\n" + halves("{}    1  {}", "1       2\n"),
            "line 32: this row has 2 fields, but the header on line 1 has 3",
        ),
        ("city src dst\n" + halves("Rome {} {}", "New York 1 2\n"), "line 32: this row has 4 fields"),
        (ZEEK + rows("{}\t{}\t-"), "most rows don't have the fields that #fields names"),
        (
            '"src","dst"\n1,"2\n' + rows("{},{}") + '3,4"\n',
            "line 2: a quoted field that begins here takes in 61 more lines",
        ),
        ("%%MatrixMarket matrix coordinate pattern general\n7 12 60\n" + rows("{} {}"), "Matrix Market"),
        ('src,dst\n1,"2,3"\n4,"cu', "line 3: a quote opens"),
    ],
    ids=lambda value: value[:20],
)
def test_a_layout_that_does_not_fit_is_refused(read, text, message):
    with refused(message):
        read(text)


def test_quoting_settles_what_quotes_mean(saved):
    path = saved('src,dst\na,"b\nc,d"\n')
    with pytest.warns(UserWarning, match="line 2: a quoted field runs over several lines.*--quoting none"):
        assert by_label(gpucp.from_events(path, ["src", "dst"])) == {("a", "b\nc,d"): 1}
    assert by_label(build(path, ["src", "dst"], quoting="none")) == {("a", '"b'): 1, ("c", 'd"'): 1}
    assert build(saved('src,dst\n1,"2\n' + rows("{},{}") + '3,4"\n'), ["src", "dst"], quoting="csv").nnz == 1


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (ZEEK + rows("{n}\t{}\t{}\t-") + "61\t1\t1", "cut off: 1, the first at .*line 64"),
        (ZEEK + halves("{n}\t{}\t{}\t-", "31\t1\t1\t-" + ZEEK[:-6] + "\n", "{n}\t{}\t{}"), None),
        (ZEEK.replace("\tnote", "") + halves("{n}\t{}\t{}", "31\t1\t1" + ZEEK.replace("\tnote", "")), "cut off: 1"),
        ("src,dst,n\n" + rows("{},{},{n}") + "1,1", "cut off: 1"),
        ("src,Date,dst\n" + rows('{},3/13/2024,{},"It started,\nat last."'), "a field more than its header"),
        ("src,dst\n" + halves("{},{}", "\0" * 300), "runs of zero bytes"),
        ("src,dst,n\n" + rows("{},{}", PAIRS[:50]) + rows("{},{},1", PAIRS[50:]), "Most rows .* have fewer fields"),
        (json.dumps([{"src": src, "dst": dst} for src, dst in PAIRS])[:-1], "array .* isn't closed"),
    ],
    ids=range(8),
)
def test_what_may_have_lost_rows_gives_a_warning(saved, small_batches, text, warning):
    if warning is None:  # The row is whole but for a column that isn't wanted.
        assert by_label(build(saved(text), ["src", "dst"])) == EXPECTED + Counter([(1, 1)])
        return
    with pytest.warns(UserWarning, match=warning):
        assert by_label(gpucp.from_events(saved(text), ["src", "dst"])) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        "src,dst,x\n" + halves("{},{},1", 'a,10,1\n1,"10\n1,2,3,4\n'),
        "src dst x\n" + halves("{} {} 1", "1 2 3 4\n1 b 1\n1 \0 1\n"),
        "}\n" + halves('{{"src": {}, "dst": {}, "x": 1}}', '{"src": \n{"src": "a", "dst": 1, "x": 1}\n'),
    ],
    ids=["CSV", "blanks", "JSON"],
)
def test_bad_lines_are_skipped_and_counted_only_when_asked(saved, small_batches, text):
    arguments = {"source": saved(text), "modes": ["src:bin=1", "dst:bin=1"], "where": "x > 0"}
    with refused("--skip-bad-lines"):
        gpucp.from_events(**arguments)
    with pytest.warns(UserWarning, match="bad lines skipped: 3, the first at"):
        built = gpucp.from_events(**arguments, skip_bad_lines=True)
    assert by_label(built) == EXPECTED and gpucp.event_summary(built)["rows_read"] == len(PAIRS)
    with refused("--skip-bad-lines"):
        gpucp.from_events(arguments["source"], like=built, skip_bad_lines=False)


def test_skipping_does_not_hide_a_wrong_option(saved):
    with refused("Most lines are bad (60 of 61)", "line 2: 'a0' in column 'src' is not a number"):
        build(saved("src,dst\n" + rows("a{},{}") + "1,1\n"), ["src:log10", "dst"], skip_bad_lines=True)


@pytest.mark.parametrize("depth", [70, 980, 5000])
@pytest.mark.parametrize("form", ['{{"src": 1, "dst": 2}}\n{}\n', '[{{"src": 1, "dst": 2}}, {}]'])
def test_deep_json_is_read_or_refused_by_its_place(saved, depth, form):
    path = saved(form.format('{"src": 1, "dst": 2, "x": ' + '{"x": ' * depth + "1" + "}" * (depth + 1)))
    if depth < 1000:
        assert by_label(build(path, ["src", "dst"])) == {(1, 2): 2}
    else:
        with refused(" 2: this JSON is nested too deeply"):
            build(path, ["src", "dst"])


def test_an_array_may_be_longer_than_any_line(saved):
    assert build(saved(json.dumps([{"src": 1, "dst": 2, "x": "y" * 999}] * 1100)), ["src", "dst"]).values == [1100]


_FIELD = st.text('ab"\\# ,', min_size=1, max_size=6).filter(str.strip)


@given(st.lists(st.tuples(_FIELD, _FIELD), min_size=1, max_size=8), st.sampled_from(", \t"))
def test_quotes_that_a_backslash_escapes_are_read_back(pairs, separator):
    style = {"quoting": csv.QUOTE_ALL, "doublequote": False, "escapechar": "\\", "lineterminator": "\n"}
    pairs = [(f'x"{first}', second) for first, second in pairs]
    csv.writer(text := io.StringIO(), delimiter=separator, **style).writerows([("src", "dst"), *pairs])
    found = by_label(build(io.StringIO(text.getvalue()), ["src", "dst"]))
    assert found == Counter((first.strip(), second.strip()) for first, second in pairs)


def test_a_packed_parquet_file_is_read(tmp_path):
    pytest.importorskip("polars").DataFrame(PAIRS, ["src", "dst"], orient="row").write_parquet(data := io.BytesIO())
    with zipfile.ZipFile(path := tmp_path / "events.zip", "w") as archive:
        archive.writestr("events.parquet", data.getvalue())
    assert by_label(build(path, ["src", "dst"])) == EXPECTED


def test_a_workbook_names_the_extra_that_it_needs(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with refused("needs the extra 'excel'", "gpucp[excel]"):
        build(saved(b"\xd0\xcf\x11\xe0" + bytes(600)), ["src", "dst"])
