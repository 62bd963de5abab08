"""Quotes in delimited text: which of them enclose a field, and which are just characters.

Polars takes every quote for one of RFC 4180. Lines that have others are written out again here, by that standard.
"""

import re
from functools import cache

from gpucp.base import InputError
from gpucp.io.events.batches import Origin
from gpucp.io.events.blocks import LONGEST_LINE, Block
from gpucp.io.events.options import option

BLANKS = " \t"  # As a separator: any run of spaces and tabs.

# What may stand between a field's quotes: inner ones are doubled, or follow a backslash, or are left as they are.
_DOUBLED, _ESCAPED, _BARE = r'(?:[^"]++|"")*+', r'(?:[^"\\]++|\\.)*+', r"[^\n]*?"
_FILLED_LINE = re.compile(r"^[^\S\n]*+\S.*", re.MULTILINE)
_MANY_FIELDS = 5
_FEW_SEPARATORS, _MANY_SEPARATORS = 4, 8  # That fall where rows would have them: prose seldom, and hardly ever.


class Splitter:
    def __init__(self, separator: str) -> None:
        blanks = separator == BLANKS
        self.separator = " " if blanks else separator
        gap = r"[ \t]++" if blanks else re.escape(separator)
        pad = "" if separator.startswith(" ") else " *+"
        self._trims, self._gap = blanks, re.compile(gap)
        end = r"(?:(?P<last>[ \t]*+\n)|[ \t]++)" if blanks else rf"(?:(?P<last>\n)|{gap})"
        self._quoted = {
            style: re.compile(rf'{pad}"(?P<text>{style})"{pad}{end}', re.DOTALL)
            for style in (_DOUBLED, _ESCAPED, _BARE)
        }
        self._plain = re.compile(rf'(?P<text>(?:{pad}"[^"\n]*+")?[^\n]*?){end}')
        mark = re.escape(self.separator[0])
        field = rf'(?:"(?:[^"\n]++|"")*+"|[^"\n{mark}]*+)'
        if blanks:
            field = r'(?:"(?:[^"\n]++|"")*+"|[^"\n \t]++)'
        self._standard = re.compile(rf"{field}(?:{mark}{field})*+\n")
        self._needs_quotes = re.compile(rf'["\n{mark}]')

    def fields(self, line: str) -> list[str]:
        """Of one line by itself."""
        if '"' not in line:
            return self.unquoted_fields(line)
        text = line.strip(BLANKS) + "\n" if self._trims else line + "\n"
        readings = [self.row(text, 0, style) for style in _styles(line)]
        return min(readings, key=lambda reading: reading[2])[0]

    def unquoted_fields(self, line: str) -> list[str]:
        return self._gap.split(line.strip(BLANKS)) if self._trims else line.split(self.separator)

    def row(self, text: str, at: int, style: str, limit: int = 0) -> tuple[list[str], int, int]:
        """The fields from `at`, where the row ends, and how many fields open a quote that encloses nothing.

        A quoted field may run on past its line as far as `limit`.
        """
        fields, loose, line_end = [], 0, 0
        while self._trims and text[at] in BLANKS:
            at += 1
        while True:
            line_end = line_end if line_end > at else text.index("\n", at) + 1
            if found := self._quoted[style].match(text, at, max(limit, line_end)):
                inner = found["text"]
                fields.append(re.sub(r'\\(["\\])', r"\1", inner) if style == _ESCAPED else inner.replace('""', '"'))
            else:
                found = self._plain.match(text, at)
                assert found is not None
                fields.append(found["text"])
                loose += found["text"].lstrip(" ").startswith('"')
            at = found.end()
            if found["last"]:
                return fields, at, loose

    def is_standard(self, line: str) -> bool:
        return '\\"' not in line and self._standard.fullmatch(line) is not None

    def joined(self, fields: list[str]) -> str:
        return self.separator.join(map(self._written, fields)) + "\n"

    def _written(self, field: str) -> str:
        needed = self._needs_quotes.search(field) or (self._trims and (not field or "\t" in field))
        return '"' + field.replace('"', '""') + '"' if needed else field


splitter = cache(Splitter)


def _styles(text: str) -> tuple[str, ...]:
    return (_DOUBLED, _ESCAPED) if '\\"' in text else (_DOUBLED,)


class QuoteSniffer:
    """Tells a field of several lines from two unrelated quote marks with rows between them, in one file."""

    def __init__(self, separator: str, width: int, origin: Origin, *, trusting: bool, by_program: bool) -> None:
        self.splitter, self.width, self._origin = splitter(separator), width, origin
        self._trusting = trusting  # Every quoted field is kept whole.
        self.doubtful: list[int] = []  # The lines of fields that were kept whole on little evidence.
        # A row may lack its last fields. With tabs, two are enough to tell it from prose.
        self.narrowest = min(2, width) if separator == "\t" else width - width // 4
        self._quoted, self._unquoted = by_program, False
        mark = re.escape(self.splitter.separator).encode()
        self._needed = re.compile(rb'(?m)(?:^|%b)"[^"\n%b]*+(?:%b|"")(?:[^"\n]++|"")*+"(?:$|%b)' % ((mark,) * 4))
        self._loose = re.compile(rb'"(?<=\w")\w' if mark == rb"\ " else rb'"(?:(?<=\w") ?|(?<=\w "))\w')

    @property
    def by_program(self) -> bool:
        """Whether the file's quotes are known to be a CSV writer's."""
        return self._quoted and not self._unquoted

    @property
    def is_in_doubt(self) -> bool:
        """Unrelated quote marks don't pair up neatly time after time."""
        return bool(self.doubtful) and not self.by_program and (self._unquoted or len(self.doubtful) < _MANY_FIELDS)

    def look_at(self, data: bytes) -> None:
        """Only a program quotes a separator or doubles a quote, and it leaves none in the middle of a field."""
        self._quoted = self._quoted or self._needed.search(data) is not None
        self._unquoted = self._unquoted or self._loose.search(data) is not None

    def is_row(self, fields: list[str]) -> bool:
        return self.narrowest <= len(fields) <= self.width

    def swallows_rows(self, text: str, fields: int, line: int) -> bool:
        """`text` is one row of several lines by RFC 4180, and then has so many `fields`."""
        lines = [self.splitter.unquoted_fields(each) for each in text.split("\n") if each.strip()]
        indented = self.splitter.separator == "\t"  # Tabs that only indent a line, as in a stack trace, part nothing.
        fitting = sum(self.is_row(each) and not (indented and not any(each[:-1])) for each in lines)
        if self._trusting or len(lines) < 2 or self.width < 2 or fitting < 0.8 * len(lines):
            return False
        evidence = sum(len(each) - 1 for each in lines[1:])
        starts = {re.sub(r"\d+", "0", each[0]) for each in lines}
        if self.splitter.separator == "\t" or (len(starts) == 1 and "0" in starts.pop()):
            evidence += _FEW_SEPARATORS  # Prose has few tabs, and its lines don't all begin with a number or a time.
        if evidence >= _FEW_SEPARATORS and (fields != self.width or not self.by_program):
            return True
        if evidence >= _MANY_SEPARATORS:
            raise InputError(
                f"{self._origin.place(line)}: a quoted field that begins here takes in {len(lines) - 1:,} more lines, "
                f"which look like rows. If they are, pass {option('quoting', 'none')}; if not, "
                f"{option('quoting', 'csv')}."
            )
        if not self.by_program:
            self.doubtful.append(line)
        return False


def standardized(block: Block, sniffer: QuoteSniffer, *, final: bool) -> tuple[Block, Block, list[int]]:
    """The whole rows of a block, the rest of it, and the lines where a quote is left open for no clear reason."""
    text, split = block.data.decode(), sniffer.splitter
    sniffer.look_at(block.data)
    written, unclosed, at, number = [], [], 0, block.line
    while at < len(text):
        line = text[at : (end := text.index("\n", at) + 1)]
        if '"' not in line:
            line = split.separator.join(split.unquoted_fields(line))
        elif not split.is_standard(line):
            if (row := _row(text, at, number, sniffer, final=final)) is None:
                break
            fields, end, sound = row
            line = split.joined(fields)
            unclosed += [number] * (not sound)
        written.append(line if line.endswith("\n") else line + "\n")
        at, number = end, number + line.count("\n")
    return Block(block.line, "".join(written).encode()), Block(number, text[at:].encode()), unclosed


def _row(text: str, at: int, number: int, sniffer: QuoteSniffer, *, final: bool) -> tuple[list[str], int, bool] | None:
    """A row's fields, its end and whether it is sound. None if the next block may end it."""
    split, end = sniffer.splitter, text.index("\n", at) + 1
    styles = _styles(line := text[at:end])
    readings = [split.row(text, at, style) for style in styles]
    fields, _, loose = min(readings, key=lambda each: (each[2], abs(len(each[0]) - sniffer.width)))
    if not loose:
        return fields, end, True
    for style in _DOUBLED, _ESCAPED:
        spanning, far, still_loose = split.row(text, at, style, limit=at + LONGEST_LINE)
        if far > end and not still_loose and not sniffer.swallows_rows(text[at:far], len(spanning), number):
            return spanning, far, True
    opens = line.replace('\\"', "").count('"') % 2 == 1 or line.count('"') % 2 == 1
    if opens and not final and len(text) - at < LONGEST_LINE:
        return None
    if len(fields) != sniffer.width and len(bare := split.row(text, at, _BARE)[0]) == sniffer.width:
        return bare, end, True
    if not opens:
        return fields, end, True
    # The quote may have enclosed a field that is cut off, or that holds a separator.
    cut = (sniffer.by_program and end == len(text)) or (len(fields) < sniffer.width and split.separator != "\t")
    return fields, end, sniffer.is_row(fields) and not cut and _rows_follow(text, end, sniffer)


def _rows_follow(text: str, at: int, sniffer: QuoteSniffer) -> bool:
    following = _FILLED_LINE.search(text, at)
    return following is None or sniffer.is_row(sniffer.splitter.unquoted_fields(following[0])) or '"' in following[0]
