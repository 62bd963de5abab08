"""The whole `gpucp score` command on a generated tensor: time and peak memory."""

import argparse
import datetime as dt
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import gpucp
from bench.processes import run_measured
from bench.table import print_header, print_row

_SHAPE = (288, 50_000, 50_000, 10_000)
_NAMES = ("ts:5min", "src", "dst", "port")
_CASES = {
    "The model's own axes": ["own.npz"],
    "The same, by label": ["own.npz", "--by", "src"],
    "A new day, folded in": ["new.npz"],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--nnz", type=int, default=5 * 10**6)
    parser.add_argument("--rank", type=int, default=20)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the generated files here, and use them again")


def run(arguments: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = (arguments.keep or Path(scratch)) / f"score-{arguments.nnz}-{arguments.rank}"
        if not (folder / "model.npz").exists():
            _write_inputs(folder, arguments.nnz, arguments.rank)
        print_header("Data", "Seconds", "Peak, MB")
        for case, (tensor, *flags) in _CASES.items():
            command = [sys.executable, "-m", "gpucp", "score", folder / "model.npz", folder / tensor, *flags]
            if arguments.rounds:
                seconds, peak = min(_measured(command, arguments.threads) for _ in range(arguments.rounds))
                print_row(case, f"{seconds:.1f}", f"{peak / 1e6:,.0f}")


def _measured(command: list[Any], threads: int) -> tuple[float, int]:
    began = time.perf_counter()
    finished = run_measured(command, threads)
    return time.perf_counter() - began, finished.peak_bytes


def _write_inputs(folder: Path, nnz: int, rank: int) -> None:
    """Events drawn from a model with heavy-tailed columns, cut to exactly `nnz` cells."""
    rng = np.random.default_rng(0)
    factors = [rng.pareto(1.5, (length, rank)) for length in _SHAPE]
    factors = [factor / factor.sum(axis=0) for factor in factors]
    events = nnz * 11 // (10 * rank) + 1
    cells = np.column_stack([np.concatenate([rng.choice(len(f), events, p=p) for p in f.T]) for f in factors])
    drawn = gpucp.SparseTensor(cells, np.ones(len(cells)), _SHAPE)
    kept = np.sort(rng.permutation(drawn.nnz)[:nnz])
    folder.mkdir(parents=True, exist_ok=True)
    for name, day in ("own.npz", 0), ("new.npz", 1):
        tensor = gpucp.SparseTensor(drawn.indices[kept], drawn.values[kept], _SHAPE, **_named(day))
        gpucp.write_tensor(tensor, folder / name)
    weights = np.full(rank, tensor.values.sum() / rank)
    gpucp.CPModel(weights, factors, loss="poisson", **_named(0)).save(folder / "model.npz")


def _named(day: int) -> dict[str, Any]:
    """From one day to the next, all the times and a hundredth of the other labels are new."""
    times = [dt.datetime(2024, 3, 4 + day) + dt.timedelta(minutes=5 * at) for at in range(_SHAPE[0])]
    others = [[f"{at}.{day if at % 100 == 0 else 0}" for at in range(length)] for length in _SHAPE[1:]]
    return {"labels": [times, *others], "mode_names": _NAMES}
