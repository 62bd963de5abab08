import json

import numpy as np
import pytest

import gpucp
from gpucp.cli import main
from tests.fitting.test_complete import MASK, NOISY, TRUTH


@pytest.fixture
def holes(tmp_path):
    np.save(path := tmp_path / "holes.npy", np.where(MASK, NOISY, np.nan))
    return path


def run(*words):
    return main(["complete", *map(str, words), "--rank", "3", "--seed", "0"])


def test_it_saves_the_model_and_the_filled_array(holes, tmp_path, capsys):
    assert run(holes, "-o", tmp_path / "m.npz", "--filled", tmp_path / "full.npy") == 0
    assert "full.npy" in capsys.readouterr().out
    predicted = gpucp.complete(NOISY, 3, mask=MASK, seed=0).to_array()
    np.testing.assert_array_equal(gpucp.load_model(tmp_path / "m.npz").to_array(), predicted)
    np.testing.assert_array_equal(np.load(tmp_path / "full.npy"), np.where(MASK, NOISY, predicted))
    assert np.abs(predicted - TRUTH).mean() < 0.2 * np.abs(TRUTH).mean()


def test_a_list_of_readings_gives_the_same(tmp_path, capsys):
    np.savetxt(tmp_path / "t.tns", np.column_stack([np.argwhere(MASK) + 1, NOISY[MASK]]), "%d %d %d %.17g")
    assert run(tmp_path / "t.tns", "--unlisted", "missing", "-o", tmp_path / "m.npz", "--json") == 0
    assert json.loads(capsys.readouterr().out)["missing"] == (~MASK).sum()
    np.testing.assert_array_equal(
        gpucp.load_model(tmp_path / "m.npz").to_array(), gpucp.complete(NOISY, 3, mask=MASK, seed=0).to_array()
    )
    assert run(tmp_path / "t.tns", "-o", tmp_path / "m.npz") == 2
    assert "No cell is missing" in capsys.readouterr().err


def test_it_overwrites_nothing_and_saves_something(holes, tmp_path, capsys):
    before = holes.read_bytes()
    for words, message in [
        ((), "Say what to save"),
        (("--filled", holes), "would overwrite the tensor"),
        (("-o", holes), "would overwrite the tensor"),
        (("-o", tmp_path / "x", "--filled", tmp_path / "x"), "a name of its own"),
    ]:
        assert run(holes, *words) == 2 and message in capsys.readouterr().err
    assert holes.read_bytes() == before


def test_a_mean_of_fits_is_not_called_degenerate(data, tmp_path, capsys):
    assert run(data / "arrays" / "il2-response.npz", "-o", tmp_path / "m.npz", "--json") == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["converged"] and not facts["degenerate"]
