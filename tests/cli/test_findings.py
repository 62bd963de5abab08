import csv
import json
import shlex
from pathlib import Path

import pytest

import gpucp
from gpucp.cli import main

FORMULAS = ["=1+1", "+1+cmd", "-2+3", "@SUM(A1)", "a;=1", "＝1"]
HOSTS = ["\x1b[31mred\x9b", "\u202eright", "x" * 500, *FORMULAS]


def write(name, day, extra=()):
    with Path(name).open("w", newline="", encoding="utf-8") as file:
        rows = [[f"2024-03-0{day} 0{hour}:00", host, "-73.5", "\t=2"] for hour in (1, 2) for host in HOSTS]
        csv.writer(file).writerows([["ts", "host", "=lon\x1b", "note"], *rows, *extra])


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("old.csv", 4)
    write("new.csv", 5, [["2024-03-05 02:30", "=new\x07", "1", ""]] * 30)
    gpucp.write_tensor(X := gpucp.from_events("old.csv", ["ts:hour", "host"]), "old.npz")
    gpucp.decompose(X, 1, seed=0, device="numpy").model.save("m.npz")
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def saved(name):
    with Path(name).open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_score_says_what_it_did(run):
    status, out, err = run("score m.npz new.csv --top 1")
    assert (status, err) == (0, "")
    assert "Scored 48 events in 19 cells.\nFolded in 2 bins of 'ts:hour'." in out
    assert "'host' has 1 label that the model has never seen, with 30 events: =new\\x07 (30)." in out
    assert "Flagged 1 cell with log_p of at most -7.6: the level 0.01 over all 20 cells, zeros too." in out
    assert out.splitlines()[-1].split() == ["2024-03-05", "02:00", "=new\\x07", "30", "2.053", "-55.1", "yes", "host"]


def test_score_tells_of_a_filter(run):
    assert "The filter note is not null left out 30 rows." in run("score m.npz new.csv --where 'note is not null'")[1]


def test_json_holds_the_facts_and_the_rows(run):
    facts = json.loads(run("score m.npz new.csv --no-floor --top 2 --json")[1])
    assert facts["unseen"] == [{"mode": "host", "count": 1, "events": 30, "labels": [["=new\x07", 30]]}]
    assert (len(facts["rows"]), facts["flagged"], facts["folded_in"]) == (2, 1, {"mode": "ts:hour", "bins": 2})
    assert facts["rows"][0]["ts:hour"] == "2024-03-05T02:00:00" and facts["rows"][0]["log_p"] is None
    facts = json.loads(run("backtrack m.npz old.csv --component 0 --json")[1])
    assert (facts["found"], facts["coverage"], facts["rows"][0]["line"]) == (18, 1, 2)


COMMANDS = [
    "score m.npz new.csv",
    "score m.npz old.npz --by host",
    "backtrack m.npz old.npz --component 0",
    "backtrack m.npz old.csv new.csv --component 0",
]


@pytest.mark.parametrize("command", COMMANDS)
def test_labels_drive_neither_a_terminal_nor_a_spreadsheet(run, command):
    status, out, err = run(f"{command} -o out.csv")
    assert status == 0 and all(line.isprintable() and len(line) < 160 for line in (out + err).split("\n"))
    assert run(f"{command} --json")[1].isascii()
    hosts = {row["host"] for row in saved("out.csv")} - {"'=new\x07"}
    assert hosts == {"'" + HOSTS[0], *HOSTS[1:3], "a;'=1", *("'" + text for text in FORMULAS if text != "a;=1")}


def test_saved_rows_keep_their_numbers_and_all_are_saved(run):
    _, out, _ = run("backtrack m.npz old.csv old.csv --component 0 -o out.csv")
    assert out.count("old.csv") == 20 and "in 36 of 36 rows" in out and "Saved 36 rows as out.csv" in out
    assert {(row["'=lon\x1b"], row["note"]) for row in saved("out.csv")} == {("-73.5", "'\t'=2")}
    run("score m.npz new.csv --top 3 -o out.csv")
    assert len(saved("out.csv")) == 3 and saved("out.csv")[0]["ts:hour"] == "2024-03-05 02:00:00"


def test_a_tensor_in_text_needs_no_labels(run):
    gpucp.write_tensor(gpucp.read_tensor("old.npz"), "old.tns")
    gpucp.load_model("m.npz").to_ktensor("m.ktensor")
    assert "=1+1" in run("score m.npz old.tns")[1] and "Flagged 0 cells" in run("score m.ktensor old.tns --by 1")[1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("score m.npz nowhere.csv", "nowhere.csv"),
        ("score old.npz m.npz", "old.npz"),
        ("score m.npz m.npz", "m.npz"),
        ("score m.npz old.npz new.csv", "only tables can be given several at a time"),
        ("score m.npz new.csv --shape 2 2", "are for tensors"),
        ("score m.npz new.csv -o new.csv", "would overwrite"),
        ("score m.npz 'n*.csv' -o new.csv", "would overwrite"),
        ("score m.npz new.csv -o out.npz", "must end in .csv"),
        ("score m.npz new.csv --by -1", "by must be"),
        ("score m.npz new.csv --by port", "'ts:hour', 'host'"),
        ("backtrack m.npz old.csv --component 1", "no component 1"),
        ("backtrack m.npz old.csv --component 0 --top 0", "top must be"),
        ("backtrack m.npz old.csv", "--component"),
    ],
)
def test_bad_input_gives_one_line(run, command, message):
    status, out, err = run(command)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
