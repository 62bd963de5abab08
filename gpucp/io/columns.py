"""Names for the columns of a frame, which must all differ."""

from collections.abc import Iterable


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
