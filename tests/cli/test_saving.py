"""No work is lost, and no file is destroyed."""

import errno
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import gpucp
from gpucp.cli import main
from gpucp.io import drafts
from gpucp.io.file_kinds import file_kind
from tests import dense

ARRAY = dense.random_counts((3, 4, 2))
FIT = "fit t.tns --rank 1 --seed 7 --method mu --device numpy"
needs_full_device = pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    for name in ("here", "home", "temp", "here/out"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temp"))
    gpucp.write_tensor(ARRAY, "t.tns")
    gpucp.write_tensor(ARRAY, "t.npz")
    gpucp.decompose(ARRAY, 1, method="mu", seed=0, max_iter=2, device="numpy").model.save("m.npz")
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.fixture
def fill(monkeypatch):
    """Makes the folders with these names full."""
    publish, full = drafts.Draft.publish, []

    def unless_full(draft):
        if draft._target.parent.name in full:
            raise OSError(errno.ENOSPC, "No space left on device")
        publish(draft)

    monkeypatch.setattr(drafts.Draft, "publish", unless_full)
    return lambda names: full.extend(names.split())


@pytest.mark.parametrize(("full", "folder"), [("out", "here"), ("out here", "home"), ("out here home", "temp")])
def test_a_model_that_cannot_be_saved_goes_to_another_folder(run, fill, tmp_path, full, folder):
    run(f"{FIT} -o good.npz")
    fill(full)
    status, out, err = run(f"{FIT} -o out/m.npz --json")
    facts = json.loads(out)
    assert status == 2 and facts["seed"] == 7 and "No space left" in err and f"saved as {facts['output']} " in err
    assert [(str(path), path.parent.name) for path in tmp_path.rglob("*gpucp-*")] == [(facts["output"], folder)]
    assert gpucp.load_model(facts["output"]).weights == gpucp.load_model("good.npz").weights


def test_without_any_folder_the_result_and_the_components_are_printed(run, fill):
    fill("out here home temp")
    status, out, err = run(f"{FIT} -o out/m.npz")
    assert status == 2 and re.search(r"seed +7", out) and "Component 0" in out and "No other folder" in err


def test_the_choice_of_rank_outlasts_its_plot(run, fill):
    fill("out")
    status, out, _ = run("rank t.tns --ranks 1 2 --method mu --device numpy --max-iter 3 --plot out/r.svg --json")
    assert status == 2 and file_kind(Path(json.loads(out)["plot"])) == "picture"


@pytest.mark.parametrize(
    ("line", "kind"),
    [
        ("build events.csv --modes user item -o out/t.tns.xz", "tensor"),
        ("score m.npz t.npz -o out/rows.csv", "table of findings"),
        ("backtrack built.npz events.csv --component 0 -o out/rows.csv", "table of findings"),
    ],
)
def test_what_was_made_from_events_goes_to_another_folder_too(run, fill, line, kind):
    Path("events.csv").write_text("user,item\nann,pen\nbob,ink\n")
    gpucp.decompose(gpucp.from_events("events.csv", ["user", "item"]), 1, device="numpy").model.save("built.npz")
    fill("out")
    status, out, _ = run(f"{line} --json")
    assert status == 2 and file_kind(Path(json.loads(out)["output"])) == kind


def test_ctrl_c_during_the_save_loses_nothing(run, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
    assert "saved" in run(f"{FIT} -o new.npz")[1] and gpucp.load_model("new.npz").rank == 1


@needs_full_device
@pytest.mark.parametrize("line", ["info t.tns", "info t.tns --json", "--help", "--version", f"{FIT} -o new.npz"])
def test_a_full_stdout_is_one_line_and_a_fit_is_told_on_stderr(run, monkeypatch, line):
    with Path("/dev/full").open("w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        status, _, err = run(line)
    assert status == 2 and err.endswith("gpucp: standard output can't be written: No space left on device.\n")
    assert bool(re.search(r"seed +7", err)) == Path("new.npz").exists() == line.startswith("fit")


@needs_full_device
def test_a_warning_to_a_full_stderr_does_not_end_the_fit(run, monkeypatch):
    with Path("/dev/full").open("w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", full)
        assert run(f"{FIT} -o warned.csv")[0] == 0


@pytest.mark.parametrize(
    ("line", "victim", "found"),
    [
        ("report m.npz", "t.npz", "a tensor"),
        ("report m.npz", "t.tns", "a tensor"),
        ("report m.npz", "m.ktensor", "a model"),
        ("report m.npz", "notes.txt", "a file of another kind"),
        ("report m.npz", "link.html", "a tensor"),
        (FIT, "t.npz", "a tensor"),
        (FIT, "events.csv", "a table"),
        (FIT, "arrays.npz", "a workbook or set of arrays"),
        ("build events.csv --modes user item", "m.npz", "a model"),
        ("score m.npz t.npz", "events.csv", "a table"),
        ("backtrack m.npz t.npz --component 0", "events.csv", "a table"),
        ("convert t.tns", "m.npz", "a model"),
        ("convert m.npz", "t.npz", "a tensor"),
        ("convert m.npz", "events.csv", "a table"),
    ],
)
def test_a_file_of_another_kind_is_not_overwritten(run, line, victim, found):
    Path("notes.txt").write_text("Ask Ann.\n")
    Path("events.csv").write_text("user,item\nann,pen\n")
    Path("link.html").symlink_to("t.npz")
    np.savez("arrays.npz", X=ARRAY)
    gpucp.load_model("m.npz").to_ktensor("m.ktensor")
    before = Path(victim).read_bytes()
    status, _, err = run(f"{line} -o {victim}")
    assert status == 2 and f"would overwrite {found}." in err and Path(victim).read_bytes() == before


@pytest.mark.parametrize(
    "line",
    [
        "report m.npz -o page",
        "score m.npz t.npz -o new.csv",
        "score m.npz t.npz --by mode0 -o new.csv",
        "backtrack m.npz t.npz --component 0 -o new.csv",
        f"{FIT} -o model",
        *(f"convert t.npz -o new.{suffix}" for suffix in ("npz", "tns", "tns.xz", "sptensor")),
        *(f"convert m.npz -o new.{suffix}" for suffix in ("npz", "ktensor", "csv")),
    ],
)
def test_an_empty_file_and_a_commands_earlier_output_are_replaced(run, line):
    Path(line.split()[-1]).touch()
    assert [run(line)[0] for _ in range(2)] == [0, 0]


def test_replacing_the_start_is_allowed_and_said(run):
    status, _, err = run(f"{FIT} --init m.npz -o m.npz")
    assert status == 0 and "will replace the one that it starts from" in err


@pytest.mark.parametrize(
    "line",
    [
        "info two.mat",
        "score m.npz two.mat",
        "backtrack m.npz two.mat --component 0",
        "convert two.mat -o new.tns",
        "fit two.mat --rank 1 --method mu --device numpy",
        "rank two.mat --ranks 1 2 --method mu --device numpy --max-iter 2",
        "report m.npz --tensor two.mat -o new.html",
    ],
)
def test_variable_is_taken_wherever_a_tensor_is_read(run, line):
    scipy.io.savemat("two.mat", {"X": ARRAY, "doses": np.eye(2)})
    assert "--variable" in run(line)[2] and run(f"{line} --variable X")[0] == 0


def test_write_report_replaces_a_page_but_no_tensor_or_model(tmp_path):
    model = gpucp.CPModel([2], [[[1], [3]], [[4]]])
    model.save(tmp_path / "m.npz")
    gpucp.write_tensor(np.eye(2), tmp_path / "t.tns")
    for name, kind in ("m.npz", "model"), ("t.tns", "tensor"):
        with pytest.raises(gpucp.InputError, match=f"would overwrite a {kind}"):
            gpucp.write_report(model, tmp_path / name)
        assert file_kind(tmp_path / name) == kind
    for _ in range(2):
        gpucp.write_report(model, tmp_path / "page")
    assert file_kind(tmp_path / "page") == "page"


def test_a_command_imports_no_other(pytestconfig):
    program = "import sys; from gpucp.cli import main; main(['build']); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program], cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert "gpucp build --help" in done.stderr
    assert {"gpucp.cli.build", "gpucp.cli.fit", "gpucp.report"} & {*done.stdout.split()} == {"gpucp.cli.build"}
