"""`rank`, `report` and `score` on an array of real values with missing cells."""

import json
from pathlib import Path

import numpy as np
import pytest

import gpucp
from gpucp.analysis.ranks import choosing
from gpucp.cli import main
from tests.analysis.forms import in_form, noisy_model
from tests.report.examples import facts, parsed

MODEL, _, READINGS = noisy_model((9, 8, 7), 2)
READINGS[0, 0, 0] -= 5
SPOILED, MASK, _ = in_form("mask", READINGS)
MISSING = int((~MASK).sum())

each_file = pytest.mark.parametrize("data", ["x.npy --mask mask.npy", "nan.npy", "listed.npz"])


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, array in {"x": SPOILED, "mask": MASK, "nan": in_form("nan", READINGS)[0], "short": MASK[1:]}.items():
        np.save(name, array)
    gpucp.write_tensor(in_form("listed", READINGS)[0], "listed.npz")
    MODEL.save("model.npz")


@each_file
def test_rank(data, capsys):
    assert main(f"rank {data} --ranks 1 2 --starts 2 --seed 0 --max-iter 20 --json".split()) == 0
    found = json.loads(capsys.readouterr().out)
    same = gpucp.choose_rank(SPOILED, [1, 2], mask=MASK, starts=2, seed=0, max_iter=20).table
    for column in "objective", "core_consistency":
        assert [row[column] for row in found["table"]] == pytest.approx(same[column].to_list(), rel=1e-6)
    assert found["missing"] == MISSING


@each_file
def test_report(data):
    assert main(f"report model.npz --tensor {data} -o page.html".split()) == 0
    page = parsed(Path("page.html").read_text("utf-8"))
    assert facts(page)["Missing"].startswith(f"{MISSING} cells") and page.find(".//*[@id='influence']") is not None


@each_file
def test_score(data, capsys):
    assert main(f"score model.npz {data} --json".split()) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["missing"], found["cells"], found["flagged"]) == (MISSING, MASK.sum(), 1)
    assert [row["z"] for row in found["rows"]] == pytest.approx(gpucp.anomalies(SPOILED, MODEL, mask=MASK, top=20)["z"])
    assert main(f"score model.npz {data} --by 0".split()) == 0
    out = capsys.readouterr().out
    assert f"Left out {MISSING} missing cells" in out and "Flagged 1 cell with |z|" in out and "leverage" in out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("rank x.npy --ranks 1 2 --mask short.npy", "The mask has shape (8, 8, 7)"),
        ("score model.npz x.npy --mask short.npy", "The mask has shape (8, 8, 7)"),
        ("score model.npz x.npy --mask-variable W", "needs --mask"),
        ("score model.npz events.csv --mask mask.npy", "mask is for tensors"),
        ("report model.npz --mask mask.npy -o page.html", "give that too"),
        ("report model.npz --tensor x.npy --mask mask.npy -o mask.npy", "the mask"),
    ],
)
def test_bad_input_is_one_line(capsys, line, message):
    assert main(line.split()) == 2
    out, err = capsys.readouterr()
    assert not out and message in err and err.count("\n") == 1


def test_every_fit_of_rank_gets_the_constraints(monkeypatch):
    asked = []

    def recorded(*arguments, constraints, **keywords):
        asked.append(constraints)
        return gpucp.decompose(*arguments, **keywords)

    monkeypatch.setattr(choosing, "decompose", recorded)
    assert main(["rank", "x.npy", "--ranks", "1", "2", "--max-iter", "1", "--constraints", "mode1=nonnegative"]) == 0
    assert asked == [{1: ["nonnegative"]}] * 8
