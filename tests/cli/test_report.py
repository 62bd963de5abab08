import json
from pathlib import Path

import pytest

import gpucp
from gpucp.cli import main
from tests.report.examples import facts, flows, parsed


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flows().save("m.npz")
    Path("t.tns").write_text("74 1 1 3 5\n1 2 3 4 1\n")


def test_the_command_writes_what_the_library_writes(capsys):
    assert (
        main(["report", "m.npz", "--tensor", "t.tns", "--shape", "120", "7", "30", "4", "-o", "a.html", "--json"]) == 0
    )
    assert json.loads(capsys.readouterr().out) == {"output": "a.html", "rank": 4}
    gpucp.write_report(flows(), "b.html", tensor=gpucp.read_tensor("t.tns", shape=(120, 7, 30, 4)))
    assert Path("a.html").read_bytes() == Path("b.html").read_bytes()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("m.npz", "--output"),
        ("m.npz -o m.npz", "overwrite the model"),
        ("m.npz --tensor t.tns -o ./t.tns", "overwrite the tensor"),
        ("m.npz -o none/r.html", "no directory"),
        ("t.tns -o r.html", "not a model file"),
        ("m.npz --tensor t.tns -o r.html", "mode 0 ('ts:day')"),
    ],
)
def test_bad_input_changes_no_file(capsys, line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(["report", *line.split()]) == 2 and message in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


def test_the_demo_ends_with_a_report_and_survives_without_one(capsys):
    assert main(["demo", "--out", "there"]) == 0 and "flights-report.html" in capsys.readouterr().out.splitlines()[-1]
    assert facts(parsed(Path("there/flights-report.html").read_text("utf-8")))["Events"] == "336,776"
    Path("flights-report.html").mkdir()
    assert main(["demo", "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["report"] is None and "--out" in err
