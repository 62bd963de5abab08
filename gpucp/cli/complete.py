"""`gpucp complete`."""

import argparse
import os
from functools import partial
from typing import Any

import numpy as np

from gpucp import CPModel, Result
from gpucp.base import InputError, limits, printable, size_text, whole_number
from gpucp.cli.options import add_mask_options, add_reading_options, read_data
from gpucp.cli.running import add_running_options, deliver, run_together
from gpucp.cli.saving import check_output, saving
from gpucp.fitting.completion import FITS, MAX_ITER, TOL, fit_to_complete
from gpucp.fitting.inputs import checked_data
from gpucp.io.paths import PathLike, writing
from gpucp.parallel import Processes
from gpucp.tensor import TensorData

SUMMARY = "Predict the missing cells of a tensor file, and save the model or the filled array."

_KEYWORDS = (
    "seed", "max_iter", "max_time", "tol", "device", "dtype", "threads", "progress", "checkpoint", "checkpoint_every",
)  # fmt: skip


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("tensor", metavar="TENSOR", help="an array with NaN, or any tensor file with --mask or --unlisted missing")
    add("--rank", type=int, required=True, metavar="R", help="the number of components of each fit")
    add("-o", "--output", metavar="MODEL", help="where to save the model, which is the mean of the fits")
    add("--filled", metavar="FILE", help="where to save a .npy array with the observed cells and the predicted ones")
    add("--fits", type=int, default=FITS, metavar="N", help=f"how many fits to take the mean of (default: {FITS})")
    add("--seed", type=int, metavar="N", help="seed of the fits (default: drawn, and printed)")
    add("--max-iter", type=int, default=MAX_ITER, metavar="N", help=f"the most iterations (default: {MAX_ITER})")
    add("--max-time", type=float, metavar="SECONDS", help="time limit")
    add("--tol", type=float, default=TOL, help=f"stop at this relative change of the objective (default: {TOL:g})")
    add_running_options(parser)
    add_mask_options(parser)
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.output is None and arguments.filled is None:
        raise InputError("Say what to save: the model with --output, the filled array with --filled, or both.")
    if arguments.filled is not None and arguments.mpi:
        raise InputError("With --mpi no process has the whole array. Save the model with --output instead.")
    data: Any = None

    def fit(processes: Processes) -> Result:
        nonlocal data
        rank = whole_number("rank", arguments.rank, 1)
        data = checked_data(*read_data(arguments, processes), rank, processes)
        if arguments.filled is not None:
            _check_filled(arguments, data.cells)
        given = {name: value for name in _KEYWORDS if (value := getattr(arguments, name)) is not None}
        return fit_to_complete(data, rank, arguments.fits, comm=processes, **given)

    def show(result: Result) -> None:
        with saving(arguments.filled, "NumPy array", partial(_write_filled, data, result.model)) as place:
            line = f"\n  filled     {printable(place)}" if place else ""
            deliver(arguments, result, lambda: line, line)

    return run_together(arguments, fit, show)


def _check_filled(arguments: argparse.Namespace, cells: int) -> None:
    masks = {arguments.mask: "the mask"} if arguments.mask else {}
    check_output(arguments.filled, "NumPy array", masks | {arguments.tensor: "the tensor that it is made from"})
    for other in filter(None, (arguments.output, arguments.checkpoint)):
        if os.path.realpath(other) == os.path.realpath(arguments.filled):
            raise InputError(f"{arguments.filled}: the filled array needs a name of its own.")
    if 8 * cells > limits.host_limit():
        raise InputError(f"The filled array would take {size_text(8 * cells)}. Save the model with --output instead.")


def _write_filled(data: TensorData, model: CPModel, path: PathLike) -> None:
    array, observed = model.to_array(), data.observed_entries()
    array[tuple(observed.indices.T)] = observed.values
    with writing(path) as file:
        np.save(file, array)
