"""What `gpucp score` and `gpucp backtrack` share: the data that they take, and the table that they give."""

import argparse
import datetime as dt
from functools import partial
from typing import TYPE_CHECKING, Any

from gpucp import CPModel, InputError, load_model
from gpucp.analysis.inputs import TABLE_OPTIONS, holds_events
from gpucp.analysis.printing import paragraph, short, text_table
from gpucp.base import printable, whole_number
from gpucp.base.labels import label_text
from gpucp.cli.options import add_dialect_options, add_reading_options, reading_options, typed_text
from gpucp.cli.output import complain, print_json
from gpucp.cli.saving import check_output, made_from, saving
from gpucp.io.files import read_array_or_tensor
from gpucp.io.messages import counted
from gpucp.io.paths import as_path, check_writable

if TYPE_CHECKING:
    import polars as pl

TOP = 20
_WHERE = "the rows of a table to keep (default: as in the model's recipe)"
_FIGURES = {"observed": ",.10g", "expected": ",.4g", "explained": ",.4g", "share": ".3f"}
_FIGURES |= {"z": ".2f", "residual": ",.4g", "leverage": ".3f"}
_LOGS = ("log_p", "lowest_log_p")


def add_inputs(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file, as 'gpucp fit' saves it")
    add("data", nargs="+", metavar="TENSOR_OR_EVENTS", help="a tensor file, or tables to read by the model's recipe")


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--top", type=int, metavar="N", help=f"how many rows to give (default: {TOP} printed, and all saved)")
    add("-o", "--output", metavar="CSV", help="where to save the rows")
    add("--where", type=typed_text, metavar="CONDITION", help=_WHERE)
    add_dialect_options(parser)
    add_reading_options(parser)


def _check_options(arguments: argparse.Namespace) -> None:
    """Before the data is read, which may take long."""
    if arguments.top is not None:
        whole_number("top", arguments.top, 1)
    if arguments.output is None:
        return
    check_writable(arguments.output)
    if (path := as_path(arguments.output)).suffix.lower() != ".csv":
        raise InputError(f"{path}: the name must end in .csv.")
    check_output(path, "table of findings", made_from([arguments.model, *arguments.data]))


def read_inputs(arguments: argparse.Namespace) -> tuple[Any, CPModel, dict[str, Any]]:
    _check_options(arguments)
    model = load_model(arguments.model)
    options = {name: getattr(arguments, name) for name in TABLE_OPTIONS}
    tensors = [path for path in arguments.data if not holds_events(path, model)]
    if tensors and len(arguments.data) > 1:
        raise InputError(f"{tensors[0]}: this is taken for a tensor, and only tables can be given several at a time.")
    if tensors:
        return read_array_or_tensor(tensors[0], **reading_options(arguments)), model, options
    if any(value is not None for value in reading_options(arguments).values()):
        raise InputError(
            f"--unlisted, --variable, --index-base and --shape are for tensors, but {arguments.data[0]} is taken for a "
            "table."
        )
    return arguments.data, model, options


def write_results(
    found: "pl.DataFrame", facts: dict[str, Any], sentences: list[str], arguments: argparse.Namespace
) -> None:
    from gpucp.io.spreadsheet import write_frame  # Polars is slow to import.

    for caution in facts["cautions"]:
        complain(f"warning: {caution}")
    saved = found.head(arguments.top or found.height)
    with saving(arguments.output, "table", partial(write_frame, saved)) as place:
        _print(found.head(arguments.top or TOP), facts | {"output": place}, sentences, arguments.json)
        if place is not None and not arguments.json:
            print(f"\nSaved {counted(saved.height, 'row')} as {printable(place)}")


def _print(shown: "pl.DataFrame", facts: dict[str, Any], sentences: list[str], as_json: bool) -> None:
    if as_json:
        rows = [{name: _plain(value) for name, value in row.items()} for row in shown.iter_rows(named=True)]
        print_json({**facts, "rows": rows})
        return
    print("\n".join(map(paragraph, sentences)))
    if shown.height:
        rows_text = [[_text(name, value) for name, value in row.items()] for row in shown.iter_rows(named=True)]
        print(f"\n{text_table(list(map(short, shown.columns)), rows_text)}")


def _text(name: str, value: Any) -> str:
    if isinstance(value, float) and name in _LOGS:
        return f"{value:,.1f}"
    if isinstance(value, float) and name in _FIGURES:
        return format(value, ",.0f" if 1000 <= abs(value) < 1e15 else _FIGURES[name])
    if isinstance(value, bool) and name in ("flagged", "unseen"):
        return "yes" if value else ""
    return "" if value is None else short(label_text(value))


def _plain(value: Any) -> Any:
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value if isinstance(value, str | int | float | None) else str(value)
