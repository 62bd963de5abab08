"""What is held against a model: a tensor, or a table of events that the model's recipe can read."""

import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from gpucp.analysis.cells import entries
from gpucp.base import InputError
from gpucp.fitting.inputs import checked_data
from gpucp.io.archive import archive_kind
from gpucp.io.events.options import Dialect
from gpucp.io.events.recipe import Recipe, recipe_like
from gpucp.io.files import read_tensor
from gpucp.io.paths import as_path, format_suffix
from gpucp.model import CPModel
from gpucp.tensor import SparseTensor, TensorData

TABLE_OPTIONS = ("where", *(field.name for field in fields(Dialect)))

_TENSOR_SUFFIXES = (".npz", ".npy", ".mat", ".tns", ".sptensor", ".tensor", ".mtx")
_TABLE_SUFFIXES = (".csv", ".tsv", ".log", ".json", ".jsonl", ".ndjson", ".parquet", ".arrow")


def holds_events(data: Any, model: CPModel) -> bool:
    """A tensor in text looks like a table, so the file's name decides, and then whether there is a recipe."""
    from gpucp.io.events.frames import is_table  # Polars is slow to import.

    if isinstance(data, str | os.PathLike):
        suffix = format_suffix(data)
        if suffix in _TENSOR_SUFFIXES or archive_kind(as_path(data)) is not None:
            return False
        return suffix in _TABLE_SUFFIXES or model._recipe is not None
    if isinstance(data, list | tuple) and data:
        return isinstance(data[0], str | os.PathLike) or is_table(data[0]) or hasattr(data[0], "read")
    return is_table(data) or hasattr(data, "read")


def given_data(data: Any, mask: Any, options: Mapping[str, Any]) -> TensorData:
    if given := _given(options):
        raise InputError(f"{next(iter(given))} is an option for tables of events, but this is a tensor.")
    return checked_data(read_tensor(data) if isinstance(data, str | os.PathLike) else data, mask)


def given_tensor(data: Any, options: Mapping[str, Any]) -> SparseTensor:
    return entries(given_data(data, None, options))


def recipe_and_dialect(model: CPModel, options: Mapping[str, Any]) -> tuple[Recipe, Dialect]:
    given = _given(options)
    if model._recipe is None:
        raise InputError(
            "The model has no recipe to read a table by: it wasn't fitted to a tensor from from_events ('gpucp build' "
            "to a .npz file). Give a tensor instead."
        )
    return recipe_like(model, None, None, "sum", given.pop("where", None), None), Dialect(**given)


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    for name in options:
        if name not in TABLE_OPTIONS:
            raise InputError(f"There is no option {name!r}. Those for tables are {', '.join(TABLE_OPTIONS)}.")
    return {name: value for name, value in options.items() if value is not None}
