"""Names of modes and of their indices: checked on the way in, and turned into JSON and back without loss."""

import datetime as dt
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np

from gpucp.base.errors import InputError
from gpucp.base.periods import Periods

Labels = tuple[Sequence[Any], ...]

_SECOND = dt.timedelta(seconds=1)
_PLAIN = (bool, int, float, str)
# A datetime is also a date, so it comes first.
_CALENDAR: dict[str, Any] = {"datetime": dt.datetime, "date": dt.date, "time": dt.time}
_STORABLE = {*_PLAIN, *_CALENDAR.values()}


def checked_labels(labels: Iterable[Iterable[Any] | None] | None, shape: tuple[int, ...]) -> Labels:
    """One immutable sequence per mode. A mode without labels is labelled by its indices."""
    per_mode = [None] * len(shape) if labels is None else _one_per_mode("labels", labels, len(shape))
    checked: list[Sequence[Any]] = []
    for mode, (given, size) in enumerate(zip(per_mode, shape, strict=True)):
        own: Sequence[Any] = range(size) if given is None else given
        if not isinstance(own, range | Periods):
            own = tuple(_listed(f"The labels of mode {mode}", own))
            if not set(map(type, own)) <= _STORABLE:  # There may be millions.
                own = tuple(map(_storable, own))
        if len(own) != size:
            raise InputError(f"Mode {mode} has length {size} but {len(own)} labels.")
        checked.append(own)
    return tuple(checked)


def checked_mode_names(names: Iterable[str] | None, order: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"mode{mode}" for mode in range(order))
    listed = _one_per_mode("mode_names", names, order)
    for name in listed:
        if not isinstance(name, str):
            raise InputError(f"mode_names must be strings, not {name!r}.")
    return tuple(map(str, listed))


def label_text(label: Any) -> str:
    """A label for people to read. Pass it through `printable` on its way to a terminal.

    >>> label_text((dt.datetime(2021, 3, 4, 9, 30), "ann", None))
    '(2021-03-04 09:30, ann, (missing))'
    """
    if isinstance(label, tuple):
        return f"({', '.join(map(label_text, label))})"
    if isinstance(label, dt.datetime) and not (label.second or label.microsecond):
        return label.isoformat(" ", "minutes")
    return "(missing)" if label is None else str(label)


def label_key(label: Any) -> Hashable:
    """What two tables must agree on for a label to be the same. The keys of times sort as times do.

    One stray word turns a table's column into text, so 443 must meet "443". Midnight must meet its date too.
    """
    if isinstance(label, str):
        return label
    if isinstance(label, tuple):
        return tuple(map(label_key, label))
    if isinstance(label, bool):
        return str(label).lower()
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    if isinstance(label, dt.datetime):
        return str(label.astimezone(dt.UTC) if label.tzinfo else label).removesuffix(" 00:00:00")
    return None if label is None else str(label)


def labels_to_json(labels: Labels) -> list[Any]:
    return list(map(_mode_to_json, labels))


def labels_from_json(stored: list[Any]) -> Labels:
    return tuple(map(_mode_from_json, stored))


def holds_periods(stored: list[Any]) -> bool:
    """The first version of our files has no way to write those."""
    return any(isinstance(own, dict) and "periods" in own for own in stored)


def _mode_to_json(own: Sequence[Any]) -> Any:
    if isinstance(own, range):
        return {"range": [own.start, own.stop, own.step]}
    if isinstance(own, Periods):
        facts = {"first": _encode(own.first), "seconds": own.step // _SECOND, "count": own.times}
        return {"periods": facts | {"missing": own.missing}}
    return list(map(_encode, own))


def _mode_from_json(own: Any) -> Sequence[Any]:
    if not isinstance(own, dict):
        return tuple(map(_decode, own))
    if "periods" not in own:
        return range(*own["range"])
    facts = own["periods"]
    try:
        return Periods(_decode(facts["first"]), facts["seconds"] * _SECOND, facts["count"], facts["missing"])
    except OverflowError:
        raise ValueError("its times run past the year 9999") from None


def _listed(name: str, items: Any) -> list[Any]:
    if isinstance(items, str | bytes | Mapping | Set) or not isinstance(items, Iterable):
        raise InputError(f"{name} must be a sequence, not {type(items).__name__}.")
    return list(items)


def _one_per_mode(name: str, items: Any, order: int) -> list[Any]:
    listed = _listed(name, items)
    if len(listed) != order:
        raise InputError(f"{name} needs one entry for each of the {order} modes, but has {len(listed)}.")
    return listed


def _storable(label: Any) -> Any:
    """Refuse now what no file can hold, rather than when a finished fit is saved."""
    if isinstance(label, np.datetime64) and isinstance(label.item(), int):
        coarser = label.astype("datetime64[us]")
        if coarser != label or isinstance(coarser.item(), int):
            raise InputError(f"The label {label} can't be held as a Python datetime. Give it as a string.")
        label = coarser
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, tuple):
        return tuple(map(_storable, label))
    if label is None or isinstance(label, (*_PLAIN, *_CALENDAR.values())):
        return label
    raise InputError(
        f"A label must be a string, number, date, time or a tuple of those, not {type(label).__name__} ({label!r})."
    )


def _encode(label: Any) -> Any:
    if label is None or isinstance(label, _PLAIN):
        return label
    if isinstance(label, tuple):
        return list(map(_encode, label))
    kind = next(kind for kind, cls in _CALENDAR.items() if isinstance(label, cls))
    return {kind: label.isoformat()}


def _decode(stored: Any) -> Any:
    if isinstance(stored, list):
        return tuple(map(_decode, stored))
    if isinstance(stored, dict):
        ((kind, text),) = stored.items()
        return _CALENDAR[kind].fromisoformat(text)
    return stored


def first_difference(own: Sequence[Any], other: Sequence[Any]) -> int | None:
    """The first index at which two modes of one length disagree, if both have labels."""
    if isinstance(own, range) or isinstance(other, range) or own == other:
        return None
    pairs = enumerate(zip(own, other, strict=True))
    return next((index for index, (mine, theirs) in pairs if mine != theirs and str(mine) != str(theirs)), None)


def check_same_labels(name: str, labels: Labels, other_name: str, other_labels: Labels) -> None:
    for mode, (own, other) in enumerate(zip(labels, other_labels, strict=True)):
        if (at := first_difference(own, other)) is not None:
            found = f"{name} has the label {own[at]!r} at index {at} of mode {mode}"
            raise InputError(f"{found}; {other_name} has {other[at]!r}.")
