"""What an iteration of each solver asks of a GPU. Real CuPy runs it on a simulated one, and nothing is timed."""

import argparse
from collections import Counter
from typing import Any

import gpucp
from bench.table import print_header, print_row
from gpucp.backends.cuda import sources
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
    "operations": "Other operations",
    "sync": "Syncs",
    "crossing": "Bytes up and down",
}
_OPERATIONS = "launch", "library", "fill", "copy", "upload", "download"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rank", type=int, default=16)
    parser.add_argument("--methods", nargs="+", choices=SOLVERS, default=_METHODS)
    parser.add_argument("--iterations", type=int, default=4, help="to average over, after the first")


def run(arguments: argparse.Namespace) -> None:
    from tests import simulated_gpu  # Only this command needs the tests' tools.

    machine = simulated_gpu.install()
    tensor = planted_poisson(_SHAPE, arguments.rank, _EVENTS, boost=5, seed=0)[0]
    print(f"{tensor.nnz:,} nonzeros in {' x '.join(map(str, _SHAPE))}. An epoch has {_STEPS} steps.")
    print_header("Method", *_COLUMNS.values(), "Loaded by kernels, MB")
    for name in arguments.methods:
        solver = {"gcp-adam": GCPAdam(epoch_steps=_STEPS), "mirror": Mirror(epoch_steps=_STEPS)}.get(name)
        counts = per_iteration(machine, tensor, arguments.rank, solver or SOLVERS[name](), arguments.iterations)
        print_row(name, *(f"{counts[column]:,.0f}" for column in _COLUMNS), f"{counts['bytes'] / 1e6:.1f}")


def per_iteration(
    machine: Any, tensor: gpucp.SparseTensor, rank: int, solver: Solver, iterations: int
) -> dict[str, float]:
    seen: list[tuple[Counter[str], int]] = []
    options: dict[str, Any] = {"seed": 0, "tol": 0, "max_iter": 1 + iterations, "device": "cuda", "method": solver}
    gpucp.decompose(
        tensor, rank, callback=lambda _: seen.append((machine.counts.copy(), len(machine.launches))), **options
    )
    tensor.release()
    counts, launches = seen[-1][0] - seen[0][0], machine.launches[seen[0][1] : seen[-1][1]]
    ours = sources.signatures(sources.variant_for(tensor.ndim, rank, "float64"))
    counts["kernels"] = sum(launch.kernel in ours for launch in launches)
    counts["operations"] = sum(counts[kind] for kind in _OPERATIONS) - counts["kernels"]
    counts["crossing"] = counts["upload bytes"] + counts["download bytes"]
    counts["bytes"] = sum(launch.loaded for launch in launches)
    return {name: counts[name] / (len(seen) - 1) for name in (*_COLUMNS, "bytes")}
