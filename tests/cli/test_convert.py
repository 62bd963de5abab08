import argparse
import json
from pathlib import Path

import pytest

import gpucp
from gpucp import InputError
from gpucp.cli import convert
from tests import dense
from tests.io.helpers import assert_same_model


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("t.tns").write_text("1 2 5\n3 1 7\n")
    dense.random_model((3, 2), 2).save("m.npz")
    convert.add_arguments(parser := argparse.ArgumentParser())
    parser.add_argument("--json", action="store_true")

    def command(line):
        assert convert.run(parser.parse_args(line.split())) == 0
        return capsys.readouterr().out

    return command


def test_a_tensor(run):
    out = run("t.tns --shape 4 2 -o t.sptensor --output-index-base 0")
    assert out == "Wrote t.sptensor: a tensor of shape 4 x 2, nonzeros 2.\n"
    assert Path("t.sptensor").read_text() == "sptensor indices-start-at-zero\n2\n4 2\n2\n0 1 5\n2 0 7\n"


def test_a_model(run):
    facts = json.loads(run("m.npz -o m.ktensor --json"))
    assert facts == {"kind": "model", "shape": [3, 2], "rank": 2, "output": "m.ktensor"}
    run("m.ktensor -o back.npz")
    assert_same_model(gpucp.load_model("back.npz"), *gpucp.load_model("m.npz"))
    run("m.npz -o m.csv")
    assert Path("m.csv").read_text("utf-8-sig").startswith("mode,index,label,component0,component1\nweight,,,1.0,1.0\n")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("t.tns -o t.tns", "overwrite"),
        ("t.tns -o t.csv", r"must end in \.npz, \.tns"),
        ("m.npz -o m.tns", r"must end in \.npz, \.ktensor"),
        ("t.tns -o u.tns --shape 2 2", "line 2"),
    ],
)
def test_a_refusal_writes_nothing(run, line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(InputError, match=message):
        run(line)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
