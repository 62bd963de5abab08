import gzip
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import gpucp
from bench.__main__ import main as bench
from gpucp.cli import main

ROOT = Path(__file__).parents[2]
FLOWS = """\
ts,src,bytes
2021-03-04 09:15,10.0.0.1,120
2021-03-04 11:40,\x1b[31mred,5
2021-03-04 11:41,,7
2021-03-04 11:42,10.0.0.1,0
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("flows.csv").write_text(FLOWS)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def test_build_reports_what_it_did_and_info_repeats_it(run):
    status, out, err = run("build flows.csv --modes ts:hour src --value bytes --where 'bytes > 0' -o t.npz")
    assert (status, err) == (0, "")
    assert out.splitlines() == [
        "Read 4 rows from flows.csv and used 2",
        "  left out  1 by the filter bytes > 0",
        "  left out  1 with no value in 'src'",
        "  values    sum of 'bytes'",
        "  mode      ts:hour: 3 (time)",
        "  mode      src: 2 (text)",
        "  tensor    3 x 2, 2 nonzeros, sum 125",
        "  saved     t.npz",
    ]
    info = run("info t.npz")[1]
    assert "labels 2021-03-04 09:00 to 2021-03-04 11:00" in info and "1 by the filter" in info and "\x1b" not in info
    assert json.loads(run("info t.npz --json")[1])["events"]["rows_used"] == 2


def test_new_events_go_on_the_axes_of_a_model(run):
    Path("old.csv").write_text("ts,src\n2021-01-01 09:00,10.0.0.1\n")
    run("build old.csv --modes ts:hourofday src -o t.npz")
    run("fit t.npz --rank 1 --max-iter 1 --device numpy -o m.npz")
    out = run("build flows.csv --like m.npz")[1]
    assert "never seen: 'src' has 1 (\\x1b[31mred)" in out and "\x1b" not in out
    facts = json.loads(run("build flows.csv --like m.npz --json -o new.npz")[1])
    assert (facts["shape"], facts["sum"], facts["left_out"]["unseen"]) == ([24, 1], 2, 1)
    assert gpucp.read_tensor("new.npz").indices.tolist() == [[9, 0], [11, 0]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("flows.csv --modes ts scr -o t.npz", "Did you mean 'src'?"),
        ("flows.csv --modes ts src:subnet=8 -o t.npz", "flows.csv, line 3: '\\x1b[31mred' in column 'src'"),
        ("flows.csv cut.gz --modes ts src -o t.npz", "cut.gz: the gzip data is cut off"),
        ("flows.csv -o t.npz", "--modes"),
        ("flows.csv --modes ts src --where src=\\'Z\udcfcrich\\' -o t.npz", "nor UTF-8"),
        ("none.csv --modes ts src -o t.csv", "must end in .npz"),
        ("none.csv --modes ts src -o no/t.npz", "there is no directory"),
        ("flows.csv --like t.npz -o t.npz", "would overwrite"),
    ],
)
def test_bad_input_gives_one_line_and_leaves_files_as_they_were(run, line, message):
    Path("cut.gz").write_bytes(gzip.compress(FLOWS.encode())[:-12])
    Path("t.npz").write_text("earlier")
    status, out, err = run(f"build {line}")
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
    assert Path("t.npz").read_text() == "earlier" and len(list(Path().iterdir())) == 3


def test_accents_in_arguments_survive_an_ascii_locale(run):
    Path("sizes.csv").write_text("città,größe\nZürich,2\nBern,3\n", "utf-8")
    line = "build sizes.csv --modes città größe --value größe --where \"città = 'Zürich'\" --json"
    assert json.loads(run(line.encode().decode("ascii", "surrogateescape"))[1])["sum"] == 2


def test_a_pipe_is_read_without_pandas_or_pyarrow():
    script = (
        "import sys; sys.modules.update(pandas=None, pyarrow=None); from gpucp.cli import main; "
        "main('build - --modes ts:day src --json'.split())"
    )
    out = subprocess.check_output([sys.executable, "-c", script], input=gzip.compress(FLOWS.encode()), cwd=ROOT)
    assert json.loads(out)["sum"] == 3


def test_the_examples_in_the_manual_run(run, capsys):
    page, names = (ROOT / "docs/events.md").read_text("utf-8"), {}
    Path("flows.csv").write_text(re.search(r"```csv\n(.*?)```", page, re.DOTALL)[1])
    command, printed = re.search(r"```\n\$ gpucp (.*?)\n(.*?)```", page, re.DOTALL).groups()
    assert run(command) == (0, printed, "")
    with pytest.warns(UserWarning, match="never seen"):
        exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["new"].shape == names["X"].shape


@pytest.mark.slow
def test_the_benchmark_gives_its_peers_the_same_work(capsys):
    pytest.importorskip("pandas")
    bench(["events", "--rows", "2000", "--cells", "50"])
    rows = [line.split(" | ")[1:3] for line in capsys.readouterr().out.splitlines()[3:]]
    assert rows == [["50", "gpucp"], ["50", "polars"], ["50", "pandas"]]
