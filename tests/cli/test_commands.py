import json
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import gpucp
from gpucp.cli import fit, main
from tests import dense

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gpucp.write_tensor(dense.planted_counts(), "t.tns.gz")

    def command(line):
        return main(shlex.split(line)), *capsys.readouterr()

    return command


def test_demo_prints_real_patterns_and_saves_files_that_the_other_commands_read(run):
    status, out, err = run("demo --out here/there")
    assert (status, err) == (0, "") and "336,776 flights" in out and "CC0" in out
    assert re.search(r"carrier +United Air Lines.*\n +origin +EWR", out)
    assert "labels Mon to Sun" in run("info here/there/flights.npz")[1]
    assert "JetBlue" in run("info here/there/flights-model.npz")[1]


def test_fit_gives_what_the_library_gives(run):
    status, out, err = run(
        "fit t.tns.gz --rank 3 --method als --nonnegative --seed 4 --max-iter 7 --tol 0 -o m.npz --json"
    )
    X = gpucp.as_tensor(dense.planted_counts())
    expected = gpucp.decompose(X, 3, method="als", nonnegative=True, seed=4, max_iter=7, tol=0)
    facts = json.loads(out)
    assert (status, err, facts["objective"], facts["stop_reason"]) == (0, "", expected.objective, "max_iter")
    assert gpucp.load_model("m.npz").weights.tolist() == expected.model.weights.tolist() == facts["weights"]
    assert json.loads(run("info m.npz --json")[1])["objective"] == expected.objective


def test_fit_goes_on_from_a_saved_model_and_prints_components_when_not_saving(run):
    run("fit t.tns.gz --rank 2 --max-iter 2 -o m.npz")
    status, out, _ = run("fit t.tns.gz --rank 2 --init m.npz --fixed-modes 0 2 --method popt")
    assert status == 0 and "popt, poisson loss" in out and "Component 1" in out


def test_a_loss_with_a_parameter_and_a_ridge(run):
    assert "gcp-lbfgs, beta:1.5 loss" in run("fit t.tns.gz --rank 2 --loss beta:1.5 --max-iter 5")[1]
    run("fit t.tns.gz --rank 2 --method als --seed 0 -o plain.npz")
    facts = json.loads(run("fit t.tns.gz --rank 2 --method dgn --ridge 50 --init plain.npz -o m.npz --json")[1])
    assert json.loads(run("info m.npz --json")[1])["objective"] == facts["objective"] > facts["history"][0]["objective"]
    status, _, err = run("fit t.tns.gz --rank 2 --ridge 1")
    assert status == 2 and "--method als, qnr or dgn" in err and 0 < facts["fit"] < 1


def test_info_on_a_tensor(run):
    Path("z.tns").write_text("0 0 2\n3 1 5\n")
    status, out, err = run("info z.tns --json")
    facts = json.loads(out)
    assert (status, facts["shape"], facts["nnz"], facts["sum"], facts["empty_slices"]) == (0, [4, 2], 2, 7, [2, 0])
    assert err.startswith("gpucp: warning: z.tns, line 1") and run("info z.tns --index-base 0")[2] == ""


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("fit t.tns.gz", "--rank"),
        ("fit t.tns.gz --rank two", "invalid int"),
        ("fit t.tns.gz --rank 0", "rank must be"),
        ("fit t.tns.gz --rank 2 --method nope", "als, mu, popt"),
        ("fit t.tns.gz --rank 2 --shape 2 2 2", "line"),
        ("fit t.tns.gz --rank 2 --init t.tns.gz", "not a model file"),
        ("info 'no\x1b[2J\nsuch'", r"no\x1b[2J\nsuch: can't be read"),
        ("demo --out t.tns.gz", "directory"),
    ],
)
def test_bad_input_is_one_line_and_status_2(run, line, message):
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1) and err.startswith("gpucp: ") and message in err


@pytest.mark.parametrize("output", ["none/m.npz", ".", "new/", "t.tns.gz", "t.tns.gz/m.npz", "''", "m" * 300])
def test_a_bad_output_path_is_refused_before_anything_is_read(run, monkeypatch, output):
    monkeypatch.delattr(fit, "read_data")
    assert run(f"fit t.tns.gz --rank 2 -o {output}")[0] == 2
    assert [path.name for path in Path().iterdir()] == ["t.tns.gz"]


def test_ctrl_c_saves_the_model(run):
    command = [
        sys.executable,
        "-m",
        "gpucp",
        *["fit", "t.tns.gz", "--rank", "3", "--tol", "0", "--max-iter", "999999", "-o", "m.npz", "--progress"],
    ]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        next(line for line in process.stderr if "objective" in line)
        process.send_signal(signal.SIGINT)
        out, _ = process.communicate(timeout=60)
    assert process.returncode == 130 and "interrupted" in out and gpucp.load_model("m.npz").rank == 3


@pytest.mark.parametrize(("name", "warned"), [("m.csv", True), ("M.KTENSOR.gz", True), ("m.model", False)])
def test_a_model_saved_under_the_name_of_another_format_is_warned_of(run, name, warned):
    status, _, err = run(f"fit t.tns.gz --rank 1 --max-iter 1 --device numpy -o {name}")
    assert status == 0 and gpucp.load_model(name).rank == 1 and ("will be a .npz archive" in err) == warned


def test_importing_loads_nothing_heavy():
    heavy = {"jinja2", "matplotlib", "numba", "polars", "scipy", "tqdm"}
    script = f"import sys, gpucp.cli; gpucp.cli.main([]); print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


@pytest.mark.parametrize("page", ["README.md", "docs/usage.md", "docs/formats.md", "docs/losses.md", "docs/reports.md"])
def test_the_python_examples_in_the_docs_run(run, page):
    run("demo --out .")
    blocks, names = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL), {}
    exec("\n".join(blocks), names)
    assert isinstance(names["result"], gpucp.Result)
    if page == "docs/formats.md":
        lines = re.findall(r"(?m)^gpucp (convert .*)", (ROOT / page).read_text("utf-8"))
        assert [run(line)[0] for line in lines] == [0, 0]
