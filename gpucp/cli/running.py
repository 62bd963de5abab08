"""What `gpucp fit` and `gpucp complete` share: where a fit runs, and how its model is saved."""

import argparse
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from gpucp import Result
from gpucp.backends.devices import DEVICES
from gpucp.base import InputError, printable, warn
from gpucp.cli.output import REPORTED, exit_status, failure, print_result, result_facts
from gpucp.cli.saving import check_output, saving
from gpucp.io.paths import PathLike, as_path, format_suffix
from gpucp.parallel import Processes, joined, world
from gpucp.parallel.signals import deferred

_OTHER_FORMATS = (".csv", ".tsv", ".txt", ".json", ".html", ".xlsx", ".mat", ".npy", ".tns", ".ktensor", ".ktns")


def add_running_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--device", help=f"one of {', '.join(DEVICES)} (default: auto)")
    add("--dtype", help="float64 or float32 (default: float64)")
    add("--threads", type=int, metavar="N", help="the most threads to use (default: all cores)")
    add("--progress", action=argparse.BooleanOptionalAction, help="show a bar (default: on a terminal)")
    add("--checkpoint", metavar="FILE", help="keep the fit's state here, and go on from it if it exists")
    add("--checkpoint-every", type=float, metavar="SECONDS", help="between writes (default: 20 times what one takes)")
    add("--mpi", action="store_true", help="share the fit among the processes that mpiexec or srun has launched")


def run_together(
    arguments: argparse.Namespace, fit: Callable[[Processes], Result], show: Callable[[Result], None]
) -> int:
    """Every process fits, and the first shows the result."""
    comm: Any = world() if arguments.mpi else None
    try:
        with joined(comm) as processes:
            if arguments.output is not None and processes.number == 0:
                _check_output(arguments)
            result = fit(processes)
            if processes.number == 0:
                show(result)
    except REPORTED as error:
        if comm is None or comm.Get_rank() == 0:
            raise
        return failure(error)[0]  # The first process has the error too, and says it once.
    return exit_status(result)


def deliver(arguments: argparse.Namespace, result: Result, unsaved: Callable[[], str], note: str = "") -> None:
    def save(path: PathLike) -> None:
        with suppress(KeyboardInterrupt), deferred():  # There is nothing left to stop, and the whole fit to lose.
            result.model.save(path)

    with saving(arguments.output, "model", save) as place:
        text = f"{result}{unsaved()}" if place is None else f"{result}\n  saved      {printable(place)}{note}"
        print_result(text, {**result_facts(result), "output": place} if arguments.json else None)


def _check_output(arguments: argparse.Namespace) -> None:
    path, checkpoint = as_path(arguments.output), arguments.checkpoint
    if checkpoint is not None and os.path.realpath(path) == os.path.realpath(as_path(checkpoint)):
        raise InputError(f"{path}: the model would overwrite the checkpoint. Give them different names.")
    masks = {arguments.mask: "the mask"} if arguments.mask else {}
    check_output(arguments.output, "model", masks | {arguments.tensor: "the tensor that it is fitted to"})
    if format_suffix(path) in _OTHER_FORMATS:
        warn(f"{path} will be a .npz archive, in spite of its name. 'gpucp convert' makes .csv or .ktensor from it.")
