"""Column names: finding those that a user gives among a table's, and making a frame's distinct."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from gpucp.base import InputError
from gpucp.io.events.modes import QUOTING_HINT

_MOST_LISTED = 20


def folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def bare(name: str) -> str:
    """`Primary Type`, `primary_type` and `# PrimaryType` all come out the same."""
    return re.sub(r"^#|[\s_-]", "", folded(name))


_SPELLINGS: tuple[Callable[[str], str], ...] = (str, str.strip, folded, bare)


def matches(wanted: str, header: Sequence[str]) -> list[int]:
    """The positions of the names that are spelled most like `wanted`, if any is close enough to be it."""
    for spelled in _SPELLINGS:
        target = spelled(wanted)
        if target and (found := [at for at, name in enumerate(header) if spelled(name) == target]):
            return found
    return []


def joined_parts(name: str) -> list[str]:
    """`Date,Time` stands for those two columns with a space between their values. Other names have no parts."""
    parts = [part.strip() for part in name.split(",")]
    return parts if len(parts) > 1 and all(parts) else []


def with_parts(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(each for name in names for each in (name, *joined_parts(name))))


def positions(wanted: Iterable[str], header: Sequence[str], origin: str) -> dict[str, int]:
    """Of a joined name that isn't a column itself, the parts are found."""
    found: dict[str, int] = {}
    for name in wanted:
        places = matches(name, header)
        if not places and (parts := joined_parts(name)):
            found |= positions(parts, header, origin)
            continue
        if not places:
            raise unknown_column(name, header, origin)
        if len(places) > 1:
            which = ", ".join(f"{header[at]!r} (column {at + 1})" for at in places[:3])
            raise InputError(f"{origin}: {name!r} could mean {which}. Give those columns different names.")
        found[name] = places[0]
    return found


def unknown_column(wanted: str, header: Sequence[str], origin: str) -> InputError:
    names = [name.strip() for name in dict.fromkeys(header) if name.strip()]
    signed = [name for name in names if re.search("[:+]", name) and bare(wanted) in re.split("[:+]", bare(name))]
    advice = f" Did you mean {signed[0]!r}? {QUOTING_HINT}" if signed else suggestion(wanted, names)
    listed = ", ".join(map(shown, names[:_MOST_LISTED])) + (", ..." if len(names) > _MOST_LISTED else "")
    return InputError(f"{origin}: there is no column {wanted!r}.{advice} The columns are: {listed or 'none'}.")


def suggestion(wanted: str, names: Iterable[str]) -> str:
    """A sentence to append to an error, or nothing if no name is near."""
    by_spelling = {bare(name): name for name in names}
    near = difflib.get_close_matches(bare(wanted), by_spelling, n=1)
    near = near or [spelling for spelling in by_spelling if bare(wanted) in spelling]
    return f" Did you mean {by_spelling[near[0]]!r}?" if near else ""


def shown(value: object) -> str:
    """A value for a message: quoted, with control characters spelled out, and not too long."""
    text = str(value)
    return repr(text if len(text) <= 60 else f"{text[:60]}...")


def distinct_names(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """
    >>> distinct_names(["a", "share", "a", ""], taken=["share"])
    ['a', 'share (2)', 'a (2)', 'column 4']
    """
    used, distinct = set(taken), []
    for position, given in enumerate(names, 1):
        name = stem = given.encode(errors="backslashreplace").decode() or f"column {position}"
        number = 1
        while name in used:
            number += 1
            name = f"{stem} ({number})"
        used.add(name)
        distinct.append(name)
    return distinct
