"""The account of what was done to a table."""

import copy
from typing import Any

from gpucp.base import InputError, printable
from gpucp.io.events.recipe import labelled, stored_recipe

_IRREGULAR = {
    "empty_rows": "empty rows skipped",
    "repeated_headers": "repeated headers skipped",
    "comments": "comment lines skipped",
    "footer_rows": "lines of a footer skipped",
    "cut_rows": "rows skipped because they are cut off",
    "bad_lines": "bad lines skipped",
    "short_rows": "rows with fewer fields than the header",
    "long_rows": "rows with more fields than the header",
    "overfull_rows": "rows with a value past the header's last column, perhaps pushed there by an unquoted separator",
}
_MOST_SHOWN = 5


class Summary(dict[str, Any]):
    """Plain JSON values that print as text."""

    def __str__(self) -> str:
        return "\n".join(map(printable, _lines(self)))


def event_summary(X: Any) -> dict[str, Any]:
    """What `from_events` did to make the tensor `X`, or the one that the model `X` was fitted to.

    It is a dict of plain values, and `print` shows it as text.
    """
    stored = stored_recipe(labelled(X, "X"))
    if stored is None:
        raise InputError("This tensor or model wasn't made by from_events, so it has no summary.")
    try:
        str(summary := Summary(copy.deepcopy(stored["summary"])))
    except (AttributeError, LookupError, TypeError, ValueError):
        raise InputError("The summary of this tensor or model is damaged.") from None
    return summary


def drop_reasons(summary: dict[str, Any], but: str | None = None) -> list[str]:
    """Why rows were left out that the user didn't ask to leave out. `but` is a column that may well be empty."""
    missing = summary["left_out"]["missing"]
    reasons = [f"{rows:,} with no value in {name!r}" for name, rows in missing.items() if name != but]
    if rows := summary["left_out"]["unseen"]:
        modes = [f"{mode['name']!r} has {_unseen(mode)}" for mode in summary["modes"] if mode["unseen_count"]]
        reasons.append(f"{rows:,} with labels that like= has never seen: {'; '.join(modes)}")
    return reasons


def cautions(summary: dict[str, Any]) -> list[str]:
    """What a caller should hear of without asking."""
    found = []
    if reasons := drop_reasons(summary, but=summary.get("value")):  # Such a row stands for a missing cell.
        found.append(f"Of {summary['rows_read']:,} rows, some were left out: {'; '.join(reasons)}.")
    return found + parse_warnings(summary)


def parse_warnings(summary: dict[str, Any]) -> list[str]:
    """What may have made the tensor another than was meant."""
    kinds = [kind for kind in ("overfull_rows", "cut_rows", "bad_lines") if kind in summary["irregular"]]
    return [f"There are {_irregularity(summary, kind)}." for kind in kinds] + list(summary.get("warnings", []))


def _irregularity(summary: dict[str, Any], kind: str) -> str:
    found = summary["irregular"][kind]
    return f"{_IRREGULAR[kind]}: {found['rows']:,}, the first at {found.get('fault', found['first']).rstrip('.')}"


def _unseen(mode: dict[str, Any]) -> str:
    examples = ", ".join(label for label, _ in mode["unseen"][:_MOST_SHOWN])
    return f"{mode['unseen_count']:,} ({examples}{', ...' if mode['unseen_count'] > _MOST_SHOWN else ''})"


def _lines(summary: dict[str, Any]) -> list[str]:
    sources = summary["sources"]
    named = sources[0] if len(sources) == 1 else f"{len(sources)} sources ({sources[0]} to {sources[-1]})"
    entries = [("left out", reason) for reason in drop_reasons(summary)]
    if rows := summary["left_out"]["where"]:
        entries.insert(0, ("left out", f"{rows:,} by the filter {summary['where']}"))
    entries.append(("values", summary["values"] + "; other cells are missing" * ("unlisted" in summary)))
    entries += [("mode", f"{mode['name']}: {mode['size']:,} ({mode['kind']})") for mode in summary["modes"]]
    entries += [("layout", _irregularity(summary, kind)) for kind in _IRREGULAR if kind in summary["irregular"]]
    entries += [("note", note) for note in summary["notes"]]
    entries += [("warning", warning) for warning in summary.get("warnings", [])]
    title = f"Read {summary['rows_read']:,} rows from {named} and used {summary['rows_used']:,}"
    return [title, *(f"  {heading:<8}  {text}" for heading, text in entries)]
