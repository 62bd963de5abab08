import re
import shlex
from pathlib import Path

import polars as pl
import pytest

from bench.__main__ import main as bench
from gpucp.cli import main

DOCS = Path(__file__).parents[1] / "docs"
# Whole words only, so that addresses and times must match. Those are what the tutorial finds.
FIGURE = re.compile(r"(?<![^\s(])-?\d+(?:(?:,\d{3})+(?:\.\d+)?|\.\d+(?:e-\d+)?%?|e-\d+|%)(?![^\s)])")


def outline(line):
    return FIGURE.sub("#", line).split()


def steps():
    """Each command, with the lines that are shown below it."""
    blocks = "".join(re.findall(r"```console\n(.*?)```", (DOCS / "tutorial.md").read_text("utf-8"), re.DOTALL))
    for command, *shown in map(str.splitlines, re.split(r"(?m)^\$ ", blocks)[1:]):
        yield command, [line for line in shown if line != "..."]


@pytest.mark.slow
def test_the_tutorial_finds_the_scan(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for command, shown in steps():
        program, *words = shlex.split(command.removeprefix("python -m "))
        assert not {"gpucp": main, "bench": bench}[program](words), command
        out, err = capsys.readouterr()
        printed = map(outline, out.splitlines())
        assert not err and [line for line in shown if outline(line) not in printed] == [], f"{command}\n{out}"
    scan = {"src": "10.1.16.199", "port": 23, "bytes": 60}
    planted, found = pl.read_csv("tuesday.csv").filter(**scan), pl.read_csv("scan.csv")
    assert planted.height == 1000 and found.filter(**scan).select(planted.columns).equals(planted)
    assert found.height < 1100 and "10.1.16.199" in Path("tuesday.html").read_text("utf-8")


def test_the_examples_of_findings_run():
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (DOCS / "findings.md").read_text("utf-8"), re.DOTALL):
        exec(example, names)
    assert names["rows"]["src"].to_list() == ["bob"] * 10
