"""Labels and numbers as a reader sees them."""

import unicodedata
from itertools import groupby
from typing import Any

from gpucp.analysis.printing import clipped
from gpucp.base import printable
from gpucp.base.labels import label_text

_LONGEST = 500
_MOST_ACCENTS = 4


def plain(label: Any) -> str:
    """Control characters are spelled out, those that turn the direction of the text around them too."""
    text = clipped(label_text(label), _LONGEST)
    if not text.isascii():
        text = _without_stacked_accents(text)
    return (text if text.isprintable() else printable(text)) if text.strip(" ") else "(blank)"


def _without_stacked_accents(text: str) -> str:
    """More accents on a letter than any language has would be drawn over the lines above and below."""
    runs = groupby(text, lambda character: unicodedata.category(character) == "Mn")
    return "".join("".join(run)[: _MOST_ACCENTS if accents else None] for accents, run in runs)


def percent(share: float) -> str:
    """
    >>> [percent(share) for share in (1, 0.997, 0.25, 0.0314, 0.00052, 1e-9, 0)]
    ['100%', '99.7%', '25%', '3.1%', '0.052%', '<0.001%', '0%']
    """
    if 0.995 <= share < 0.9995:
        return f"{share:.1%}"
    if 0 < share < 1e-5:
        return "<0.001%"
    return f"{share:.0%}" if share >= 0.0995 else f"{100 * share:.2g}%"


def amount(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"
