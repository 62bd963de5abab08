"""Flags that several commands share."""

import argparse
from collections.abc import Sequence
from functools import partial
from typing import Any

from gpucp.analysis.alignment import mode_number
from gpucp.base import InputError
from gpucp.io.events.options import DATE_ORDERS, QUOTINGS, TIME_UNITS
from gpucp.io.files import read_array_or_tensor, read_mask, read_tensor
from gpucp.parallel import Processes
from gpucp.tensor.sparse import UNLISTED

_INDEX_BASE = "the first index (default: as declared, else 1 unless a 0 occurs)"
_UNLISTED = "what the cells that it doesn't list are (default: as declared, else zero)"
_SHAPE = "mode lengths (default: as declared, else the largest indices); one for every field means no values"


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("tensor files").add_argument
    add("--index-base", type=int, choices=(0, 1), help=_INDEX_BASE)
    add("--shape", type=int, nargs="+", metavar="N", help=_SHAPE)
    add("--variable", type=typed_text, metavar="NAME", help="the one to read, in a .mat or .npz with several arrays")
    add("--unlisted", choices=UNLISTED, help=_UNLISTED)


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those flags, as keywords of `read_tensor`."""
    return {name: getattr(arguments, name) for name in ("index_base", "shape", "variable", "unlisted")}


def add_mask_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("missing cells, besides those that hold NaN").add_argument
    add("--mask", metavar="FILE", help="an array or a tensor that is true or nonzero where a cell is observed")
    add("--mask-variable", type=typed_text, metavar="NAME", help="the mask, if its file has several arrays")


def read_data(arguments: argparse.Namespace, holders: Processes | None = None) -> tuple[Any, Any]:
    """`X` and `mask` for a fit, from the argument `tensor` and the flags above. A dense file gives its array.

    Several `holders` each get a share of the entries instead.
    """
    path, variable = getattr(arguments, "mask", None), getattr(arguments, "mask_variable", None)
    if path is None and variable is not None:
        raise InputError("--mask-variable needs --mask.")
    if holders and holders.count > 1:
        if path is not None:
            raise InputError(
                "A mask can't be spread over processes. List the observed cells and pass --unlisted missing, or use "
                "--spread starts."
            )
        return read_tensor(arguments.tensor, **reading_options(arguments), comm=holders), None
    X = read_array_or_tensor(arguments.tensor, **reading_options(arguments))
    try:
        return X, None if path is None else read_mask(path, X.shape, index_base=arguments.index_base, variable=variable)
    except InputError as error:
        raise InputError(str(error).replace("variable (--variable)", "--mask-variable")) from None


def add_dialect_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what a table may leave open").add_argument
    text = partial(add, type=typed_text)
    add("--date-order", choices=DATE_ORDERS, help="for dates such as 03/04/2021")
    add("--decimal", metavar="MARK", help="a point or a comma, for numbers such as 1,234")
    add("--time-unit", choices=TIME_UNITS, help="for times that are numbers")
    add("--timezone", metavar="ZONE", help="the zone to tell times in, such as Europe/Berlin (default: UTC)")
    add("--encoding", metavar="NAME", help="for text that isn't UTF-8, UTF-16 or Windows-1252")
    add("--separator", type=lambda text: text.replace("\\t", "\t"), metavar="CHAR", help="if not , ; | :: or blanks")
    text("--columns", nargs="+", metavar="NAME", help="the columns of a file that has no header")
    text("--time-format", metavar="FORMAT", help="for times in another form, as in '%%d.%%m.%%y %%Hh%%M'")
    add("--year", type=int, help="for times that have none, such as syslog's")
    add("--quoting", choices=QUOTINGS, help="whether quotes enclose fields, or are just characters")
    text("--sheet", metavar="NAME", help="for a workbook with several that have the columns")
    add("--skip-bad-lines", action=argparse.BooleanOptionalAction, help="leave out and count lines that can't be read")


def typed_text(argument: str) -> str:
    """Under an ASCII locale Python leaves an argument's other bytes undecoded, and no name or label would match."""
    try:
        return argument.encode(errors="surrogateescape").decode()
    except UnicodeError:
        raise argparse.ArgumentTypeError(f"{argument!a} is neither in the locale's encoding nor UTF-8") from None


def parsed_constraints(flags: list[str], mode_names: Sequence[str]) -> list[str] | dict[int, list[str]]:
    """Those for one mode join those for all. A mode's name may hold "=", as `lat:round=3` does."""
    for_all: list[str] = []
    by_mode: dict[int, list[str]] = {}
    for flag in flags:
        mode, named, text = flag.rpartition("=")
        if not all(names := [name.strip() for name in text.split(",")]):
            raise InputError(f"--constraints {flag!r} lacks a name. Write it as nonnegative, or as 0=smooth,l1:0.1.")
        if named:
            by_mode.setdefault(mode_number("The mode in --constraints", mode.strip(), mode_names), []).extend(names)
        else:
            for_all += names
    if not by_mode:
        return for_all
    return {mode: own for mode in range(len(mode_names)) if (own := for_all + by_mode.get(mode, []))}
