"""Telling a delimited file's events from its other lines, and noticing that its layout has been misjudged."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gpucp.base import InputError
from gpucp.io.events.batches import Batch, Request
from gpucp.io.events.headers import FREE_TEXT, RULE, Header
from gpucp.io.events.names import folded
from gpucp.io.events.options import option
from gpucp.io.events.quotes import BLANKS, splitter
from gpucp.io.events.records import Layout, Records, blank_rows

Mask = NDArray[np.bool_]

_CAPTION = re.compile(
    r'(?i)[\s"]*(\(?\d+ (rows?|records?)\b|(summary|statistics|(grand |sub)?totals?)([^,;|\t]*:|[\s"]*($|[,;|\t])))'
)
_ANNOTATION = re.compile(r"[^\W\d][\w ]*: ")  # As in "Time window: ...".
_SUMMARY = b"Summary: "
_NUMBER = re.compile(r"\s*-?[\d.]+\s*")
_LONGEST_FOOTER = 20  # Rows.
_ENOUGH_ROWS = 1000  # To judge the layout by.


class RowClassifier:
    """For the rows below one header, block by block."""

    def __init__(self, header: Header, layout: Layout, request: Request) -> None:
        self._header, self._layout, self._request = header, layout, request
        self._widths = Counter[str]()
        self._examples: dict[str, str] = {}
        self._footer_rows = 0  # So far, of a footer that the last block ended in.
        self._footer_width = 0
        self._begins_with_numbers = header.comments is not None and header.comments.numeric

    def events(self, records: Records, batch: Batch, overfull: Mask, *, final: bool) -> Batch:
        fields, width = records.fields, self._layout.width
        others = {"empty_rows": blank_rows(records, batch, self._layout)}
        others["repeated_headers"] = self._repeated_headers(records, batch)
        events = ~(others["empty_rows"] | others["repeated_headers"])
        others["comments"] = self._comments(records, events)
        events &= ~others["comments"]
        others["footer_rows"] = self._footers(records, events, others["empty_rows"])
        if final:
            others["footer_rows"] |= self._closing_words(records, events, others["empty_rows"])
        events &= ~others["footer_rows"]
        others["cut_rows"] = self._cut_row(records, events)
        events &= ~others["cut_rows"]
        short, overfull = events & (fields < width), events & overfull
        self._check_widths(records, batch, events, short, overfull, final=final)
        events &= ~self._bad_rows(records, batch, events, short, overfull)
        odd = {"short_rows": short, "long_rows": fields > width, "overfull_rows": overfull}
        for kind, mask in (others | {kind: mask & events for kind, mask in odd.items()}).items():
            self._request.diagnostics.count(kind, records.lines[mask], batch.origin)
        return batch.filter(pl.Series(events))

    def _split(self, text: str) -> list[str]:
        split = splitter(self._layout.separator)
        return split.fields(text) if self._layout.quoted else split.unquoted_fields(text)

    def _repeated_headers(self, records: Records, batch: Batch) -> Mask:
        repeated = np.zeros(len(records.lines), bool)
        names = {name.strip() for name in self._header.names} - {""}
        spellings = {case(name) for name in names for case in (str, str.lower, str.upper, str.title)}
        spellings |= {padded for name in spellings for padded in (f" {name}", f"{name} ", f"#{name}", f"# {name}")}
        suspects = next(iter(batch.rows.values())).is_in([*spellings, *filter(None, self._header.names)]).arg_true()
        rows = suspects.to_numpy()
        if self._header.row_names:
            rows = np.union1d(rows, np.flatnonzero(records.fields == self._layout.width - 1))
        expected = _spelled(self._header.names)
        for row, text in zip(rows, records.texts(rows), strict=True):
            found = _spelled(self._split(text))
            repeated[row] = found == expected
            # In a narrow table, a row of other columns' names may well be an event.
            if found != expected and len(set(found) & set(expected)) > max(2, len(expected) // 2):
                if text.startswith("#") and found[1:] == expected:  # After "#Fields:".
                    continue
                raise InputError(
                    f"{batch.origin.place(records.lines[row])}: this is a second header, with other columns or another "
                    "order than the first. Pass the two tables as separate files."
                )
        return repeated

    def _comments(self, records: Records, events: Mask) -> Mask:
        found, style = np.zeros(len(events), bool), self._header.comments
        assert style is not None
        rows = records.starting_with(b"#%/" if "//" in style.opening else b"#%")
        if not (style.opening or style.numeric or style.separator in (BLANKS, " ")):
            rows = rows[records.fields[rows] != self._layout.width]
        rows = rows[events[rows]]
        found[rows] = list(map(style.is_comment, records.texts(rows), records.fields[rows].tolist()))
        return found

    def _footers(self, records: Records, events: Mask, blank: Mask) -> Mask:
        """A footer begins with a caption or a header of its own, and lasts until a row has the table's width."""
        found, fields, width = np.zeros(len(events), bool), records.fields, self._layout.width
        odd = events & (fields != width)
        firsts = np.flatnonzero(odd & ~np.append(False, odd[:-1]))
        firsts = np.union1d(firsts, np.flatnonzero(odd & (fields == 1)))
        # nfdump's summary in words may happen to be as wide as its table. A clean block isn't searched for it.
        if self._begins_with_numbers and (len(firsts) or _SUMMARY in records.data[-1000:]) and _SUMMARY in records.data:
            rows = records.starting_with(b"S")
            firsts = np.union1d(firsts, rows[[text.encode().startswith(_SUMMARY) for text in records.texts(rows)]])
        if len(firsts) > _ENOUGH_ROWS:  # Such rows are the rule here.
            firsts = firsts[firsts >= len(events) - _LONGEST_FOOTER]
        if self._footer_rows:
            self._mark_footer(records, events, blank, found, 0)
        rows = np.union1d(firsts, firsts[firsts + 1 < len(events)] + 1)
        texts = dict(zip(rows.tolist(), records.texts(rows), strict=True))
        for row in firsts.tolist():
            apart = fields[row] == 1 or (row > 0 and blank[row - 1])
            if not found[row] and (_CAPTION.match(texts[row]) or (apart and self._opens_table(records, row))):
                self._footer_rows = self._footer_width = 0
                self._mark_footer(records, events, blank, found, row)
        return found

    def _closing_words(self, records: Records, events: Mask, blank: Mask) -> Mask:
        """At the end of the file: a total that stands apart, or lines of words below a column of numbers."""
        found, numeric = np.zeros(len(events), bool), self._begins_with_numbers
        rows = np.flatnonzero(events)[-_LONGEST_FOOTER:][::-1]
        if not len(rows) or not (numeric or blank[rows[0] - 1] or records.fields[rows[0]] != self._layout.width):
            return found
        for row in rows.tolist():
            text, odd = records.texts(np.array([row]))[0], records.fields[row] != self._layout.width
            if not self._is_closing(text, odd=odd, apart=row > 0 and blank[row - 1]):
                break
            found[row] = True
        return found

    def _is_closing(self, text: str, *, odd: bool, apart: bool) -> bool:
        """`odd` says that it hasn't the table's width, and `apart` that an empty line is above it."""
        if (apart and _CAPTION.match(text)) or (odd and RULE.fullmatch(text)):
            return True
        if not self._begins_with_numbers:
            return False
        if odd:
            return bool(_CAPTION.match(text) or _ANNOTATION.match(text) or re.match(r"[^\W\d]+ [^\W\d]", text))
        return self._adds_up(text)

    def _adds_up(self, text: str) -> bool:
        """Among course numbers, "Statistics" is a course, unless only figures stand beside it."""
        first, *others = self._split(text)
        figures = not any(map(str.isalpha, "".join(others)))
        return _CAPTION.match(text) is not None and (figures or re.search(r"(?i)total|[:\d]", first) is not None)

    def _opens_table(self, records: Records, row: int) -> bool:
        """Names, perhaps under a title, and then as many numbers."""
        row += int(records.fields[row] == 1)
        if row + 1 >= len(records.lines) or not records.fields[row] == records.fields[row + 1] != self._layout.width:
            return False
        names, numbers = records.texts(np.array([row, row + 1]))
        return not re.search(r"\d", names) and any(map(_NUMBER.fullmatch, self._split(numbers)))

    def _mark_footer(self, records: Records, events: Mask, blank: Mask, found: Mask, first: int) -> None:
        for row in range(first, len(events)):
            if blank[row]:
                continue
            fields = int(records.fields[row])
            if events[row] and self._footer_rows == 1 and fields == self._layout.width:
                # nfdump's summary may happen to be as wide as its table.
                own = records.texts(np.array([row]))[0].startswith("flows")
                self._footer_width = fields if own else 0
            within = fields != self._layout.width or (fields == self._footer_width and self._footer_rows <= 2)
            if events[row] and not within and self._begins_with_numbers:
                within = _ANNOTATION.match(records.texts(np.array([row]))[0]) is not None
            if not (events[row] and within) or self._footer_rows >= _LONGEST_FOOTER:
                if events[row] and records.fields[first] > 1 and self._footer_rows <= row - first:
                    found[first:row] = False  # Rows go on below, so that was a short row that begins with such a word.
                self._footer_rows = 0
                return
            found[row], self._footer_rows = True, self._footer_rows + 1

    def _cut_row(self, records: Records, events: Mask) -> Mask:
        """The file ends within a row if that has no line end and is the only one to lack fields."""
        cut = np.zeros(len(events), bool)
        if records.unended and events[-1] and records.fields[-1] < self._layout.width:
            earlier = records.fields[:-1][events[:-1]]
            regular = not self._widths["short"] and not (earlier < self._layout.width).any()
            cut[-1] = regular and bool(len(earlier) or self._widths["all"])
        return cut

    def _bad_rows(self, records: Records, batch: Batch, events: Mask, short: Mask, overfull: Mask) -> Mask:
        """Where blanks part the fields, an empty one or a value with a space shifts all that follow."""
        bad = events & np.isin(records.lines, records.unclosed) if records.unclosed else np.zeros(len(events), bool)
        reason = "a quote opens in this row and isn't closed where a field ends."
        if not bad.any() or self._request.skips:
            bad |= short & records.aligned
            bad |= overfull & (self._header.separator == BLANKS or self._request.skips)
            reason = f"this row has {records.fields[bad.argmax()]} fields, but {self._expected()}."
        self._request.skip(records.lines[bad], batch.origin, reason)
        return bad

    def _check_widths(
        self, records: Records, batch: Batch, events: Mask, short: Mask, overfull: Mask, *, final: bool
    ) -> None:
        layout, seen = self._layout, self._widths
        seen["all"] += int(np.count_nonzero(events))
        kinds = {"overfull": overfull, "short": short}
        if short.any():
            named = max((at + 1 for at, name in enumerate(layout.names) if not FREE_TEXT.fullmatch(name)), default=0)
            kinds["lacking"] = short & (records.fields < named)
            kinds["stub"] = short & (records.fields <= min(max(layout.positions.values()), layout.width // 2))
        for kind, mask in kinds.items():
            seen[kind] += int(np.count_nonzero(mask))
            if kind not in self._examples and mask.any():
                row = int(mask.argmax())
                self._examples[kind] = f"line {records.lines[row]} has {records.fields[row]}"
        if final or seen["all"] >= _ENOUGH_ROWS:
            self._check_layout(batch.origin.name)

    def _check_layout(self, name: str) -> None:
        """Writers do leave off empty fields at the end of a row, but then some rows have them all."""
        seen, half = self._widths, self._widths["all"] / 2
        never_whole = seen["lacking"] > half and seen["all"] - seen["lacking"] < seen["all"] / 100
        faults = {"overfull": seen["overfull"] > half, "stub": seen["stub"] > half, "lacking": never_whole}
        if kind := next((kind for kind, wrong in faults.items() if wrong), None):
            raise InputError(
                f"{name}: most rows have {'more' if kind == 'overfull' else 'fewer'} fields than expected: "
                f"{self._examples[kind]}, but {self._expected()}. Values would land in the wrong columns. Name every "
                f"field of a row with columns= (--columns), or the separator, as in {option('separator', ':')}."
            )
        if seen["lacking"] > half:
            self._request.diagnostics.warn(
                f"Most rows of {name} have fewer fields than expected ({self._examples['lacking']}, but "
                f"{self._expected()}). They were taken to lack the last ones."
            )

    def _expected(self) -> str:
        header, width = self._header, self._layout.width
        return f"the header on line {header.line} has {width}" if header.line else f"columns= names {width}"


def _spelled(names: Sequence[str]) -> list[str]:
    return [spelled for name in names if (spelled := folded(name).lstrip("#% "))]
