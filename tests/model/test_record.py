import copy
import dataclasses
import pickle

import pytest

import gpucp
from gpucp.model import FitRecord


@pytest.fixture(scope="module")
def fitted():
    events = {"user": ["ann", "ann", "bob", "cat"], "port": [80, 23, 80, 80]}
    tensor = gpucp.from_events(events, ["user", "port"])
    return gpucp.decompose(tensor, 1, method="mu", seed=0, max_iter=2, tol=0, device="numpy")


def saved_and_loaded(model, folder):
    model.save(folder / "model.npz")
    return gpucp.load_model(folder / "model.npz")


COPIES = {
    "checked": lambda model, _: model._checked_copy(),
    "copy": lambda model, _: copy.copy(model),
    "deepcopy": lambda model, _: copy.deepcopy(model),
    "pickle": lambda model, _: pickle.loads(pickle.dumps(model)),
    "file": saved_and_loaded,
}


@pytest.mark.parametrize("how", COPIES)
def test_a_copy_keeps_the_record(fitted, how, tmp_path):
    record = COPIES[how](fitted.model, tmp_path)._record
    assert record == fitted.model._record
    assert (record.method, record.objective, record.stop_reason) == ("mu", fitted.objective, fitted.stop_reason)
    assert [each.iteration for each in record.history] == [0, 1, 2]
    assert record.recipe["modes"] == [[["user", None]], [["port", None]]]


@pytest.mark.parametrize("how", COPIES)
def test_a_change_to_a_copy_leaves_the_original(fitted, how, tmp_path):
    other = COPIES[how](fitted.model, tmp_path)
    other.method, other.history = "als", []
    assert (other.method, other.history, other._record.objective) == ("als", (), fitted.objective)
    assert fitted.model.method == "mu" and len(fitted.model.history) == 3


@pytest.mark.parametrize("name", [field.name for field in dataclasses.fields(FitRecord)])
def test_the_record_is_frozen(fitted, name):
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(fitted.model._record, name, None)
