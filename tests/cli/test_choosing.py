import json
import re
from pathlib import Path

import numpy as np
import pytest

import gpucp
from bench.__main__ import main as bench
from gpucp.cli import main
from tests import dense


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gpucp.write_tensor(dense.planted_counts(), "t.npz")
    labels = [["ann", "\x1b[2J"], [443, 23]]
    gpucp.CPModel([9, 1], [np.eye(2)] * 2, labels=labels, mode_names=["src", "port"], loss="poisson").save("a.npz")
    for name, port in ("b.npz", 443), ("c.npz", 80):
        gpucp.CPModel([8], [[[1]]] * 2, labels=[["ann"], [port]], mode_names=["src", "port"]).save(name)


def test_compare_prints_text_or_json(capsys):
    assert main(["compare", "a.npz", "b.npz"]) == 0
    assert r"\x1b[2J (100%)" in capsys.readouterr().out
    assert main(["compare", "a.npz", "b.npz", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["matches"], facts["only_a"], facts["cosines_a"]) == ([{"a": 0, "b": 0, "score": 1}], [1], [1, 0])
    assert facts["components_a"][0]["modes"][0] == {"name": "src", "labels": ["\x1b[2J"], "entries": [1]}


def test_rank_gives_what_the_library_gives(capsys):
    line = "rank t.npz --ranks 2 3 --starts 2 --seed 1 --method pdnr --plot r.svg --json"
    assert main(line.split()) == 0
    out, err = capsys.readouterr()
    facts = json.loads(out)
    same = gpucp.choose_rank(gpucp.read_tensor("t.npz"), [2, 3], starts=2, seed=1, method="pdnr")
    assert (facts["best"], facts["recommendation"], facts["method"], err) == (3, same.recommendation, "pdnr", "")
    assert [row["held_out"] for row in facts["table"]] == same.table["held_out"].to_list()
    assert "<svg" in Path("r.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare a.npz c.npz", "Mode 'port' has no label that both"),
        ("compare a.npz t.npz", "t.npz"),
        ("compare a.npz b.npz --min-score 2", "min_score"),
        ("rank t.npz --ranks 4", "at least two"),
        ("rank a.npz --ranks 1 2", "a.npz"),
        ("rank absent.npz --ranks 1 2 --plot t.npz", "must end in one of .png"),
        ("rank absent.npz --ranks 1 2 --plot no/r.png", "there is no directory"),
    ],
)
def test_bad_input_is_one_line(capsys, line, message):
    assert main(line.split()) == 2
    out, err = capsys.readouterr()
    assert not out and message in err and err.count("\n") == 1


@pytest.mark.slow
def test_the_examples_in_the_docs_run():
    page, names = (Path(__file__).parents[2] / "docs/choosing.md").read_text("utf-8"), {}
    gpucp.write_tensor(gpucp.read_tensor(Path(gpucp.__file__).parent / "data/flights.npz"), "flights.npz")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    commands = re.findall(r"^\$ gpucp (.*)", page, re.MULTILINE)
    assert names["choice"].best == 5 and [main(command.split()) for command in commands] == [0, 0]


@pytest.mark.slow
def test_the_benchmark_counts_its_hits(capsys):
    bench(["ranks", "poisson", "gaussian", "t.npz", "--ranks", "3", "--reach", "2", "--seeds", "1"])
    assert capsys.readouterr().out.count("| 3 | 1 of 1 |") == 3
