"""`gpucp report`."""

import argparse

import gpucp
from gpucp import load_model
from gpucp.base import printable
from gpucp.cli.options import add_mask_options, add_reading_options, read_data
from gpucp.cli.output import json_text
from gpucp.cli.saving import check_output

SUMMARY = "Write a model's components as one HTML page that works offline."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file, as 'gpucp fit' saves it")
    add("--tensor", metavar="TENSOR", help="the data, to show its totals, the fit and the residuals")
    add("-o", "--output", required=True, metavar="PAGE", help="where to write the page, such as report.html")
    add_mask_options(parser)
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    inputs = {
        path: f"the {kind}" for kind in ("model", "tensor", "mask") if (path := getattr(arguments, kind)) is not None
    }
    check_output(arguments.output, "page", inputs)
    model = load_model(arguments.model)
    tensor, mask = (None, arguments.mask) if arguments.tensor is None else read_data(arguments)
    gpucp.write_report(model, arguments.output, tensor=tensor, mask=mask)
    text = f"Wrote {printable(arguments.output)}. Open it in a browser."
    print(json_text({"output": arguments.output, "rank": model.rank}) if arguments.json else text)
    return 0
