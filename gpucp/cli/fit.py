"""`gpucp fit`."""

import argparse
from functools import partial

from gpucp import InputError, Result, SparseTensor, decompose, load_model
from gpucp.base import warn, whole_number
from gpucp.base.labels import checked_mode_names
from gpucp.cli.options import add_mask_options, add_reading_options, parsed_constraints, read_data, typed_text
from gpucp.cli.running import add_running_options, deliver, run_together
from gpucp.cli.saving import is_same_file
from gpucp.fitting.checks import METHODS
from gpucp.fitting.decompose import MAX_ITER, TOL
from gpucp.fitting.spreading import SPREADS, split
from gpucp.io.formats.partition import check_shared
from gpucp.io.paths import as_path
from gpucp.io.request import Request
from gpucp.losses import COMPILED
from gpucp.parallel import Processes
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
    add_running_options(parser)
    add("--spread", choices=SPREADS, help="what --mpi shares out (default: nonzeros)")
    add_mask_options(parser)
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.spread and not arguments.mpi:
        raise InputError("--spread needs --mpi.")

    def show(result: Result) -> None:
        deliver(arguments, result, lambda: f"\n\n{result.model.describe()}", " ('gpucp info' shows its components)")

    return run_together(arguments, partial(_fit, arguments), show)


def _fit(arguments: argparse.Namespace, processes: Processes) -> Result:
    replaces = arguments.output and arguments.init not in _INITS and is_same_file(arguments.output, arguments.init)
    if replaces and processes.number == 0:
        warn(f"{arguments.output}: the new model will replace the one that it starts from.")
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
        given["constraints"] = parsed_constraints(arguments.constraints, names)
    if holders.count > 1:
        X = split(X, rank, holders)  # It lets go of what was read.
    return decompose(X, rank, mask=mask, init=init, comm=processes, **given)


def _with_ridge(method: str | None, ridge: float) -> ALS | QNR | DGN:
    for solver in (ALS, QNR, DGN):
        if solver.name == method:
            return solver(ridge=ridge)
    raise InputError("--ridge is for least squares, and needs --method als, qnr or dgn.")
