"""How a delimited file is laid out, judged by its first lines: the separator, the header and the comments."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from gpucp.io.events import headers
from gpucp.io.events.batches import Request
from gpucp.io.events.headers import DIGIT, FREE_TEXT, MARKERS, RULE, SPACED_TIME, TIME_NAME, Header, without_marker
from gpucp.io.events.names import bare, with_parts
from gpucp.io.events.quotes import BLANKS, splitter

_USUAL = (",", "\t", ";", "|")
_UNUSUAL = ("::", BLANKS, " ")
_TOP_LINES = 100  # The header is among these, not counting the comments above them.
_MOST_COMMENTS = 5000
_TIME_PART = re.compile(r"(?i)time|clock|day|zone|tz|offset")
_IPV6 = re.compile(r"(?i)(?<!\S)(\w+:)*[\da-f]{0,4}::[\da-f]{0,4}([:.%/]\w+)*(?!\S)")
_NAME = re.compile(r"\s*[^\W\d].*")


def find_header(start: bytes, request: Request) -> Header:
    top = _Top(start, request)
    if (given := request.dialect.columns) is not None:
        return top.refined(top.named(given))
    header = top.best_header()
    if (earlier := request.earlier.columns) and len(_shared(header.names, [*earlier, *request.wanted])) < 2:
        header = top.named(earlier)
    return top.refined(header)


class _Top:
    def __init__(self, start: bytes, request: Request) -> None:
        comments = re.match(rb"(?:[#%%].*\n){0,%d}" % _MOST_COMMENTS, start)
        count = _TOP_LINES + (comments[0].count(b"\n") if comments else 0)
        end = 0
        while count and (feed := start.find(b"\n", end)) >= 0:
            end, count = feed + 1, count - 1
        self._lines = start[:end].decode().split("\n")[:-1]
        self._request, self._wanted = request, {bare(name) for name in with_parts(request.wanted)}
        self._declared = re.fullmatch(r'"?sep=([!#-~\t])"?', self._lines[0].strip(" "))  # Excel's way to say it.
        self._widths: dict[str, list[int]] = {}

    @cached_property
    def _separators(self) -> list[str]:
        if (given := self._request.dialect.separator) is not None:
            return [given, BLANKS] if given == " " else [given]
        if self._declared:
            return [self._declared[1]]
        text = re.sub(r'(?<=\S )"([^"\\\n]|\\.)*"(?!\S)', "", "\n".join(self._lines))  # As in an access log.
        if "::" in text and re.search(r"\S[ \t]+\S", text):
            text = _IPV6.sub("", text)
        known = dict.fromkeys([*_USUAL, self._request.earlier.separator or ",", *_UNUSUAL])
        return [sep for sep in known if sep == BLANKS or sep in text]

    def _names_all(self, names: Sequence[str]) -> bool:
        found = set(map(bare, names))
        return all(bare(name) in found or found >= set(map(bare, name.split(","))) for name in self._request.wanted)

    def named(self, names: Sequence[str]) -> Header:
        """The separator is the one that gives most rows so many fields."""

        def merit(sep: str) -> tuple[bool, bool, bool, float, int]:
            share, usual = self._share(sep, 0, len(names)), self._usual_width(sep, 0)
            if sep == BLANKS and usual > len(names) and share <= 0.5:
                explained = FREE_TEXT.fullmatch(names[-1]) or self._has_spaced_times(names, self._rows(0))
                share = 0.51 if explained else share  # A separator that fits by itself is likelier.
            parts = sep not in (BLANKS, " ") and usual > 1
            return share > 0.5 and (parts or not self._has_usual_separator()), parts, usual > 1, share, usual

        sep = max(self._separators, key=merit)
        skipped = 1 if self._declared else 0
        first = next((at for at in self._row_numbers(skipped)), None)
        if first is not None and not self._lines[first].startswith(MARKERS) and self._is_replaced(first, sep, names):
            return Header(names, sep, 0, first + 1, replaced=True)
        return Header(names, sep, 0, skipped)

    def _is_replaced(self, at: int, sep: str, names: Sequence[str]) -> bool:
        """Whether a line is the file's own header, which the given names are there to correct."""
        own = self._fields(self._lines[at], sep)
        if len(_shared(own, names)) >= max(2, min(len(own), len(names)) - 1):
            return True
        rows = [self._fields(row, sep) for row in self._rows(at + 1)]
        numeric = [n for n, column in enumerate(zip(*rows, strict=False)) if all(map(DIGIT.match, column))]
        return len(numeric) > 1 and all(map(_NAME.fullmatch, own)) and len(set(own)) == len(own) > max(numeric)

    def best_header(self) -> Header:
        """The line and separator that give the most wanted names, and as many fields as the rows below have."""
        first = [Header(self._fields(self._lines[0], sep), sep, 1, 1) for sep in self._separators if sep in _USUAL]
        for header in first if not self._lines[0].startswith(MARKERS) else ():
            named = all(header.names[1:]) and self._names_all(header.names)
            if named and self._share(header.separator, 1, len(header.names)) > 0.5:
                return header
        candidates = list(self._candidates())
        found = [len(self._wanted.intersection(map(bare, header.names))) for header in candidates]
        if most := max(found):
            return self._first_good([each for each, count in zip(candidates, found, strict=True) if count == most])
        # Nothing matches. The first line that is as wide as most makes the most useful error.
        seps = dict.fromkeys(each.separator for each in candidates)
        sep = max(seps, key=lambda sep: (self._usual_width(sep, 0) > 1, sep in _USUAL, self._usual_width(sep, 0)))
        candidates, usual = [each for each in candidates if each.separator == sep], self._usual_width(sep, 0)
        return min(
            candidates, key=lambda each: (len(each.names) < usual, self._lines[each.line - 1].startswith(MARKERS))
        )

    def _first_good(self, candidates: list[Header]) -> Header:
        """A header that is repeated, or a second table's, mustn't turn the rows above it into a title."""
        best = max(candidates, key=self._merit)
        rivals = [each for each in candidates if each.separator == best.separator and each.line < best.line]
        for header in rivals:
            end = min(each.line for each in [*rivals, best] if each.line > header.line) - 1
            rows = [line for line in self._lines[header.line : end] if line.strip() and not line.startswith(MARKERS)]
            fitting = sum(len(self._fields(row, best.separator)) == len(header.names) for row in rows)
            if rows and (header.names == best.names or fitting > len(rows) / 2):
                return max((each for each in rivals if each.line == header.line), key=self._merit)
        return best

    def refined(self, header: Header) -> Header:
        sep, lines = header.separator, header.lines
        if header.line and lines < len(self._lines) and RULE.fullmatch(self._lines[lines]):
            lines += 1
        above = self._lines[: max(header.lines - 1, 0)]
        own = self._lines[header.line - 1] if header.line else ""
        if own.startswith(MARKERS) and all(map(DIGIT.match, self._rows(lines))):
            above = [*above, own]
        headed = bool(header.line) or header.replaced
        comments = headers.comment_style(above, self._lines[lines:], sep, len(header.names), headed=headed)
        while not headed and lines < len(self._lines) and comments.opens(self._lines[lines]):
            lines += 1
        header = replace(header, lines=lines, comments=comments, quoted=own.lstrip().startswith('"'))
        if self._share(sep, lines, len(header.names)) == 1:
            return header
        return self._with_wider_rows(header, self._rows(lines))

    def _with_wider_rows(self, header: Header, rows: list[str]) -> Header:
        """The harmless reasons for a row to have more fields than the header."""
        sep, width = header.separator, len(header.names)
        split = [self._fields(row, sep) for row in rows]
        wider = sum(any(map(str.strip, fields[width:])) for fields in split)
        if sep in (BLANKS, " ") and wider > len(rows) / 2 and self._has_spaced_times(header.names, rows):
            header, sep = replace(header, separator=BLANKS, spaced_times=True), BLANKS
            rows = [SPACED_TIME.sub("t", row) for row in rows]
            split = [self._fields(row, sep) for row in rows]
            wider = sum(len(fields) > width for fields in split)
        if header.line and wider and headers.have_row_names(header, rows, split):
            return replace(header, names=["", *header.names], row_names=True)
        if header.line and wider and sep in _USUAL and headers.end_in_messages(header, rows):
            return replace(header, names=[*header.names, ""], unnamed_end=True)
        last = header.names[-1].strip()
        if wider and last and FREE_TEXT.fullmatch(last) and not header.quoted:
            spanning = any(re.search(r'(^|[\s,;|])"[^"]*$', row) and row.count('"') % 2 for row in rows)
            return replace(header, free_end=(sep == BLANKS or wider > len(rows) / 2) and not spanning)
        return header

    def _has_spaced_times(self, names: Sequence[str], rows: list[str]) -> bool:
        """Unless the names give each of its parts a column."""
        split = [self._fields(SPACED_TIME.sub("\0", row), BLANKS) for row in rows]
        places = Counter(fields.index("\0") for fields in split if "\0" in fields[: len(names)])
        if places.total() <= len(rows) / 2:
            return False
        name, following, *_ = [*names[places.most_common(1)[0][0] :], ""]
        if _TIME_PART.fullmatch(following):
            return False
        if FREE_TEXT.fullmatch(names[-1]):
            return TIME_NAME.fullmatch(name) is not None
        return sum(len(fields) == len(names) for fields in split) > len(rows) / 2

    def _candidates(self) -> Iterator[Header]:
        for number, line in enumerate(self._lines, 1):
            for sep in self._separators:
                names = self._fields(line, sep)
                commented = without_marker(line)
                if sep in (BLANKS, " ") and "|" in names and "|" in self._separators:
                    continue  # A table that is drawn with bars.
                # A marker may be part of the first name. Before a colon or among blanks, it isn't.
                whole = commented is None or (sep not in (BLANKS, " ") and not re.match(r"\W+\w+:", line))
                if whole and (sep != " " or "" not in names or self._request.dialect.separator):
                    yield Header(names, sep, number, number)
                if commented is not None:
                    yield from self._commented(line, commented, sep, number)

    def _commented(self, line: str, text: str, sep: str, number: int) -> Iterator[Header]:
        """Names in a comment needn't be parted as the rows are."""
        for own in dict.fromkeys([sep, ",", BLANKS]):
            names = self._fields(text.removeprefix(own), own)
            if own == sep or self._usual_width(sep, number) == len(names) > 1:
                yield Header(names, sep, number, number)
        if sep == BLANKS and re.match(r"#\s", line):
            yield Header(self._fields(line, sep), sep, number, number)

    def _merit(self, header: Header) -> tuple[bool, bool, bool, float, int]:
        sep, line = header.separator, self._lines[header.line - 1]
        share = self._share(sep, header.line, len(header.names))
        if sep in (BLANKS, " ") and "\t" in line and re.search(r"\w \w", without_marker(line) or line):
            share = 0  # Where tabs part the names, a space is within one.
        words = sum(any(map(str.isalpha, name)) for name in set(header.names))
        return share > 0.5, self._usual_width(sep, header.line) > 1, sep not in _UNUSUAL, round(share, 1), words

    def _has_usual_separator(self) -> bool:
        """One that gives all rows the same width. Blanks are then within fields, whatever their number."""
        seps = [sep for sep in self._separators if sep in _USUAL and sep != "\t"]
        return any((width := self._usual_width(sep, 0)) > 2 and self._share(sep, 0, width) == 1 for sep in seps)

    def _fields(self, line: str, sep: str) -> list[str]:
        plain = self._request.choice("quoting") == "none" or (len(sep) > 1 and sep != BLANKS)
        return splitter(sep).unquoted_fields(line) if plain else splitter(sep).fields(line)

    def _rows(self, above: int) -> list[str]:
        return [self._lines[at] for at in self._row_numbers(above)]

    def _row_numbers(self, above: int) -> list[int]:
        filled = [at for at in range(above, len(self._lines)) if self._lines[at].strip()]
        return [at for at in filled if not self._lines[at].startswith(MARKERS)] or filled

    def _width_counts(self, sep: str, above: int) -> Counter[int]:
        if sep not in self._widths:
            self._widths[sep] = [len(self._fields(line, sep)) for line in self._lines]
        return Counter(self._widths[sep][at] for at in self._row_numbers(above))

    def _usual_width(self, sep: str, above: int) -> int:
        counts = self._width_counts(sep, above)
        return max(counts, key=lambda width: (counts[width], width), default=0)

    def _share(self, sep: str, above: int, width: int) -> float:
        counts = self._width_counts(sep, above)
        return counts[width] / max(counts.total(), 1)


def _shared(names: Sequence[str], others: Sequence[str]) -> set[str]:
    return set(map(bare, names)) & set(map(bare, others))
