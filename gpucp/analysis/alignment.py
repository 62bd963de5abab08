"""Which row of a model's factors belongs to each label of a tensor."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.analysis.printing import short
from gpucp.base import InputError
from gpucp.base.labels import checked_mode_names, label_key, label_text
from gpucp.io.events.names import matches
from gpucp.model import CPModel
from gpucp.tensor import SparseTensor

UNSEEN = -1
_OTHER_TIMES = "If it is time, scoring can fit it anew with fold_in= (--fold-in)."


@dataclass(frozen=True)
class AlignedMode:
    """One mode. The tensor's labels come first, so its indices hold; those that only the model has follow."""

    name: str
    labels: Sequence[Any]
    rows: NDArray[np.intp]  # The model's for each label, or UNSEEN.
    dated: bool = False
    moved: bool = False  # The tensor's axis isn't the model's.


def mode_names(model: CPModel, tensor: SparseTensor) -> tuple[str, ...]:
    """The model's, or the tensor's if the model has none."""
    if len(model.shape) != tensor.ndim:
        mine, theirs = (", ".join(map(_quoted, owner.mode_names)) for owner in (model, tensor))
        raise InputError(
            f"The model has {len(model.shape)} modes ({mine}), but the tensor has {tensor.ndim} ({theirs})."
        )
    return tensor.mode_names if _unnamed(model) else model.mode_names


def mode_number(option: str, mode: object, names: Sequence[str]) -> int:
    """From its name, its column's name alone, or its number."""
    if isinstance(mode, str):
        for spellings in names, [name.partition(":")[0] for name in names]:
            if len(found := matches(mode, spellings)) == 1:
                return found[0]
        if mode.isdecimal() and int(mode) < len(names):
            return int(mode)
    elif isinstance(mode, Integral) and not isinstance(mode, bool) and 0 <= int(mode) < len(names):
        return int(mode)
    raise InputError(
        f"{option} must be one mode's name ({', '.join(map(_quoted, names))}) or its number from 0, not {mode!r}."
    )


def align_modes(model: CPModel, tensor: SparseTensor, refitted: int | None = None) -> list[AlignedMode]:
    """The model's rows don't matter in the mode that is `refitted`."""
    aligned = []
    for mode, name in enumerate(mode_names(model, tensor)):
        try:
            _check_names(model, tensor, mode)
            if mode == refitted:
                aligned.append(AlignedMode(name, tensor.labels[mode], np.full(tensor.shape[mode], UNSEEN), moved=True))
            else:
                aligned.append(_aligned(name, model.labels[mode], tensor.labels[mode], _same_bins(model, tensor, mode)))
        except InputError as fault:  # It says what is wrong with the mode, without naming it.
            which = f"mode {mode} ({_quoted(name)})"
            raise InputError(f"The model and the tensor don't match in {which}: {fault}") from None
    return aligned


def _check_names(model: CPModel, tensor: SparseTensor, mode: int) -> None:
    """A mode may have been renamed only if its labels show that it is the same."""
    mine, theirs = model.mode_names[mode], tensor.mode_names[mode]
    if mine == theirs or _unnamed(model) or _unnamed(tensor):
        return
    if mine in tensor.mode_names:
        raise InputError(f"it is mode {tensor.mode_names.index(mine)} of the tensor. Keep the model's order of modes.")
    if model.labels[mode] != tensor.labels[mode]:
        raise InputError(f"the tensor has {_quoted(theirs)} there, with other labels. Build it with the model's modes.")


def _aligned(name: str, known: Sequence[Any], labels: Sequence[Any], same_bins: bool) -> AlignedMode:
    if isinstance(known, range) or isinstance(labels, range) or known == labels:
        if len(known) != len(labels):
            raise InputError(
                f"its length is {len(known):,} in the model and {len(labels):,} in the tensor, and there are no "
                f"labels to align it by. {_OTHER_TIMES}"
            )
        borrowed = isinstance(known, range) and labels != range(len(labels))
        return AlignedMode(name, labels if borrowed else known, np.arange(len(known)))
    row_of = {label_key(label): row for row, label in enumerate(known)}
    if len(row_of) < len(known):
        raise InputError("the labels differ, and can't be aligned because the model has one more than once.")
    rows = np.array([row_of.get(label_key(label), UNSEEN) for label in labels], np.intp)
    if _dated(known) and _dated(labels):  # The tensor says nothing of other times, whereas other labels had no events.
        return AlignedMode(name, labels, rows, dated=True, moved=True)
    if not same_bins and (rows == UNSEEN).all():
        raise InputError(
            f"they share no label. The model's begin with {_quoted(known[0])}, the tensor's with {_quoted(labels[0])}. "
            f"{_OTHER_TIMES}"
        )
    absent = np.setdiff1d(np.arange(len(known)), rows)
    return AlignedMode(name, (*labels, *(known[row] for row in absent.tolist())), np.append(rows, absent), moved=True)


def _same_bins(model: CPModel, tensor: SparseTensor, mode: int) -> bool:
    """Both come from tables, by the same words. A few new events may then well have nothing but new labels."""
    return None not in (model._recipe, tensor._recipe) and model.mode_names[mode] == tensor.mode_names[mode]


def _dated(labels: Sequence[Any]) -> bool:
    return labels[0] is not None and all(isinstance(label, dt.date | None) for label in labels)


def _unnamed(owner: CPModel | SparseTensor) -> bool:
    return owner.mode_names == checked_mode_names(None, len(owner.shape))


def _quoted(label: Any) -> str:
    return f"'{short(label_text(label))}'"
