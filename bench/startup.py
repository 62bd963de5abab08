"""Whole commands on tensor files, on the CPU: the time to read and lay out a tensor, peak memory, and the demo."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from bench import tensors
from bench.processes import run_measured
from bench.table import print_header, print_row


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ranks", type=int, nargs="+", default=[16, 48])
    parser.add_argument("--rounds", type=int, default=3)


def run(arguments: argparse.Namespace) -> None:
    def command(*words: object, rounds: int = 1, **settings: str) -> tuple[float, int]:
        """The shortest time and the lowest peak of `gpucp WORDS`."""
        figures, settings["CUDA_VISIBLE_DEVICES"] = [], ""
        for _ in range(rounds):
            began = time.perf_counter()
            finished = run_measured([sys.executable, "-m", "gpucp", *words], arguments.threads, **settings)
            figures.append((time.perf_counter() - began, finished.peak_bytes))
        return min(seconds for seconds, _ in figures), min(peak for _, peak in figures)

    with tempfile.TemporaryDirectory() as folder:
        cold, _ = command("demo", "--out", folder, NUMBA_CACHE_DIR=folder)
        (tiny := Path(folder) / "tiny.tns").write_text("1 1 1 1\n")
        bare, interpreter = command("fit", tiny, "--rank", 1, rounds=1 + arguments.rounds)
        warm, _ = command("demo", "--out", folder, rounds=arguments.rounds)
    print(f"Demo: {cold:.1f} s with nothing compiled, {warm:.1f} s after that.")
    print(f"A fit of one nonzero: {bare:.1f} s and {interpreter / 1e6:.0f} MB, which the peaks below leave out.")
    methods = ("als", "mu", "popt")
    print_header("Tensor", "Rank", "Read and laid out, s", *(f"{method}, bytes per nonzero" for method in methods))
    for name in arguments.tensors:
        nnz = tensors.load(name).nnz
        for rank in arguments.ranks:
            fit = ("fit", Path(name).resolve(), "--rank", rank, "--seed", 0, "--threads", arguments.threads)
            seconds, _ = command(*fit, "--max-iter", 0, rounds=arguments.rounds)
            peaks = [command(*fit, "--max-iter", 3, "--method", method)[1] - interpreter for method in methods]
            print_row(tensors.short_name(name), rank, f"{seconds:.1f}", *(f"{peak / nnz:.0f}" for peak in peaks))
