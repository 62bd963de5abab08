"""`gpucp fit --mpi` on one thread a process, beside one process alone with one thread or with several."""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gpucp
from bench import tensors
from bench.processes import run_measured
from bench.scale import COMMAND, seconds_per_iteration, written
from bench.table import print_header, print_row

_LAUNCHER = Path(sys.executable).with_name("mpiexec.gforker")  # Of the MPICH wheel, for one machine.


class Fit(NamedTuple):
    seconds: list[float]  # Of each iteration.
    peak_bytes: int  # Of the largest process.
    objective: float


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--ranks", type=int, nargs="+", default=[16, 48])
    parser.add_argument("--methods", nargs="+", default=["als", "dgn", "mu", "popt"])
    parser.add_argument("--iterations", type=int, default=6)
    parser.add_argument("--rounds", type=int, default=2)


def run(arguments: argparse.Namespace) -> None:
    times = "One process, ms", "Speed-up", "By threads instead"
    print_header("Tensor", "Rank", "Method", *times, "One process, MB", "Each needs", "Objectives differ by")
    for name in arguments.tensors:
        with tempfile.TemporaryDirectory() as folder:
            file, _ = written(name, Path(folder))
            gpucp.write_tensor(np.ones((4, 2)), tiny := Path(folder) / "tiny.tns")
            for rank, method in ((rank, method) for rank in arguments.ranks for method in arguments.methods):
                options = ["--rank", rank, "--method", method, "--max-iter", arguments.iterations]
                cells = _compare(file, [tiny], [*options, "--device", arguments.device], arguments)
                print_row(tensors.short_name(name), rank, method, *cells)


def _compare(file: list[object], tiny: list[object], options: list[object], arguments: argparse.Namespace) -> list[str]:
    """Each iteration's fastest run counts. Memory leaves out the interpreter's, which is a tiny fit's.

    Threads exchange nothing, so their speed-up shows what the machine's cores give at that moment.
    """
    teams = (1, 1), (arguments.processes, 1), (1, arguments.processes)
    bases = [min(_fit(count, 1, [*tiny, *options]).peak_bytes for _ in range(2)) for count, _ in teams[:2]]
    turns = [[_fit(count, threads, [*file, *options]) for count, threads in teams] for _ in range(arguments.rounds)]
    sides = list(zip(*turns, strict=True))
    one, several, threaded = (np.min([fit.seconds for fit in fits], axis=0).mean() for fits in sides)
    alone, each = (max(fit.peak_bytes for fit in fits) - base for fits, base in zip(sides, bases, strict=False))
    gap = abs(sides[1][0].objective / sides[0][0].objective - 1)
    return [
        f"{one * 1e3:,.0f}",
        f"{one / several:.2f}",
        f"{one / threaded:.2f}",
        f"{alone / 1e6:,.0f}",
        f"{each / max(alone, 1):.0%}",
        f"{gap:.0e}",
    ]


def _fit(count: int, threads: int, job: list[object]) -> Fit:
    command = [*COMMAND, "fit", *job, "--threads", threads, "--tol", 0, "--seed", 0, "--json"]
    launched = [_LAUNCHER, "-n", count, *command, "--mpi"] if count > 1 else command
    done = run_measured(launched, threads, UCX_TLS="self,sm")
    return Fit(seconds_per_iteration(done.output), done.peak_bytes, json.loads(done.output)["objective"])
