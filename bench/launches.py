"""What an iteration of each solver asks of a GPU. CuPy's stand-in does the counting, and nothing is timed."""

import argparse
from collections import Counter
from typing import Any

import gpucp
from bench.table import print_header, print_row
from gpucp.multistart import planted_poisson
from gpucp.solvers import GCPAdam, Mirror
from gpucp.solvers.base import SOLVERS, Solver

_SHAPE, _EVENTS, _STEPS = (30, 24, 20, 12), 2000, 10
_METHODS = (
    "als",
    "qnr",
    "dgn",
    "mu",
    "svdrop",
    "pdnr",
    "pqnr",
    "popt",
    "ggn",
    "gcp-lbfgs",
    "search",
    "gcp-adam",
    "mirror",
)
_COLUMNS = {
    "kernels": "Our kernels",
    "operations": "Array operations",
    "sync": "Syncs",
    "crossing": "Bytes up and down",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rank", type=int, default=16)
    parser.add_argument("--methods", nargs="+", choices=SOLVERS, default=_METHODS)
    parser.add_argument("--iterations", type=int, default=4, help="to average over, after the first")


def run(arguments: argparse.Namespace) -> None:
    tensor = planted_poisson(_SHAPE, arguments.rank, _EVENTS, boost=5, seed=0)[0]
    print(f"{tensor.nnz:,} nonzeros in {' x '.join(map(str, _SHAPE))}. An epoch has {_STEPS} steps.")
    print_header("Method", *_COLUMNS.values(), "Operands, MB")
    for name in arguments.methods:
        solver = {"gcp-adam": GCPAdam(epoch_steps=_STEPS), "mirror": Mirror(epoch_steps=_STEPS)}.get(name)
        counts = per_iteration(tensor, arguments.rank, solver or SOLVERS[name](), arguments.iterations)
        print_row(name, *(f"{counts[column]:,.0f}" for column in _COLUMNS), f"{counts['bytes'] / 1e6:.1f}")


def per_iteration(tensor: gpucp.SparseTensor, rank: int, solver: Solver, iterations: int) -> dict[str, float]:
    import pytest  # Only this command needs the tests' tools.

    from tests.simt import standin

    seen: list[Counter[str]] = []
    with pytest.MonkeyPatch.context() as patch:
        machine = standin.install(patch)
        options: dict[str, Any] = {"seed": 0, "tol": 0, "max_iter": 1 + iterations, "device": "cuda"}
        gpucp.decompose(
            tensor, rank, method=solver, callback=lambda _: seen.append(machine.work + machine.counts), **options
        )
    tensor.release()
    gained = seen[-1] - seen[0]
    gained["crossing"] = gained["upload bytes"] + gained["download bytes"]
    return {name: gained[name] / (len(seen) - 1) for name in (*_COLUMNS, "bytes")}
