"""Time per iteration and peak memory of `gpucp fit` on a `.tns` file, beside the estimate of `gpucp info`."""

import argparse
import json
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np

import gpucp
from bench import tensors
from bench.processes import run_measured
from bench.table import print_header, print_row

COMMAND = sys.executable, "-m", "gpucp"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ranks", type=int, nargs="+", default=[100])
    parser.add_argument("--methods", nargs="+", default=["als", "dgn", "mu", "popt"])
    parser.add_argument("--iterations", type=int, default=3)
    parser.add_argument("--dtype", default="float64")


def run(arguments: argparse.Namespace) -> None:
    titles = "Seconds per iteration", "Objective falls by", "Peak, MB", "Estimate, MB", "Off by"
    print_header("Tensor", "Nonzeros", "Rank", "Method", *titles)
    for name in arguments.tensors:
        with tempfile.TemporaryDirectory() as folder:
            file, nnz = written(name, Path(folder))
            for rank, method in ((rank, method) for rank in arguments.ranks for method in arguments.methods):
                job = *file, "--rank", rank, "--method", method, "--dtype", arguments.dtype, "--json"
                print_row(tensors.short_name(name), f"{nnz:,}", rank, method, *_measure(job, method, arguments))


def written(name: str, folder: Path) -> tuple[list[object], int]:
    """The arguments that name the tensor as a plain file, and its number of nonzeros."""
    tensor = tensors.load(name)
    gpucp.write_tensor(tensor, folder / "tensor.tns")
    return [folder / "tensor.tns", "--shape", *tensor.shape], tensor.nnz


def seconds_per_iteration(output: str) -> list[float]:
    seconds: list[float] = np.diff([record["seconds"] for record in json.loads(output)["history"]]).tolist()
    return seconds


def _measure(job: tuple[object, ...], method: str, arguments: argparse.Namespace) -> list[str]:
    estimates = json.loads(run_measured([*COMMAND, "info", *job], arguments.threads).output)["memory"]["methods"]
    estimate = estimates[method]["host" if arguments.device == "cpu" else "host_with_device"]
    limits = "--max-iter", arguments.iterations, "--tol", 0, "--seed", 0, "--device", arguments.device
    fit = run_measured([*COMMAND, "fit", *job, *limits], arguments.threads)
    first, *_, last = (record["objective"] for record in json.loads(fit.output)["history"])
    sizes = (f"{size / 1e6:,.0f}" for size in (fit.peak_bytes, estimate))
    seconds = statistics.median(seconds_per_iteration(fit.output))
    return [f"{seconds:.3g}", f"{1 - last / first:.2%}", *sizes, f"{estimate / fit.peak_bytes - 1:+.0%}"]
