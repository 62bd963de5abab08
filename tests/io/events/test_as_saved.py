"""Small made-up files in the layouts of real programs, through the commands."""

import datetime as dt
import json
import shlex
from pathlib import Path

import pytest

import gpucp
from gpucp.cli import main
from tests.io.events.tables import build, by_label

FILES = Path(__file__).parents[2] / "files/as-saved"
A, B, C = "192.0.2.1", "192.0.2.2", "192.0.2.3"
X, Y = "198.51.100.1", "198.51.100.2"
FIRST, SECOND, THIRD = (dt.date(2024, 3, day) for day in (1, 2, 3))


def hour(day, hour):
    return dt.datetime(2024, 3, day, hour)


CASES = {
    "marker-header.log --modes c-ip sc-status": {(A, 200): 2, (B, 403): 1, (C, 404): 1},
    "marker-header.log --modes c-ip sc-status --separator ' '": {(A, 200): 2, (B, 403): 1, (C, 404): 1},
    "zeek-first-line.log --modes id.orig_h id.resp_p": {(A, 443): 2, (B, 53): 1},
    "footer.csv --modes sa da": {(A, X): 1, (B, X): 1, (A, Y): 1},
    "comments.txt --modes src dst --columns src dst weight ts": {(1, 2): 2, (2, 3): 1, (3, 1): 1},
    "year-first.csv --modes Date:day Level --date-order ymd": {
        (FIRST, "INFO"): 1,
        (SECOND, "WARN"): 1,
        (THIRD, "INFO"): 1,
    },
    "row-names.tsv --modes user item": {("ann", "pen"): 2, ("bob", "ink"): 1},
    "backslash-quote.log --modes ip status --columns ip ident user ts zone request status size": {
        (A, 200): 2,
        (B, 404): 1,
    },
    "backslash-quote.log --modes ts:hour status --columns ip ident user ts request status size": {
        (hour(1, 9), 200): 2,
        (hour(1, 9), 404): 1,
    },
    "zeek-bool.log --modes id.orig_h id.resp_h --where 'auth_success = true'": {(A, X): 1, (A, Y): 1},
    "zeek-mixed.log zeek-mixed.json --modes proto local_orig": {("tcp", True): 2, ("udp", False): 2},
    "cut-row.log --modes ts:hour id.orig_h": {(hour(1, 9), "192.0.2.10"): 1, (hour(1, 10), "192.0.2.11"): 1},
    "stray-quotes.tsv --modes user query": {("ann", '"best tv'): 1, ("bob", "news"): 20, ("cat", 'screen 27"'): 1},
    "spaces.txt --modes src dst ts:day --columns src dst ts": {
        (11, 21, FIRST): 1,
        (12, 21, FIRST): 1,
        (11, 21, SECOND): 1,
    },
    "blank-runs.txt --modes src dst": {(1, 2): 1, (10, 20): 1, (1, 20): 1},
    "double-colon.dat --modes user film ts:day --value stars --columns user film stars ts": {
        (1, 10, FIRST): 5,
        (2, 11, FIRST): 3,
        (1, 11, SECOND): 4,
    },
    "bad-line.json --modes src_ip dest_port --skip-bad-lines": {(A, 443): 1, (B, 53): 1},
    "leading-nul.json --modes host port": {("ann", 80): 1, ("bob", 22): 1},
    "time-syslog.csv --modes ts:hourofday user": {(9, "ann"): 1, (14, "bob"): 1},
    "time-syslog.csv --modes ts:day user --year 2024": {(FIRST, "ann"): 1, (SECOND, "bob"): 1},
    "time-tshark.csv --modes ts:hour user": {(hour(14, 8), "ann"): 1, (hour(14, 9), "bob"): 1},
    "time-kibana.csv --modes ts:hour user": {(hour(14, 9), "ann"): 1, (hour(14, 10), "bob"): 1},
    "time-kibana.csv --modes ts:hour user --time-format '%b %d, %Y @ %H:%M:%S.%f'": {
        (hour(14, 9), "ann"): 1,
        (hour(14, 10), "bob"): 1,
    },
    "padded-addresses.csv --columns src dst ts --modes src:subnet=24 ts:hourofday --date-order mdy --skip-bad-lines": {
        ("192.0.2.0/24", 7): 1,
        ("192.0.2.0/24", 8): 1,
        ("203.0.113.0/24", 8): 1,
    },
    "date-and-time.csv --modes Date,Time:hour Level": {
        (hour(1, 23), "INFO"): 1,
        (hour(2, 0), "WARN"): 1,
        (hour(2, 1), "INFO"): 1,
    },
    "needless-order.csv --modes start:hourofday station": {(8, 72): 1, (17, 116): 1},
    "odd-values.binetflow --modes SrcAddr Proto --where 'Dport < 1024'": {(A, "tcp"): 1, (B, "icmp"): 1},
    "odd-values-icmp.binetflow --modes SrcAddr Proto --where \"Proto != 'icmp' and Dport < 1024\"": {
        ("203.0.113.1", "tcp"): 1,
        ("203.0.113.2", "udp"): 1,
    },
    "container.zip --modes start end": {(72, 116): 2, (116, 72): 1},
    "container.xlsx --modes shop item": {("north", "pen"): 1, ("north", "ink"): 1, ("south", "ink"): 1},
    "json-array.json --modes src port": {(A, 53): 1, (B, 80): 1},
}
WARNED = ("cut-row.log", "bad-line.json", "padded-addresses.csv")


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.chdir(FILES)
    return lambda *words: (main(list(map(str, words))), *capsys.readouterr())


@pytest.mark.parametrize("line", CASES)
def test_a_file_gives_its_tensor_and_the_recipe_alone_reads_it_again(run, tmp_path, line):
    if "xlsx" in line:
        pytest.importorskip("python_calamine")
    files, tensor, model = line.partition(" --")[0].split(), tmp_path / "t.npz", tmp_path / "m.npz"
    status, _, err = run("build", *shlex.split(line), "-o", tensor)
    assert (status, "warning" in err) == (0, files[0] in WARNED)
    built = gpucp.read_tensor(tensor)
    assert by_label(built) == CASES[line]
    gpucp.decompose(built, 1, max_iter=2, seed=0, device="numpy").model.save(model)
    assert json.loads(run("build", *files, "--like", model, "--json")[1])["sum"] == built.values.sum()
    assert json.loads(run("score", model, *files, "--json")[1])["observed"] == built.values.sum()
    _, out, err = run("backtrack", model, *files, "--component", 0, "--json")
    assert (json.loads(out)["found"], "warning" in err) == (gpucp.event_summary(built)["rows_used"], files[0] in WARNED)


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("year-first.csv --modes Date:day Level", "--date-order ymd"),
        ("bad-line.json --modes src_ip dest_port", "--skip-bad-lines"),
        ("padded-addresses.csv --columns src dst ts --modes src ts:hour", "--skip-bad-lines"),
        ("time-syslog.csv --modes ts:day user", "--year 2024"),
        ("date-and-time.csv --modes Date+Time:hour Level", "'Date,Time:hour'"),
    ],
)
def test_a_refusal_names_the_way_out(run, line, advice):
    status, _, err = run("build", *shlex.split(line))
    assert status == 2 and advice in err


def test_a_whole_number_is_one_label_with_or_without_its_point(saved):
    pandas = pytest.importorskip("pandas")
    frames = [pandas.read_csv(FILES / f"int-float-{number}.csv") for number in (1, 2)]
    files = [saved(frame.to_csv(index=False), f"{number}.csv") for number, frame in enumerate(frames)]
    for sources in frames, files:
        built = build(sources, ["host", "port"])
        assert by_label(built) == {("ann", 80): 2, ("bob", 443): 2} and set(map(type, built.labels[1])) == {int}
        assert build(sources, ["host", "host"], value="port", reduce="distinct").values.tolist() == [1, 1]
    codes = build([*files, {"host": ["cy", "cy"], "port": ["007", "7"]}], ["host", "port"])
    assert codes.labels[1] == ("007", "7", "80", "443")
    assert build(files[1], like=codes).values.sum() == 2
