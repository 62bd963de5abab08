"""`gpucp rank`."""

import argparse
from typing import Any

from gpucp import InputError, choose_rank
from gpucp.analysis.ranks.choosing import STARTS, TOL
from gpucp.analysis.ranks.result import RankChoice
from gpucp.base import printable
from gpucp.cli.options import add_mask_options, add_reading_options, parsed_constraints, read_data, typed_text
from gpucp.cli.output import print_result
from gpucp.cli.saving import check_output, saving
from gpucp.fitting.inputs import checked_data
from gpucp.io.paths import PathLike, as_path, writing

SUMMARY = "Fit a tensor file at several ranks, and recommend one."

_AS_FOR_FIT = {"method": str, "loss": str, "max_iter": int, "device": str, "dtype": str, "threads": int}
_KEYWORDS = ("starts", "seed", "tol", "nonnegative", "progress", *_AS_FOR_FIT)
_PICTURES = (".png", ".svg", ".pdf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("tensor", metavar="TENSOR", help="any file that 'gpucp fit' takes")
    add("--ranks", type=int, nargs="+", required=True, metavar="R", help="the ranks to try, such as 2 4 8 16")
    add("--plot", metavar="FILE", help=f"where to save the plot, as {', '.join(_PICTURES)}")
    add("--starts", type=int, metavar="N", help=f"random starts at each rank, at least 2 (default: {STARTS})")
    add(
        "--seed", type=int, metavar="N", help="seed of the starts and the held-out events (default: drawn, and printed)"
    )
    add("--tol", type=float, help=f"stop a fit at this relative change of the objective (default: {TOL:g})")
    add = parser.add_argument_group("as for 'gpucp fit'").add_argument
    for name, kind in _AS_FOR_FIT.items():
        add(f"--{name.replace('_', '-')}", type=kind)
    for flag in "--nonnegative", "--progress":
        add(flag, action=argparse.BooleanOptionalAction)
    add("--constraints", action="append", type=typed_text, metavar="[MODE=]NAMES")
    add_mask_options(parser)
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    picture = None if arguments.plot is None else _checked_format(arguments.plot, arguments.tensor, arguments.mask)
    given = {name: value for name in _KEYWORDS if (value := getattr(arguments, name)) is not None}
    data = checked_data(*read_data(arguments))
    if arguments.constraints:
        given["constraints"] = parsed_constraints(arguments.constraints, data.mode_names)
    choice = choose_rank(data, arguments.ranks, **given)

    def save(path: PathLike) -> None:
        with writing(path) as file:
            choice.plot().savefig(file, format=picture, dpi=150)

    with saving(arguments.plot, "plot", save) as place:
        text = f"{choice}\nSaved the plot as {printable(place)}" if place else str(choice)
        print_result(text, {**_facts(choice), "plot": place} if arguments.json else None)
    return 0


def _checked_format(plot: str, tensor: str, mask: str | None) -> str:
    """Before the fits, which may take long."""
    if (suffix := as_path(plot).suffix.lower()) not in _PICTURES:
        raise InputError(f"{plot}: a plot's name must end in one of {', '.join(_PICTURES)}.")
    inputs = (tensor, "the tensor"), (mask, "the mask")
    check_output(plot, "picture", {path: role for path, role in inputs if path is not None})
    return suffix[1:]


def _facts(choice: RankChoice) -> dict[str, Any]:
    return {
        "best": choice.best,
        "recommendation": choice.recommendation,
        "seed": choice.seed,
        "method": choice._method,
        "loss": choice._loss,
        "estimated": choice._estimated,
        "held_out_events": choice._events,
        "unseen_events": choice._unseen,
        "missing": choice._missing,
        "table": choice._records(),
    }
