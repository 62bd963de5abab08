"""`gpucp fit`."""

import argparse
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from gpucp import InputError, Result, SparseTensor, decompose, load_model
from gpucp.analysis.alignment import mode_number
from gpucp.backends.devices import DEVICES
from gpucp.base import printable, warn, whole_number
from gpucp.base.labels import checked_mode_names
from gpucp.cli.options import add_mask_options, add_reading_options, read_data, typed_text
from gpucp.cli.output import REPORTED, exit_status, failure, print_result, result_facts
from gpucp.cli.saving import check_output, is_same_file, saving
from gpucp.fitting.checks import METHODS
from gpucp.fitting.decompose import MAX_ITER, TOL
from gpucp.fitting.spreading import SPREADS, split
from gpucp.io.formats.partition import check_shared
from gpucp.io.paths import PathLike, as_path, format_suffix
from gpucp.io.request import Request
from gpucp.losses import COMPILED
from gpucp.parallel import Processes, joined, world
from gpucp.parallel.signals import deferred
from gpucp.solvers import ALS, DGN, QNR

SUMMARY = "Decompose a tensor file and save the model."

_KEYWORDS = (
    "method", "loss", "nonnegative", "starts", "seed", "max_iter", "max_time", "tol", "device", "dtype", "threads",
    "fixed_modes", "progress", "checkpoint", "checkpoint_every", "spread",
)  # fmt: skip
_CONSTRAINTS = (
    "for every mode, as in nonnegative, l1:0.1 or bounds:0:1, or for one by its name or number, as in "
    "2=smooth,nonnegative; may be repeated"
)
_INITS = ("random", "svd")
_OTHER_FORMATS = (".csv", ".tsv", ".txt", ".json", ".html", ".xlsx", ".mat", ".npy", ".tns", ".ktensor", ".ktns")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("tensor", metavar="TENSOR", help="a .npz, FROSTT, Tensor Toolbox, Matrix Market, .mat or .npy file")
    add("--rank", type=int, required=True, metavar="R", help="the number of components")
    add("-o", "--output", metavar="MODEL", help="where to save the model (without it, the components are printed)")
    add("--method", help=f"one of {', '.join(METHODS)} (default: auto, which is search where the loss allows)")
    losses = ", ".join(loss.name for loss in COMPILED)
    add("--loss", help=f"one of {losses}; a parameter goes after a colon, as in beta:0.5")
    add("--ridge", type=float, help="a penalty on the factors' size, for --method als, qnr or dgn (default: 0)")
    add("--nonnegative", action=argparse.BooleanOptionalAction, help="nonnegative factors (default: follow the loss)")
    add("--constraints", action="append", type=typed_text, metavar="[MODE=]NAMES", help=_CONSTRAINTS)
    add(
        "--init", metavar="MODEL", default="random", help="random, svd, or a model file to start from (default: random)"
    )
    add("--fixed-modes", type=int, nargs="+", metavar="N", help="modes of --init to leave as they are, counted from 0")
    add("--starts", type=int, metavar="N", help="starts to try, keeping the best (default: 1)")
    add("--seed", type=int, metavar="N", help="seed of the starts (default: drawn, and printed)")
    add("--max-iter", type=int, metavar="N", help=f"the most iterations of a start (default: {MAX_ITER})")
    add("--max-time", type=float, metavar="SECONDS", help="time limit for all starts together")
    add("--tol", type=float, help=f"stop at this relative change of the objective; 0 never does (default: {TOL:g})")
    add("--device", help=f"one of {', '.join(DEVICES)} (default: auto)")
    add("--dtype", help="float64 or float32 (default: float64)")
    add("--threads", type=int, metavar="N", help="the most threads to use (default: all cores)")
    add("--progress", action=argparse.BooleanOptionalAction, help="show a bar (default: on a terminal)")
    add("--checkpoint", metavar="FILE", help="keep the fit's state here, and go on from it if it exists")
    add("--checkpoint-every", type=float, metavar="SECONDS", help="between writes (default: 20 times what one takes)")
    add("--mpi", action="store_true", help="share the fit among the processes that mpiexec or srun has launched")
    add("--spread", choices=SPREADS, help="what --mpi shares out (default: nonzeros)")
    add_mask_options(parser)
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.spread and not arguments.mpi:
        raise InputError("--spread needs --mpi.")
    comm: Any = world() if arguments.mpi else None
    try:
        with joined(comm) as processes:
            result = _fit(arguments, processes)
            if processes.number == 0:
                _deliver(arguments, result)
    except REPORTED as error:
        if comm is None or comm.Get_rank() == 0:
            raise
        return failure(error)[0]  # The first process has the error too, and says it once.
    return exit_status(result)


def _fit(arguments: argparse.Namespace, processes: Processes) -> Result:
    if arguments.output is not None and processes.number == 0:
        _check_output(arguments)
    init = arguments.init if arguments.init in _INITS else load_model(arguments.init)
    given = {name: value for name in _KEYWORDS if (value := getattr(arguments, name)) is not None}
    if arguments.ridge is not None:
        given["method"] = _with_ridge(arguments.method, arguments.ridge)
    if arguments.spread == "starts" and processes.count > 1:
        check_shared(Request(as_path(arguments.tensor), "tensor", processes=processes))
    holders = Processes() if arguments.spread == "starts" else processes
    rank = whole_number("rank", arguments.rank, 1)
    X, mask = read_data(arguments, holders)
    if arguments.constraints:
        names = X.mode_names if isinstance(X, SparseTensor) else checked_mode_names(None, X.ndim)
        given["constraints"] = _constraints(arguments.constraints, names)
    if holders.count > 1:
        X = split(X, rank, holders)  # It lets go of what was read.
    return decompose(X, rank, mask=mask, init=init, comm=processes, **given)


def _constraints(flags: list[str], mode_names: Sequence[str]) -> list[str] | dict[int, list[str]]:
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


def _deliver(arguments: argparse.Namespace, result: Result) -> None:
    def save(path: PathLike) -> None:
        with suppress(KeyboardInterrupt), deferred():  # There is nothing left to stop, and the whole fit to lose.
            result.model.save(path)

    with saving(arguments.output, "model", save) as place:
        if place is None:
            text = f"{result}\n\n{result.model.describe()}"
        else:
            text = f"{result}\n  saved      {printable(place)} ('gpucp info' shows its components)"
        print_result(text, {**result_facts(result), "output": place} if arguments.json else None)


def _with_ridge(method: str | None, ridge: float) -> ALS | QNR | DGN:
    for solver in (ALS, QNR, DGN):
        if solver.name == method:
            return solver(ridge=ridge)
    raise InputError("--ridge is for least squares, and needs --method als, qnr or dgn.")


def _check_output(arguments: argparse.Namespace) -> None:
    path, checkpoint = as_path(arguments.output), arguments.checkpoint
    if checkpoint is not None and os.path.realpath(path) == os.path.realpath(as_path(checkpoint)):
        raise InputError(f"{path}: the model would overwrite the checkpoint. Give them different names.")
    masks = {arguments.mask: "the mask"} if arguments.mask else {}
    check_output(arguments.output, "model", masks | {arguments.tensor: "the tensor that it is fitted to"})
    if arguments.init not in _INITS and is_same_file(path, arguments.init):
        warn(f"{path}: the new model will replace the one that it starts from.")
    if format_suffix(path) in _OTHER_FORMATS:
        warn(f"{path} will be a .npz archive, in spite of its name. 'gpucp convert' makes .csv or .ktensor from it.")
