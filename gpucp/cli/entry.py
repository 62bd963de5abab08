"""Dispatch, and how errors and warnings reach the terminal."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

import gpucp
from gpucp.base import InputError
from gpucp.cli.output import REPORTED, checked_stdout, complain, failure

_BROKEN_PIPE = 141
_COMMANDS = (
    "demo", "build", "info", "convert", "fit", "complete", "report", "rank", "compare", "backtrack", "score", "doctor",
)  # fmt: skip


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could turn ambiguous when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _parser(argv: Sequence[str]) -> argparse.ArgumentParser:
    """Only the command that is asked for is imported."""
    parser = _Parser(prog="gpucp", description="CP decomposition of large sparse tensors.")
    parser.add_argument("--version", action="version", version=f"gpucp {gpucp.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in argv[:1] if argv and argv[0] in _COMMANDS else _COMMANDS:
        module = import_module(f"gpucp.cli.{name}")
        command = commands.add_parser(name, help=module.SUMMARY, description=module.SUMMARY)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    try:
        with checked_stdout(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: complain(f"warning: {message}")
            arguments = _parser(sys.argv[1:] if argv is None else argv).parse_args(argv)
            status: int = arguments.run(arguments)
    except REPORTED as error:
        status, message = failure(error)
        complain(message)
    except BrokenPipeError:  # The reader has gone, as `head` does.
        return _BROKEN_PIPE
    return status
