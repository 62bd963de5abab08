"""Model files: choosing the format, and our own."""

from dataclasses import astuple, fields
from typing import Any, cast

from gpucp.base.labels import labels_from_json, labels_to_json
from gpucp.io.archive import Arrays, archive_kind, is_bare_model, read_archive, write_archive
from gpucp.io.foreign import read_foreign
from gpucp.io.paths import PathLike
from gpucp.io.request import checked_request
from gpucp.model import CPModel, FitRecord, Record


def save_model(model: CPModel, path: PathLike) -> None:
    sound = model._checked_copy()  # What couldn't be loaded again must not replace a good file.
    header = {
        "loss": sound.loss,
        **vars(sound._record),
        "mode_names": sound.mode_names,
        "labels": labels_to_json(sound.labels),
        "history": [astuple(record) for record in model.history],
    }
    factors = {f"factor{mode}": factor for mode, factor in enumerate(sound.factors)}
    write_archive(path, "model", header, {"weights": sound.weights, **factors}, compress=False)


def load_model(path: PathLike, *, variable: str | None = None) -> CPModel:
    """Read a model. The content decides the format, not the name.

    Our `.npz` has the labels, loss, method and history. Tensor Toolbox `ktensor` text, a `ktensor` in a MATLAB file
    and an `.npz` of just `weights`, `factor0`, `factor1` and so on have only the numbers. `variable` chooses among
    several models in a MATLAB file.
    """
    request = checked_request(path, "model", None, None, variable)
    if archive_kind(request.path) is None:
        return cast(CPModel, read_foreign(request))
    request.check_no_variable()
    return read_archive(request.path, "model", _build)


def _build(header: dict[str, Any], arrays: Arrays) -> CPModel:
    if is_bare_model(arrays):
        return CPModel(arrays["weights"], [arrays[f"factor{mode}"] for mode in range(len(arrays) - 1)])
    model = CPModel(
        arrays["weights"],
        [arrays[f"factor{mode}"] for mode in range(len(header["mode_names"]))],
        loss=header["loss"],
        labels=labels_from_json(header["labels"]),
        mode_names=header["mode_names"],
    )
    known = {field.name: header[field.name] for field in fields(FitRecord) if field.name in header}
    known["history"] = tuple(Record(*own) for own in header["history"])
    return model._with_record(FitRecord(**known))
