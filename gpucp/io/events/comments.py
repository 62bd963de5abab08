"""Comment lines in delimited text, and how they differ from rows whose first value begins with the same sign."""

import re
from dataclasses import dataclass

from gpucp.io.events.quotes import BLANKS, splitter

MARKERS = ("#", "%", "//")

_MARKED = re.compile(r"(?:#+|%+|//)\s*(?i:(?:fields|columns|format|header)\s*:|fields\s)?\s*")
_SPOKEN = re.compile(r"(#|%|//)(\1|$| |[A-Za-z-]+: )")  # As in "# note", "##" and "#Date: 2024-03-01".
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")


@dataclass(frozen=True)
class Comments:
    separator: str
    width: int
    opening: tuple[str, ...]  # The markers of the comments at the top of the file.
    numeric: bool  # The first column holds numbers, times or addresses.

    def is_comment(self, line: str, fields: int) -> bool:
        if not line.startswith(MARKERS) or _SPREADSHEET_ERROR.match(line):
            return False
        spoken, blanks = _SPOKEN.match(line) is not None, self.separator in (BLANKS, " ")
        announced = line.startswith(self.opening)
        if fields != self.width:
            return spoken or announced or blanks or self.numeric or fields == 1
        return (spoken and (announced or blanks or self.numeric)) or (announced and self.numeric)

    def opens(self, line: str) -> bool:
        return line.startswith(self.opening) and self.is_comment(line, len(splitter(self.separator).fields(line)))


def comment_style(above: list[str], below: list[str], separator: str, width: int, *, headed: bool) -> Comments:
    """From the lines above the header and the first below it."""
    filled = [line for line in below if line.strip()]
    rows = [line for line in filled if not line.startswith(MARKERS)]
    numbered = [re.match(r'\s*"?-?\d', row) is not None for row in rows]
    while numbered and not numbered[-1]:  # A footer says nothing of the column.
        numbered.pop()
    numeric = (
        len(numbered) >= min(2, len(rows) or 1)
        and len(rows) - len(numbered) < 6
        and sum(numbered) >= 0.9 * len(numbered)
    )
    if not headed and rows and (first := filled[0]).startswith(MARKERS):
        odd = len(splitter(separator).fields(first)) != width
        above = [first] if odd or _SPOKEN.match(first) or (numeric and not re.match(r"#\d", first)) else []
    opening = tuple(marker for marker in MARKERS if any(line.startswith(marker) for line in above))
    return Comments(separator, width, opening, numeric)


def without_marker(line: str) -> str | None:
    """What follows `#`, `%` or `#Fields:`. None if the line has no marker."""
    marked = _MARKED.match(line)
    return line[marked.end() :] if marked else None
