import datetime as dt
import errno
import os
from pathlib import Path

import numpy as np
import pytest

import gpucp
from gpucp import CPModel, InputError, SparseTensor, load_model, read_tensor, write_tensor
from tests import dense

FILES = Path(__file__).parent.parent / "files"
LABELS = (("ann", "=é\0 ", ""), (dt.date(2013, 1, 2), dt.datetime(2013, 1, 2, 3, 4)), (2**70, 0.5, None, ("a", 1)))


def test_a_version_1_tensor_opens_whole():
    tensor = read_tensor(FILES / "tensor-v1.npz")
    assert (tensor.shape, tensor.labels, tensor.mode_names) == ((3, 2, 4), LABELS, ("who", "when", "what"))
    assert (tensor.indices.tolist(), tensor.values.tolist()) == ([[0, 1, 2], [2, 0, 1]], [3, 0.25])


def test_a_version_1_model_opens_whole():
    model = load_model(FILES / "model-v1.npz")
    assert (model.labels, model.mode_names) == ((LABELS[0], range(1, 3)), ("who", "when"))
    assert (model.loss, model.method, model.weights.tolist()) == ("poisson", "mu", [8])
    assert [factor.tolist() for factor in model.factors] == [[[0.25], [0.75], [0]], [[0.5], [0.5]]]
    assert [(r.iteration, r.seconds, r.objective) for r in model.history] == [(0, 0.0, 9.5), (1, 0.125, 2.0)]


def test_a_fitted_model_comes_back_whole_from_exactly_the_path_given(tmp_path):
    tensor = SparseTensor([[0, 1, 2], [2, 0, 1]], [3, 1], (3, 2, 4), labels=LABELS, mode_names=["a", "c", "d"])
    model = gpucp.decompose(tensor, 2).model
    model.save(tmp_path / "model")
    loaded = load_model(str(tmp_path / "model"))
    np.testing.assert_equal(vars(loaded), vars(model))
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_numpy_labels_become_python_values(tmp_path):
    labels = [np.array(["2013-01-02T03:04"], "datetime64[ns]"), np.array(["x"]), np.array([7], np.uint8)]
    write_tensor(SparseTensor([[0, 0, 0]], [1], labels=labels), tmp_path / "t.npz")
    assert read_tensor(tmp_path / "t.npz").labels == ((dt.datetime(2013, 1, 2, 3, 4),), ("x",), (7,))


@pytest.mark.parametrize(("name", "load"), [("model-v1.npz", load_model), ("tensor-v1.npz", read_tensor)])
def test_damage_anywhere_is_refused_or_harmless(tmp_path, name, load):
    whole, expected = (FILES / name).read_bytes(), vars(load(FILES / name))
    flipped = (whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :] for at in range(len(whole)))
    refused = 0
    for content in [*flipped, *(whole[:at] for at in range(0, len(whole), 29))]:
        (tmp_path / name).write_bytes(content)
        try:
            np.testing.assert_equal(vars(load(tmp_path / name)), expected)
        except InputError as error:
            assert name in str(error)
            refused += 1
    assert refused > len(whole) / 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 3}, "format version 3, newer .* Upgrade"),
        ({"format": "other"}, "not a tensor or model file"),
        ({"weights": [np.nan]}, "damaged.*NaN"),
        ({"factor1": np.ones((2, 3))}, "damaged.*Factor 1"),
        ({"weights": np.array([print], object)}, "damaged"),
    ],
)
def test_altered_models_are_refused(tmp_path, changes, message):
    with np.load(FILES / "model-v1.npz") as arrays:
        np.savez(tmp_path / "m.npz", **{**arrays, **changes})
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / "m.npz")


def test_the_wrong_kind_of_file_points_to_the_right_reader():
    with pytest.raises(InputError, match=r"holds a tensor, not a model\. Read it with read_tensor"):
        load_model(FILES / "tensor-v1.npz")
    with pytest.raises(InputError, match="load_model"):
        read_tensor(FILES / "model-v1.npz")


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch, fault):
    (path := tmp_path / "m.npz").write_bytes(b"old")

    def fail(_):
        raise fault

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises((InputError, KeyboardInterrupt)):
        dense.random_model((2, 2), 1).save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"old"


def test_saving_keeps_links_and_permissions_and_replaces_only_regular_files(tmp_path):
    model = CPModel([3], [[[1]], [[1]]])
    (target := tmp_path / "target.npz").touch(0o600)
    (link := tmp_path / "link.npz").symlink_to(target)
    model.save(link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600 and load_model(target).weights == 3
    os.mkfifo(tmp_path / "pipe")
    for name, message in {"pipe": "not a regular file", "": "directory", "none/m.npz": "no directory"}.items():
        with pytest.raises(InputError, match=message):
            model.save(tmp_path / name)
