"""What the top of a delimited file says of its rows: its names, its comments, and why rows may rightly be wider."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from gpucp.io.events.quotes import BLANKS, splitter

MARKERS = ("#", "%", "//")

_MARKED = re.compile(r"(?:#+|%+|//)\s*(?i:(?:fields|columns|format|header)\s*:|fields\s)?\s*")
_SPOKEN = re.compile(r"(#|%|//)(\1|$| |[A-Za-z-]+: )")  # As in "# note", "##" and "#Date: 2024-03-01".
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
# A time that has a blank within it, in a table whose fields blanks part: Apache's, ISO's and syslog's.
SPACED_TIME = re.compile(
    r"(?<!\S)(\[\d\d/\w{3}/\d{4}:[\d:.]+ [+-]\d{4}\]"
    r"|(\d{4}[-/]\d\d[-/]\d\d|[A-Z][a-z]{2} [ \d]\d) \d\d:\d\d[\d:.,]*)(?!\S)"
)
# A column that writers leave off when it is empty, and that may hold separators when it isn't.
FREE_TEXT = re.compile(r"(?i)\W*(remarks?|comments?|notes?|description|details?|message|msg|content|text|command|)\W*")

RULE = re.compile(r"[-=+|:,; \t]*(--|==)[-=+|:,; \t]*")
DIGIT = re.compile(r"\s*-?\d")
TIME_NAME = re.compile(r"(?i)ts|t|when|start|.*(time|date|stamp).*")
_KEY_NAME = re.compile(r"(?i:\W*(id|no|nr|n|index|row|key|rank|year|ts|.*[\W_]id|.*(time|date).*)\W*)|.*[a-z]I[dD]")


@dataclass(frozen=True)
class Comments:
    """How comment lines differ from rows whose first value begins with the same sign."""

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
    enough = len(numbered) >= min(2, len(rows) or 1) and len(rows) - len(numbered) < 6
    numeric = enough and sum(numbered) >= 0.9 * len(numbered)
    if not headed and rows and (first := filled[0]).startswith(MARKERS):
        odd = len(splitter(separator).fields(first)) != width
        above = [first] if odd or _SPOKEN.match(first) or (numeric and not re.match(r"#\d", first)) else []
    opening = tuple(marker for marker in MARKERS if any(line.startswith(marker) for line in above))
    return Comments(separator, width, opening, numeric)


def without_marker(line: str) -> str | None:
    """What follows `#`, `%` or `#Fields:`. None if the line has no marker."""
    marked = _MARKED.match(line)
    return line[marked.end() :] if marked else None


@dataclass(frozen=True)
class Header:
    names: Sequence[str]
    separator: str
    line: int  # 0 if the names aren't from the file.
    lines: int  # Those above the first row.
    comments: Comments | None = None
    replaced: bool = False  # The last of those is a header, but other names were given.
    quoted: bool = False  # The names are, as only a program would write them.
    row_names: bool = False  # Each row begins with a field that the header has no name for.
    unnamed_end: bool = False  # Each ends with a message that it has no name for.
    spaced_times: bool = False
    free_end: bool = False  # The last column takes the rest of the line.


def end_in_messages(header: Header, rows: list[str]) -> bool:
    """As Windows' Event Viewer writes them. A time under its name shows that no column has shifted."""
    width, split = len(header.names), splitter(header.separator)
    at = next((at for at, name in enumerate(header.names) if TIME_NAME.fullmatch(name.strip())), None)
    if at is None or FREE_TEXT.fullmatch(header.names[-1]):
        return False
    whole = [fields for row in rows if len(fields := split.unquoted_fields(row)) >= width and DIGIT.match(fields[at])]
    ends = [fields[width] for fields in whole if len(fields) > width]
    messages = sum(end.startswith('"') or end.count(" ") > 2 for end in ends)
    return len(ends) > len(whole) / 2 and messages >= len(ends) / 2


def have_row_names(header: Header, rows: list[str], split: list[list[str]]) -> bool:
    """As R writes them: each row begins with a name of its own, in quotes or as a row number."""
    width = len(header.names) + 1
    named = [(row, fields) for row, fields in zip(rows, split, strict=True) if len(fields) == width]
    firsts = [fields[0].strip() for _, fields in named]
    if len(named) < 0.8 * len(rows) or len(set(firsts)) < len(firsts) or "" in firsts:
        return False
    numbers = [int(first) for first in firsts if re.fullmatch(r"[0-9]{1,9}", first)]
    keyed = _KEY_NAME.fullmatch(header.names[0])
    if header.quoted and all(row.startswith('"') for row, _ in named):
        # Were it the first column, a key would look the same. R quotes no number but the row's.
        return not keyed or any(re.search(r"[^\"]$|\W\d[\d.]*[\s,;]", row) for row in rows)
    if len(numbers) < len(firsts) or any(later <= earlier for earlier, later in pairwise(numbers)):
        return False
    counting = len(numbers) > 1 and numbers[0] <= 1 and numbers[-1] - numbers[0] == len(numbers) - 1
    return counting and not keyed
