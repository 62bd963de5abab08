"""`gpucp build`."""

import argparse
import warnings
from dataclasses import fields
from functools import partial

from gpucp import InputError, SparseTensor, event_summary, from_events, write_tensor
from gpucp.base import printable, shape_text
from gpucp.cli.options import add_dialect_options, typed_text
from gpucp.cli.output import cell_facts, complain, print_json
from gpucp.cli.saving import check_output, made_from, saving
from gpucp.io.events.building import TableWarning
from gpucp.io.events.options import MISSING, REDUCTIONS, Dialect
from gpucp.io.events.summary import parse_warnings
from gpucp.io.paths import as_path, check_writable, format_suffix
from gpucp.tensor.sparse import UNLISTED

SUMMARY = "Make a labelled tensor from tables of events."

_MODES = (
    "columns, each with an optional bin: ts:hour, ts:10min, ts:weekday, ts:hourofday, bytes:log10, size:bin=500, "
    "ip:subnet=24, joined as in Date,Time:hour, or fused as in lat:round=3+lon:round=3"
)
_KEYWORDS = (
    "modes",
    "value",
    "reduce",
    "where",
    "like",
    "missing",
    "unlisted",
    *(field.name for field in fields(Dialect)),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("events", nargs="+", metavar="EVENTS", help="CSV, TSV, Parquet, JSON, Excel or log files; - is standard input")
    add("--modes", nargs="+", action="extend", type=typed_text, metavar="MODE", help=_MODES)
    add("-o", "--output", metavar="TENSOR", help="where to save it; .npz keeps the labels (default: only report)")
    add("--value", type=typed_text, metavar="COLUMN", help="the column that the cells hold (default: they count rows)")
    add("--reduce", default="sum", metavar="HOW", help=f"one of {', '.join(REDUCTIONS)} (default: sum)")
    add("--where", type=typed_text, metavar="CONDITION", help="the rows to keep, as in \"bytes > 0 and proto = 'tcp'\"")
    add("--like", metavar="TENSOR_OR_MODEL", help="reuse its axes, and without --modes its whole recipe")
    add("--missing", choices=MISSING, help="drop rows that lack a mode's value, or label them (default: drop)")
    add("--unlisted", choices=UNLISTED, help="what a cell without a row or a value is (default: zero)")
    add_dialect_options(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.output is not None:
        _check_output(arguments.output, [*arguments.events, *filter(None, [arguments.like])])
    with warnings.catch_warnings(action="ignore", category=TableWarning):
        tensor = from_events(arguments.events, **{name: getattr(arguments, name) for name in _KEYWORDS})
    with saving(arguments.output, "tensor", partial(write_tensor, tensor)) as place:
        _print(tensor, place, arguments)
    return 0


def _print(tensor: SparseTensor, place: str | None, arguments: argparse.Namespace) -> None:
    summary, total = event_summary(tensor), float(tensor.values.sum())
    for warning in parse_warnings(summary):
        complain(f"warning: {warning}")
    if arguments.json:
        print_json({"shape": tensor.shape, **cell_facts(tensor), "sum": total, **summary, "output": place})
        return
    summary["warnings"] = []  # They have just been given.
    cells = "nonzeros" if tensor.unlisted == "zero" else f"observed cells and {tensor._missing:,} missing"
    print(f"{summary}\n  tensor    {shape_text(tensor.shape)}, {tensor.nnz:,} {cells}, sum {total:,.15g}")
    if arguments.output is None:
        print("  saved     nowhere (-o names a file)")
    elif place is not None:
        kept = "" if place.lower().endswith(".npz") else " (without labels or recipe, which only .npz holds)"
        print(f"  saved     {printable(place)}{kept}")


def _check_output(output: str, inputs: list[str]) -> None:
    check_writable(output)
    if not output.lower().endswith(".npz") and format_suffix(output) not in (".tns", ".sptensor"):
        raise InputError(
            f"{as_path(output)}: the name must end in .npz, which keeps the labels, or in .tns, .tns.gz or .sptensor."
        )
    check_output(output, "tensor", made_from(inputs))
