"""`gpucp report`."""

import argparse

from gpucp import load_model, read_tensor, write_report
from gpucp.base import printable
from gpucp.cli.options import add_reading_options, reading_options
from gpucp.cli.output import json_text
from gpucp.cli.saving import check_output

SUMMARY = "Write a model's components as one HTML page that works offline."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file, as 'gpucp fit' saves it")
    add("--tensor", metavar="TENSOR", help="the data, to show its totals and how well the model fits")
    add("-o", "--output", required=True, metavar="PAGE", help="where to write the page, such as report.html")
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    inputs = {path: f"the {kind}" for kind in ("model", "tensor") if (path := getattr(arguments, kind)) is not None}
    check_output(arguments.output, "page", inputs)
    model, tensor = load_model(arguments.model), None
    if arguments.tensor is not None:
        tensor = read_tensor(arguments.tensor, **reading_options(arguments))
    write_report(model, arguments.output, tensor=tensor)
    text = f"Wrote {printable(arguments.output)}. Open it in a browser."
    print(json_text({"output": arguments.output, "rank": model.rank}) if arguments.json else text)
    return 0
