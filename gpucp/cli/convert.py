"""`gpucp convert`."""

import argparse

from gpucp import CPModel, InputError, write_tensor
from gpucp.base import printable, shape_text
from gpucp.cli.options import add_reading_options, reading_options
from gpucp.cli.output import cell_facts, print_json
from gpucp.cli.saving import check_output, is_same_file
from gpucp.io.files import read_tensor_or_model
from gpucp.io.paths import as_path, check_writable, format_suffix

SUMMARY = "Write a tensor file or a model file in another format."
_OUTPUT = "a tensor as .npz, .tns or .sptensor; a model as .npz, .ktensor or .csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="TENSOR_OR_MODEL")
    add("-o", "--output", required=True, metavar="FILE", help=_OUTPUT)
    add("--output-index-base", type=int, choices=(0, 1), default=1, help="the first index of text written (default: 1)")
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    source, output = as_path(arguments.file), as_path(arguments.output)
    check_writable(arguments.output)
    if is_same_file(output, source):
        raise InputError(f"{output}: this would overwrite the file that is being converted. Choose another name.")
    content = read_tensor_or_model(source, **reading_options(arguments))
    if isinstance(content, CPModel):
        _write_model(content, arguments.output)
        kind, size, text = "model", {"rank": content.rank}, f"rank {content.rank}"
    else:
        check_output(output, "tensor", {})
        write_tensor(content, output, index_base=arguments.output_index_base)
        listed = "nonzeros" if content.unlisted == "zero" else "observed cells"
        kind, size, text = "tensor", cell_facts(content), f"{listed} {content.nnz:,}"
    if arguments.json:
        print_json({"kind": kind, "shape": content.shape, **size, "output": arguments.output})
    else:
        print(f"Wrote {printable(output)}: a {kind} of shape {shape_text(content.shape)}, {text}.")
    return 0


def _write_model(model: CPModel, output: str) -> None:
    if output.lower().endswith(".csv"):
        kind, write = "table of factors", model.to_csv
    elif format_suffix(output) in (".ktensor", ".ktns"):
        kind, write = "model", model.to_ktensor
    elif output.lower().endswith(".npz"):
        kind, write = "model", model.save
    else:
        raise InputError(f"{output}: the name must end in .npz, .ktensor, .ktns or .csv, to say how to write a model.")
    check_output(output, kind, {})
    write(output)
