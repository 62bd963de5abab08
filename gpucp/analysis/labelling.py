"""A model and the tensor that it was fitted to, which must agree in their modes and labels."""

from collections.abc import Sequence
from typing import Any

from gpucp.analysis.alignment import mode_names
from gpucp.analysis.printing import clipped
from gpucp.base import InputError, printable
from gpucp.base.labels import checked_mode_names, first_difference, label_text
from gpucp.model import CPModel
from gpucp.model.matching import as_model
from gpucp.tensor import SparseTensor


def labelled_model(given: object, tensor: SparseTensor | None = None) -> CPModel:
    """A copy of the model. Where it has no labels or names, it takes the tensor's."""
    own = as_model("model", given)
    if tensor is not None:
        names = mode_names(own, tensor)
        _check_match(own, tensor)
        pairs = zip(own.labels, tensor.labels, strict=True)
        own.labels = tuple(theirs if mine == range(len(mine)) else mine for mine, theirs in pairs)
        own.mode_names = names
    return own


def _check_match(model: CPModel, tensor: SparseTensor) -> None:
    unnamed = checked_mode_names(None, tensor.ndim)
    for mode, (name, other_name) in enumerate(zip(model.mode_names, tensor.mode_names, strict=True)):
        if name != other_name and name in tensor.mode_names:
            fault = f"it is mode {tensor.mode_names.index(name)} of the tensor"
        elif not (fault := _difference(model.labels[mode], tensor.labels[mode])):
            continue
        known = other_name if name == unnamed[mode] else name
        raise InputError(
            f"The model and the tensor don't match in mode {mode} ({_quoted(known)}): {fault}. Give the tensor that "
            "the model was fitted to, or build one with like= (--like)."
        )


def _difference(labels: Sequence[Any], others: Sequence[Any]) -> str:
    if len(labels) != len(others):
        return f"its length is {len(labels):,} in the model and {len(others):,} in the tensor"
    if (at := first_difference(labels, others)) is None:
        return ""
    return f"index {at} is {_quoted(labels[at])} in the model and {_quoted(others[at])} in the tensor"


def _quoted(label: Any) -> str:
    return f"'{clipped(printable(label_text(label)), 60)}'"
