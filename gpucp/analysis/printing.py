"""Paragraphs and tables, laid out for a terminal or for a notebook. No text that is given here can act as markup."""

import textwrap
from collections.abc import Sequence
from html import escape

from gpucp.base import printable

Rows = Sequence[Sequence[str]]

WIDTH = 100
_LONGEST_LABEL = 40


def clipped(text: str, length: int, ellipsis: str = "…") -> str:
    """The cut is in the middle, because long labels such as paths and URLs often differ only at the end.

    >>> clipped("abcdefghijklmnop", 9)
    'abcde…nop'
    """
    tail = length // 3
    head = length - tail - len(ellipsis)
    return text if len(text) <= length else f"{text[:head]}{ellipsis}{text[len(text) - tail :]}"


def short(text: object) -> str:
    """A label for a terminal, which may know only ASCII."""
    return clipped(printable(text), _LONGEST_LABEL, "...")


def paragraph(text: str) -> str:
    return textwrap.fill(printable(text), WIDTH, break_on_hyphens=False)


def text_table(header: Sequence[str], rows: Rows) -> str:
    """For numbers, which line up on the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ("".join(cell.rjust(width + 2) for cell, width in zip(row, widths, strict=True)) for row in (header, *rows))
    return "\n".join(line.rstrip() for line in lines)


def html_table(header: Sequence[str], rows: Rows) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align:right">{escape(c)}</{tag}>' for c in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"


def html_paragraph(text: str, *, strong: bool = False) -> str:
    plain = escape(printable(text))
    return f"<p><strong>{plain}</strong></p>" if strong else f"<p>{plain}</p>"


def html_block(parts: Sequence[str]) -> str:
    """The classes keep MathJax 2 and 3, which notebooks run over their outputs, from typesetting `$x$`."""
    return f'<div class="tex2jax_ignore mathjax_ignore" style="overflow-wrap:anywhere">{"".join(parts)}</div>'
