"""Model files."""

from dataclasses import astuple
from typing import Any

from gpucp.io.archive import Arrays, read_archive, write_archive
from gpucp.io.paths import PathLike, as_path
from gpucp.labels import labels_from_json, labels_to_json
from gpucp.model import CPModel, Record


def save_model(model: CPModel, path: PathLike) -> None:
    # A model's attributes can be written to. What couldn't be loaded again must not replace a good file.
    sound = CPModel(model.weights, model.factors, loss=model.loss, labels=model.labels, mode_names=model.mode_names)
    header = {
        "loss": sound.loss,
        "method": model.method,
        "objective": model._objective,
        "estimated": model._estimated,
        "recipe": model._recipe,
        "mode_names": sound.mode_names,
        "labels": labels_to_json(sound.labels),
        "history": [astuple(record) for record in model.history],
    }
    factors = {f"factor{mode}": factor for mode, factor in enumerate(sound.factors)}
    write_archive(path, "model", header, {"weights": sound.weights, **factors}, compress=False)


def load_model(path: PathLike) -> CPModel:
    """Read a model that `CPModel.save` wrote, with its labels, loss, method and history."""
    return read_archive(as_path(path), "model", _build)


def _build(header: dict[str, Any], arrays: Arrays) -> CPModel:
    model = CPModel(
        arrays["weights"],
        [arrays[f"factor{mode}"] for mode in range(len(header["mode_names"]))],
        loss=header["loss"],
        labels=labels_from_json(header["labels"]),
        mode_names=header["mode_names"],
    )
    model.method, model.history = header["method"], tuple(Record(*record) for record in header["history"])
    model._objective = header.get("objective")
    model._estimated, model._recipe = header.get("estimated", False), header.get("recipe")
    return model
