"""Programs that were written against a release keep working, and what it stored opens whole."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gpucp
from tests.promises import release

RELEASES = sorted((Path(__file__).parents[1] / "files" / "released").iterdir())
each_release = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)


def recorded(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


def assert_holds(now, then, where=""):
    """What an object showed is still there. It may show more."""
    if isinstance(then, dict):
        for name, own in then.items():
            assert name in now, f"{where}.{name}"
            assert_holds(now[name], own, f"{where}.{name}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for pair in zip(now, then, strict=True):
            assert_holds(*pair, where)
    else:
        assert now == then, where


@each_release
def test_every_call_takes_the_arguments_that_it_took(folder):
    calls = release.calls()
    for name, then in recorded(folder, "calls").items():
        assert name in calls
        if then is None:
            continue
        positional = [own for own in then if own[1] != "KEYWORD_ONLY" and own[1] != "VAR_KEYWORD"]
        assert calls[name][: len(positional)] == positional, name
        assert all(own in calls[name] for own in then), name
        assert all(own in then or own[2] != "required" for own in calls[name]), name


@each_release
def test_every_command_takes_the_flags_that_it_took(folder):
    flags, before = release.flags(), recorded(folder, "flags")
    for name, then in before.items():
        now = flags[name]
        assert (now["nargs"], now["default"]) == (then["nargs"], then["default"]), name
        assert now["required"] <= then["required"], name
        assert now["choices"] is None or set(then["choices"]) <= set(now["choices"]), name
    commands = {name.split()[0] for name in before}
    assert not [
        name for name, now in flags.items() if now["required"] and name not in before and name.split()[0] in commands
    ]


@each_release
def test_pickles_open_whole(folder):
    objects = pickle.loads((folder / "objects.pickle").read_bytes())
    assert_holds(release.plain(objects), recorded(folder, "objects"))
    assert isinstance(objects["error"], gpucp.InputError)
    assert all(repr(own) for own in objects.values())
    assert gpucp.event_summary(objects["model"]) == objects["summary"]


@each_release
def test_pickles_open_in_a_program_that_has_not_imported_gpucp(folder):
    program = "import pickle, sys; print(len(pickle.load(open(sys.argv[1], 'rb'))))"
    printed = subprocess.check_output([sys.executable, "-c", program, folder / "objects.pickle"], text=True)
    assert int(printed) == len(recorded(folder, "objects"))


@each_release
def test_what_was_unpickled_can_be_used(folder, tmp_path):
    objects = pickle.loads((folder / "objects.pickle").read_bytes())
    X, result = objects["tensor"], objects["result"]
    assert gpucp.objective(X, result.model) == pytest.approx(result.objective)
    result.model.save(tmp_path / "model")
    assert_holds(release.plain(gpucp.load_model(tmp_path / "model")), recorded(folder, "objects")["model"])
    gpucp.write_report(result.model, tmp_path / "page.html")
    assert "reached max_iter" in (tmp_path / "page.html").read_text()
    for name in gpucp.solvers.__all__:
        if name in objects:
            assert gpucp.decompose(X, 1, method=objects[name], max_iter=1, **release.FIT).iterations == 1


@each_release
def test_tensors_and_models_open_whole(folder):
    then, X, model = (
        recorded(folder, "objects"),
        gpucp.read_tensor(folder / "tensor.npz"),
        gpucp.load_model(folder / "model.npz"),
    )
    assert_holds(release.plain({"tensor": X, "model": model}), {name: then[name] for name in ("tensor", "model")})
    for owner in X, model:
        assert_holds(release.plain(gpucp.event_summary(owner)), then["summary"])


@each_release
@pytest.mark.parametrize("name", release.fits())
def test_a_checkpoint_goes_on_to_the_objective_that_the_release_reached(folder, name, tmp_path):
    path, options = shutil.copy(folder / f"checkpoint-{name}.npz", tmp_path / "run"), release.fits()[name] | release.FIT
    seen = []
    resumed = gpucp.decompose(release.COUNTS, 2, max_iter=5, checkpoint=path, callback=seen.append, **options)
    assert seen[0].iteration == 3
    assert resumed.objective == pytest.approx(recorded(folder, "objectives")[name], rel=1e-9)


@each_release
@pytest.mark.parametrize("name", release.fits())
def test_a_seed_gives_the_objective_that_it_gave(folder, name):
    result = gpucp.decompose(release.COUNTS, 2, max_iter=5, **release.fits()[name], **release.FIT)
    assert result.objective == pytest.approx(recorded(folder, "objectives")[name], rel=1e-9)
