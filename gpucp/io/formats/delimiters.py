"""Lists of entries that were saved as CSV: the separator, a row of names, and the decimal comma."""

import re
from collections.abc import Iterator
from pathlib import Path

from gpucp.base import InputError, warn
from gpucp.io.formats.lines import Lines, Piece
from gpucp.io.messages import quoted

_LINES_TO_LOOK_AT = 5  # Past a header of sizes or names.
_NUMBER = r'\s*"?[-+.0-9eE]+"?\s*'
_PLAIN_ENTRY = re.compile(r"\d+( [-+.\deE]+){2,} ?")
_VALUE_NAME = re.compile(r"(val|value|count|weight|rating|amount|freq|frequency|total|entry|data)s?|[nvwx]|nnz", re.I)
_DECIMAL_COMMA = re.compile(r"\d,(\d\d?|\d{4,})(?![\d,])")  # With three digits it could group thousands.
_DECIMAL_MARKS = {mark: re.compile(rf"^[^#%/\n{mark}]*[{mark}]", re.MULTILINE) for mark in ".,"}


def find_separator(lines: Lines) -> None:
    """From then on, `lines` parts fields by it."""
    if (first := lines.peek()) is None or _PLAIN_ENTRY.fullmatch(first.text):
        return
    if re.fullmatch(r'"?sep=.?"?', "".join(first.fields)):  # A hint for Excel.
        lines.take("the hint")
    texts = [line.text.lstrip("\ufeff") for skip in range(_LINES_TO_LOOK_AT) if (line := lines.peek(skip))]
    for mark in ";|,":
        if any(re.match(rf"{_NUMBER}[{mark}]{_NUMBER}([{mark}]|$)", text) for text in texts):
            return lines.part_at(mark, "," if mark == ";" else ".")
    # Tabs are plain white space, unless a spreadsheet has added its quotes or its decimal comma.
    rows = [text for text in texts if re.match(rf"{_NUMBER}\t", text) and "#" not in text]
    decimal = "," if any(_DECIMAL_COMMA.search(row) for row in rows) else "."
    if decimal == "," or any('"' in row for row in rows):
        lines.part_at("\t", decimal)


def take_names(lines: Lines, modes: int | None, *, gaps: bool) -> list[str] | None:
    """The names of the modes, from a first row of names. Its last must show that it is a value, unless `modes` does.

    With `gaps`, the first value may be empty.
    """
    if (first := lines.peek()) is None:
        return None
    if lines.separator and first.fields == list(map(str, range(len(first.fields)))):
        warn(
            f"{lines.path}, line {first.number}: this is read as an entry, but it could be the numbers that pandas "
            "gives its columns. If so, put a # before it."
        )
    if len(first.fields) < 2 or not all(re.match(r'"?[^\W\d]|$', field) for field in first.fields):
        return None
    names, second = [field.strip('"') for field in first.fields], lines.peek(1)
    valued = bool(_VALUE_NAME.fullmatch(names[-1]))
    empty = bool(gaps and second and len(second.fields) == len(names) - 1 and lines.ends_in_separator(second))
    if not names[0]:
        fault = "the first column has no name, so it may hold row numbers: save the file without it"
    elif second is None or len(second.fields) + empty != len(names):
        fault = "this is neither an entry nor a name for each field of the next line; a title needs a # before it"
    elif not valued and (early := [name for name in names if len(name) > 1 and _VALUE_NAME.fullmatch(name)]):
        fault = f"the values must come last, but {quoted(early[0])} doesn't"
    elif not valued and modes not in (len(names), len(names) - 1):
        fault = f"{quoted(names[-1])} may be a value or an index: pass shape (--shape), or name that column value"
    else:
        lines.take("the names")
        return names[: modes or -1]
    first.refuse(f"{fault} (found {quoted(first.text.strip())}; 'gpucp build' reads tables of events)")


def with_decimal_points(path: Path, pieces: Iterator[Piece]) -> Iterator[Piece]:
    """For a file with decimal commas. If it has points too, one of them would group thousands."""
    seen: dict[str, int] = {}
    for first_line, text in pieces:
        for mark, pattern in _DECIMAL_MARKS.items():
            if mark not in seen and mark in text and (found := pattern.search(text)):
                seen[mark] = first_line + text.count("\n", 0, found.start())
        if len(seen) > 1:
            raise InputError(
                f"{path}, line {max(seen.values())}: there is a comma in line {seen[',']} and a point in line "
                f"{seen['.']}, so the decimal mark is unclear. Save the numbers without a mark for thousands."
            )
        yield first_line, text.replace(",", ".")
