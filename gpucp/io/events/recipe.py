"""What a tensor is to be made of, as it is stored with the tensor and comes back through `like=`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from gpucp.base import InputError
from gpucp.base.labels import Labels
from gpucp.io.archive import archive_kind
from gpucp.io.events.modes import Mode, Parts, mode_names, parsed_modes
from gpucp.io.events.options import MISSING, REDUCTIONS, check_choice
from gpucp.io.files import load_model, read_tensor
from gpucp.io.paths import as_path
from gpucp.model import CPModel
from gpucp.tensor import SparseTensor
from gpucp.tensor.sparse import checked_unlisted

VERSION = 2  # It adds `unlisted`, and is written only where that is "missing".
Labelled = SparseTensor | CPModel


@dataclass(frozen=True)
class Recipe:
    modes: Sequence[Parts]
    value: str | None
    reduce: str
    where: Any  # None, a condition's text or a Polars expression.
    missing: str
    unlisted: str = "zero"
    reading: dict[str, Any] = field(default_factory=dict)  # How the table that it first served was written.
    labels: Labels | None = None  # Those that it gave then. They aren't stored with it.

    def __post_init__(self) -> None:
        check_choice("reduce", self.reduce, REDUCTIONS)
        check_choice("missing", self.missing, MISSING)
        checked_unlisted(self.unlisted)
        if self.value is not None and (not isinstance(self.value, str) or not self.value.strip()):
            raise InputError(f"value must be the name of a column, not {self.value!r}.")
        if self.value is None and self.reduce not in ("sum", "count", "any"):
            raise InputError(f"reduce={self.reduce!r} needs a column: name one with value= (--value).")

    def stored(self, summary: dict[str, Any]) -> dict[str, Any]:
        """An expression is kept as words only: Polars may not read it in another release, and it could hold code."""
        return {
            **({"version": 1} if self.unlisted == "zero" else {"version": 2, "unlisted": self.unlisted}),
            "modes": [[[part.column, part.bin] for part in parts] for parts in self.modes],
            "value": self.value,
            "reduce": self.reduce,
            "where": self.where if isinstance(self.where, str | None) else {"expression": str(self.where)},
            "missing": self.missing,
            "reading": self.reading,
            "summary": summary,
        }


def labelled(like: Any, name: str = "like") -> Labelled:
    if isinstance(like, str | os.PathLike):
        path = as_path(like)
        return load_model(path) if archive_kind(path) == "model" else read_tensor(path)
    like = getattr(like, "model", like)  # The result of a fit.
    if not isinstance(like, Labelled):
        raise InputError(f"{name} must be a SparseTensor, a CPModel or the path of one, not {type(like).__name__}.")
    return like


def stored_recipe(owner: Labelled) -> dict[str, Any] | None:
    if (stored := owner._recipe) is None:
        return None
    if not isinstance(stored, dict) or not isinstance(stored.get("version"), int):
        raise InputError("The recipe of this tensor or model is damaged.")
    if stored["version"] > VERSION:
        raise InputError(
            f"This recipe has version {stored['version']}, newer than the version {VERSION} that this gpucp reads. "
            "Upgrade gpucp."
        )
    return stored


def recipe_like(like: Labelled, modes: Any, value: str | None, reduce: str, where: Any, missing: str | None) -> Recipe:
    """Without `modes`, the whole recipe is reused, but for what is given. With them, only its bins are."""
    old = _restored(like)
    if modes is not None:
        parts = _modes_like(parsed_modes(modes), like, old)
        missing = missing or (old.missing if old else "drop")
        return Recipe(parts, value, reduce, where, missing, _unlisted(like), old.reading if old else {})
    if old is None:
        raise InputError("The tensor or model in like= wasn't made from events, so it has no recipe. Give modes too.")
    if isinstance(old.where, dict) and where is None:
        raise InputError(
            f"The recipe in like= filtered rows by a Polars expression, which isn't stored: "
            f"{old.where.get('expression')}. Pass where= (--where) again, or 'true' to keep every row."
        )
    reduce = old.reduce if value is None and reduce == "sum" else reduce
    value, where = old.value if value is None else value, old.where if where is None else where
    return replace(old, value=value, reduce=reduce, where=where, missing=missing or old.missing)


def _unlisted(like: Labelled) -> str:
    """A model knows it only through its recipe."""
    return like.unlisted if isinstance(like, SparseTensor) else str((like._recipe or {}).get("unlisted", "zero"))


def _restored(like: Labelled) -> Recipe | None:
    if (stored := stored_recipe(like)) is None:
        return None
    try:
        modes = [tuple(Mode(*part) for part in parts) for parts in stored["modes"]]
        if len(modes) != len(like.shape) or not all(modes):
            raise ValueError("its modes aren't the tensor's")
        settings = (stored[name] for name in ("value", "reduce", "where", "missing"))
        learned = dict(stored["reading"])
        return replace(Recipe(modes, *settings), unlisted=_unlisted(like), reading=learned, labels=like.labels)
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"The recipe in like= is damaged ({str(error).rstrip('.')}).") from None


def _modes_like(modes: list[Parts], like: Labelled, old: Recipe | None) -> list[Parts]:
    """The columns may have other names now. A mode that names no bin takes the one that it had."""
    from gpucp.io.events.bins import parsed_bin  # Polars is slow to import.

    if len(modes) != len(like.shape):
        raise InputError(
            f"like= has {len(like.shape)} modes ({', '.join(like.mode_names)}), but modes lists {len(modes)}."
        )
    if old is None:
        return modes
    old_columns = [[part.column for part in parts] for parts in old.modes]
    for parts, before, name, old_name in zip(modes, old.modes, mode_names(modes), like.mode_names, strict=True):
        columns = [part.column for part in parts]
        moved = columns != [part.column for part in before] and columns in old_columns
        pairs = list(zip(parts, before, strict=False))
        rebinned = any(new.bin is not None and parsed_bin(new) != parsed_bin(was) for new, was in pairs)
        if moved or rebinned or len(parts) != len(before):
            raise InputError(
                f"The mode {name!r} stands where like= has {old_name!r}. Modes must keep their order and their bins; "
                "leave modes out to reuse them."
            )
    return [
        tuple(Mode(new.column, was.bin) for new, was in zip(parts, before, strict=True))
        for parts, before in zip(modes, old.modes, strict=True)
    ]
