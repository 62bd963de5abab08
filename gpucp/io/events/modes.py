"""What a user writes for a mode, and its parts."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

from gpucp.base import InputError

MOST_MODES = 16
_PART = re.compile(r'\s*(?:"(?P<quoted>(?:[^"]|"")+)"\s*|(?P<plain>[^:+]+))(?::(?P<bin>[^:+]+))?(?:\+(?!$)|$)')
QUOTING_HINT = "A column whose name holds ':' or '+' goes in double quotes, or in gpucp.Mode(column, bin)."


@dataclass(frozen=True)
class Mode:
    """A column and its bin, for `from_events`. The name is taken as it is, so it may hold ':' or '+'.

    `Mode("ts", "hour")` is `"ts:hour"`. A tuple of modes is one fused mode.

    >>> print(Mode("sent+received", "log10"))
    "sent+received":log10
    """

    column: str
    bin: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.column, str) or not self.column.strip():
            raise InputError(f"The column of a mode must be a name, not {self.column!r}.")
        if not isinstance(self.bin, str | None):
            raise InputError(f"The bin of a mode must be a string such as 'hour' or 'round=3', not {self.bin!r}.")

    def __str__(self) -> str:
        column = '"' + self.column.replace('"', '""') + '"' if re.search(r'[:+]|^"', self.column) else self.column
        return column if self.bin is None else f"{column}:{self.bin}"


Parts = tuple[Mode, ...]


def parsed_modes(modes: Any) -> list[Parts]:
    """The parts of each mode: one, unless it is fused."""
    if isinstance(modes, str | bytes | Mapping | Set) or not isinstance(modes, Iterable):
        raise InputError(f"modes must be a list such as ['ts:hour', 'user'], not {modes!r}.")
    parsed = [_parts(mode) for mode in modes]
    if not 2 <= len(parsed) <= MOST_MODES:
        raise InputError(f"A tensor from events has from 2 to {MOST_MODES} modes, but modes lists {len(parsed)}.")
    return parsed


def mode_names(modes: Sequence[Parts]) -> list[str]:
    """Modes as they are written, since the bin tells what a label means. No two are the same."""
    names, times = [], Counter[str]()
    for parts in modes:
        name = "+".join(part.column if part.bin is None else f"{part.column}:{part.bin}" for part in parts)
        times[name] += 1
        names.append(name if times[name] == 1 else f"{name} ({times[name]})")
    return names


def _parts(mode: Any) -> Parts:
    if isinstance(mode, Mode):
        return (mode,)
    if isinstance(mode, str):
        return _parts_of_text(mode)
    if isinstance(mode, tuple | list) and mode:
        return tuple(part for item in mode for part in _parts(item))
    raise InputError(f"A mode must be a string such as 'ts:hour', a gpucp.Mode or a tuple of those, not {mode!r}.")


def _parts_of_text(text: str) -> Parts:
    parts: list[Mode] = []
    at = 0
    while at < len(text) or not parts:
        found = _PART.match(text, at)
        if found is None:
            raise InputError(f"The mode {text!r} isn't COLUMN or COLUMN:BIN, or those joined by '+'. {QUOTING_HINT}")
        column = found["quoted"].replace('""', '"') if found["quoted"] else found["plain"].strip()
        parts.append(Mode(column, found["bin"] and found["bin"].strip()))
        at = found.end()
    return tuple(parts)
