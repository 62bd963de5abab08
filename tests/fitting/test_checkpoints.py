import json
import signal
import subprocess
import sys
import time
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpucp
from gpucp import InputError, decompose, losses, solvers
from gpucp.cli import main
from gpucp.fitting.checkpoint import codec
from gpucp.fitting.memory import check as memory
from gpucp.solvers.base import SOLVERS
from gpucp.solvers.problem import State
from gpucp.solvers.variational import Variational
from gpucp.tensor import DenseData, SparseData
from tests import dense

FILES = Path(__file__).parents[1] / "files"
COUNTS = dense.planted_counts()
X = gpucp.as_tensor(COUNTS)
# Of the stored files, whose methods have every kind of state between them.
SMALL = np.arange(24).reshape(4, 3, 2) ** 2 % 7
STORED = {
    "search": {"method": "search", "starts": 2, "max_iter": 3},
    "hybrid": {"method": solvers.Hybrid(first_iter=4)},
    "admm": {"method": "admm", "constraints": {0: ["nonnegative", "smooth"], 1: "unimodal"}},
    **{name: {"method": name} for name in ("mu", "als", "popt", "dgn", "qnr", "ggn")},
}


def stop_after(count):
    seen = []
    return lambda step: seen.append(step) or len(seen) == count


def assert_same(resumed, unbroken):
    np.testing.assert_equal(tuple(resumed.model), tuple(unbroken.model))
    assert [r.objective for r in resumed.history] == [r.objective for r in unbroken.history]
    for name in "objective", "stop_reason", "restarts", "seed", "method":
        assert getattr(resumed, name) == getattr(unbroken, name)
    assert [(s.objective, s.iterations) for s in resumed.starts] == [
        (s.objective, s.iterations) for s in unbroken.starts
    ]


def in_pieces(path, lengths, data=X, **options):
    for length in lengths:
        decompose(data, 3, checkpoint=path, callback=stop_after(length), **options)
    return decompose(data, 3, checkpoint=path, **options)


@pytest.mark.parametrize("name", SOLVERS)
def test_every_method_goes_on_to_the_last_bit(tmp_path, name):
    options = {"method": name, "seed": 0, "starts": 2, "max_iter": 7, "device": "cpu"}
    assert_same(in_pieces(tmp_path / "run", [1, 2, 4, 2], **options), decompose(X, 3, **options))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "dgn", "dtype": "float32", "nonnegative": True},
        {"method": "popt", "init": dense.random_model(X.shape, 3), "fixed_modes": [1]},
        {"method": "gcp-adam", "loss": "huber"},
        {"method": "mirror", "data": COUNTS + 1},
        {"method": solvers.SVDrop(gamma=1.01, max_restarts=3)},
        {"method": solvers.ALS(ridge=0.5), "device": "numpy"},
    ],
)
def test_other_kinds_of_fit(tmp_path, options):
    options = {"seed": 0, "max_iter": 6, "device": "cpu", **options}
    resumed = in_pieces(tmp_path / "run", [2, 1], **options)
    assert_same(resumed, decompose(options.pop("data", X), 3, **options))


@settings(max_examples=4)
@given(st.lists(st.integers(1, 40), min_size=2, max_size=5), st.sampled_from(["poisson", "gaussian"]))
def test_a_search_can_be_cut_anywhere(tmp_path_factory, lengths, loss):
    options = {"method": solvers.Search(rounds=3), "seed": 1, "loss": loss, "device": "cpu"}
    assert_same(in_pieces(tmp_path_factory.mktemp("cut") / "run", lengths, **options), decompose(X, 3, **options))


def test_a_fit_moves_between_devices(tmp_path, cupy):
    options = {"method": "popt", "seed": 0, "tol": 0}
    for device, limit in ("numpy", 1), ("cuda", 2), ("cpu", 3):
        result = decompose(X, 3, max_iter=limit, device=device, checkpoint=tmp_path / "run", **options)
    assert result.objective == pytest.approx(decompose(X, 3, max_iter=3, **options).objective, rel=1e-9)


def test_the_seed_and_the_choice_of_auto_are_kept_and_a_finished_fit_is_not_repeated(tmp_path, monkeypatch):
    path = tmp_path / "run"
    path.touch()
    first = decompose(X, 3, max_iter=4, checkpoint=path, device="cpu")
    unbroken = decompose(X, 3, seed=first.seed, device="cpu")
    monkeypatch.setattr(memory, "share", lambda *_: 0.9)
    resumed = decompose(X, 3, checkpoint=path, device="cpu")
    assert_same(resumed, unbroken)
    assert resumed.history[:5] == first.history and resumed.seconds > resumed.history[-1].seconds
    assert np.all(np.diff([record.seconds for record in resumed.history]) > 0)
    assert_same(decompose(X, 3, checkpoint=path, device="cpu", callback=lambda _: 1 / 0), unbroken)


def test_ctrl_c_in_the_middle_of_an_iteration_saves_the_last_whole_one(tmp_path, monkeypatch):
    options, step, calls = {"method": "mu", "seed": 0, "max_iter": 8, "device": "cpu"}, solvers.MU.step, []

    def interrupted(*arguments):
        calls.append(state := step(*arguments))
        return state if len(calls) != 5 else signal.default_int_handler(signal.SIGINT, None)

    monkeypatch.setattr(solvers.MU, "step", interrupted)
    cut = decompose(X, 3, checkpoint=tmp_path / "run", checkpoint_every=1000, **options)
    resumed = decompose(X, 3, checkpoint=tmp_path / "run", **options)
    assert cut.stop_reason == "interrupted" and len(calls) == 5 + 4
    assert_same(resumed, decompose(X, 3, **options))
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.parametrize("write", [1, 2])
def test_ctrl_c_lets_a_write_finish(tmp_path, monkeypatch, write):
    savez, calls = np.savez, []

    def interrupted(*arguments, **arrays):
        calls.append(1)
        if len(calls) == write:
            signal.raise_signal(signal.SIGINT)
        savez(*arguments, **arrays)

    monkeypatch.setattr(np, "savez", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = decompose(X, 3, max_iter=4, checkpoint=tmp_path / "run", checkpoint_every=1000)
    finally:
        signal.signal(signal.SIGINT, before)
    assert (result.stop_reason, len(calls)) == (["interrupted", "max_iter"][write - 1], write)
    assert decompose(X, 3, max_time=0, checkpoint=tmp_path / "run").history == result.history


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": COUNTS + np.eye(1, COUNTS.size).reshape(COUNTS.shape)}, "its tensor is 14 x 11 x 9 with"),
        ({"X": COUNTS[::-1]}, "its tensor is"),
        ({"rank": 4}, "its rank is 3, not 4"),
        ({"method": "popt"}, "its method is mu, not popt"),
        ({"method": solvers.MU(inner=3)}, r"its method is mu, not mu\(inner=3\)"),
        ({"seed": 1}, "its seed is 0, not 1"),
        ({"starts": 2}, "its starts is 1, not 2"),
        ({"tol": 0}, "its tol is"),
        ({"dtype": "float32"}, "its dtype is"),
        ({"init": dense.random_model(X.shape, 3)}, "its init is random, not a model"),
    ],
)
def test_another_fit_is_refused_and_leaves_the_file_intact(tmp_path, changes, message):
    options = {"X": X, "rank": 3, "method": "mu", "seed": 0, "max_iter": 2, "checkpoint": tmp_path / "run"}
    decompose(**options)
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(InputError, match=f"run: this checkpoint is of another fit: {message}"):
        decompose(**options | changes)
    assert (tmp_path / "run").read_bytes() == before


def test_a_checkpoint_that_another_fit_writes_meanwhile_is_left_alone(tmp_path):
    decompose(X, 2, max_iter=1, checkpoint=tmp_path / "other")
    other, path = (tmp_path / "other").read_bytes(), tmp_path / "run"
    with pytest.warns(UserWarning, match="another fit has written"):
        decompose(
            X, 3, max_iter=3, checkpoint=path, callback=lambda step: step.iteration == 2 and not path.write_bytes(other)
        )
    assert path.read_bytes() == other


def test_another_custom_loss_is_refused(tmp_path):
    def fit(scale, limit):
        loss = losses.Custom(lambda x, m: scale * (m - x) ** 2, lambda x, m: 2 * scale * (m - x))
        return decompose(X, 2, loss=loss, max_iter=limit, checkpoint=tmp_path / "run")

    assert fit(1, 2).history == fit(1, 3).history[:3]
    with pytest.raises(InputError, match="another custom loss"):
        fit(2, 4)


def test_other_files_are_never_overwritten(tmp_path):
    decompose(X, 2, max_iter=1, checkpoint=tmp_path / "whole").model.save(tmp_path / "model")
    whole = (tmp_path / "whole").read_bytes()
    (tmp_path / "notes").write_text("my thesis")
    (tmp_path / "cut").write_bytes(whole[:-40])
    at = whole.index(b"array1.npy") + 200
    (tmp_path / "flipped").write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
    for name, message in (
        ("model", "holds a model"),
        ("notes", "not a checkpoint"),
        ("cut", "damaged"),
        ("flipped", "damaged"),
    ):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(InputError, match=f"{name}: .*{message}"):
            decompose(X, 2, checkpoint=tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    for name in "no/run", "folder/", "x" * 300:
        with pytest.raises(InputError, match="can't be written"):
            decompose(X, 2, checkpoint=f"{tmp_path}/{name}")
    with pytest.raises(InputError, match="is a checkpoint"):
        gpucp.load_model(tmp_path / "whole")
    with pytest.raises(InputError, match="needs a checkpoint"):
        decompose(X, 2, checkpoint_every=1)


@pytest.mark.skipif(sys.platform == "win32", reason="It needs a limit on the size of files")
def test_a_full_disk_leaves_the_last_checkpoint_whole_and_the_fit_goes_on(tmp_path):
    import resource

    path, options = tmp_path / "run", {"method": "popt", "seed": 0, "max_iter": 6, "device": "cpu"}
    unbroken, limits = decompose(X, 3, **options), resource.getrlimit(resource.RLIMIT_FSIZE)
    decompose(X, 3, checkpoint=path, callback=stop_after(2), **options)
    before = path.read_bytes()
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.warns(UserWarning, match="run: can't be written.*earlier checkpoint there is whole") as warned:
            result = decompose(X, 3, checkpoint=path, checkpoint_every=0, **options)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(warned) == 1 and path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
    assert_same(result, unbroken)
    assert_same(decompose(X, 3, checkpoint=path, **options), unbroken)


def _when_rewritten(job, path):
    stamp = path.exists() and path.stat().st_mtime_ns
    while job.poll() is None and (path.exists() and path.stat().st_mtime_ns) == stamp:
        time.sleep(0.002)


def _command(folder, more):
    gpucp.write_tensor(X, folder / "t.tns")
    line = f"fit t.tns --rank 6 --seed 0 --device numpy --checkpoint run -o m.npz {more}"
    return [sys.executable, "-m", "gpucp", *line.split()]


@pytest.mark.skipif(sys.platform == "win32", reason="It needs SIGKILL")
@pytest.mark.slow
def test_killed_twenty_times_it_ends_with_the_model_of_an_unbroken_run(tmp_path):
    command = _command(tmp_path, "--starts 3 --max-iter 130 --tol 0 --checkpoint-every 0")
    for delay in np.random.default_rng(0).uniform(0, 0.03, 20):
        with subprocess.Popen(command, cwd=tmp_path) as job:
            _when_rewritten(job, tmp_path / "run")
            time.sleep(delay)
            job.kill()
        assert job.returncode == -signal.SIGKILL
    subprocess.run(command, cwd=tmp_path, check=True)
    unbroken = decompose(X, 6, seed=0, device="numpy", starts=3, max_iter=130, tol=0)
    np.testing.assert_equal(tuple(gpucp.load_model(tmp_path / "m.npz")), tuple(unbroken.model))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.npz", "run", "t.tns"]


@pytest.mark.skipif(sys.platform == "win32", reason="It needs SIGTERM")
def test_sigterm_saves_and_then_ends_the_program(tmp_path, capsys):
    command = _command(tmp_path, "--method mu --max-iter 1000000 --tol 0 --checkpoint-every 1000")
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE) as job:
        _when_rewritten(job, tmp_path / "run")
        time.sleep(1)
        job.terminate()
        assert (job.wait(), job.stderr.read()) == (143, b"")
    assert main(["info", str(tmp_path / "run"), "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["kind"] == "checkpoint" and facts["iteration"] > 1 and not (tmp_path / "m.npz").exists()


def fingerprint(tensor):
    return (tensor if isinstance(tensor, DenseData) else SparseData(tensor)).fingerprint


def test_a_tensor_has_one_fingerprint_in_any_form():
    from gpucp.tensor import DenseData

    wide = np.random.default_rng(0).integers(3, size=(3, 1100, 1000), dtype=np.int8)
    assert fingerprint(DenseData(wide)) == fingerprint(gpucp.as_tensor(wide))
    values = np.random.default_rng(0).random((3, 30, 30)).round(2)
    assert fingerprint(gpucp.as_tensor(sum(values))) == fingerprint(gpucp.as_tensor(sum(values[::-1])))


@pytest.mark.parametrize("name", STORED)
def test_a_version_1_checkpoint_goes_on(tmp_path, name):
    (tmp_path / "run").write_bytes((FILES / f"checkpoint-v1-{name}.npz").read_bytes())
    options = {"seed": 0, "tol": 0, "device": "numpy", "max_iter": 4, **STORED[name]}
    stored = decompose(SMALL, 2, checkpoint=tmp_path / "run", max_time=0, **options)
    assert (stored.starts[-1].start, stored.starts[-1].iterations) == (options.get("starts", 1) - 1, 2)
    resumed = decompose(SMALL, 2, checkpoint=tmp_path / "run", **options)
    assert resumed.objective == pytest.approx(decompose(SMALL, 2, **options).objective, rel=1e-6)


def test_a_stored_checkpoint_of_complete_goes_on(tmp_path):
    (tmp_path / "run").write_bytes((FILES / "checkpoint-v1-complete.npz").read_bytes())
    options, seen = {"mask": SMALL != 2, "seed": 0, "fits": 2, "max_iter": 4, "device": "numpy"}, []
    resumed = gpucp.complete(SMALL, 2, checkpoint=tmp_path / "run", callback=seen.append, **options)
    assert [own.iteration for own in seen] == [3, 4]
    np.testing.assert_allclose(resumed.to_array(), gpucp.complete(SMALL, 2, **options).to_array(), rtol=1e-6)


def test_the_stored_files_hold_every_class_and_field_of_the_format():
    def subclasses(kind):
        return {kind}.union(*map(subclasses, kind.__subclasses__()))

    assert {kind for kind in subclasses(State) if kind.__module__.startswith("gpucp.")} <= set(
        codec.stored_classes(Variational()).values()
    )
    headers = b"".join(np.load(path)["header"].tobytes() for path in FILES.glob("checkpoint-v1-*.npz")).decode()
    for name, kind in codec.stored_classes(Variational()).items():
        names = [field.name for field in fields(kind)] if is_dataclass(kind) else kind._fields
        assert f'["{name}", {{' in headers and all(f'"{field}": ' in headers for field in names)
