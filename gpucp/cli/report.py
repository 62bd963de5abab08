"""`gpucp report`."""

import argparse

from gpucp import InputError, load_model, read_tensor, write_report
from gpucp.cli.options import add_reading_options, reading_options
from gpucp.cli.output import print_json
from gpucp.errors import printable
from gpucp.io.paths import as_path, check_writable

SUMMARY = "Write a model's components as one HTML page that works offline."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file, as 'gpucp fit' saves it")
    add("--tensor", metavar="TENSOR", help="the data, to show its totals and how well the model fits")
    add("-o", "--output", required=True, metavar="PAGE", help="where to write the page, such as report.html")
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    _check_output(arguments)
    model, tensor = load_model(arguments.model), None
    if arguments.tensor is not None:
        tensor = read_tensor(arguments.tensor, **reading_options(arguments))
    write_report(model, arguments.output, tensor=tensor)
    if arguments.json:
        print_json({"output": arguments.output, "rank": model.rank})
    else:
        print(f"Wrote {printable(arguments.output)}. Open it in a browser.")
    return 0


def _check_output(arguments: argparse.Namespace) -> None:
    check_writable(arguments.output)
    output = as_path(arguments.output)
    for kind in ("model", "tensor"):
        given = getattr(arguments, kind)
        if given is not None and output.exists() and as_path(given).exists() and output.samefile(as_path(given)):
            raise InputError(f"{output}: the report would overwrite the {kind}. Choose another name.")
