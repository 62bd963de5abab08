"""The whole `gpucp report` command on a generated model with one very long mode: time, size and peak memory."""

import argparse
import datetime as dt
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import gpucp
from bench.processes import run_measured
from bench.table import print_header, print_row

_START = dt.datetime(2021, 1, 1)
# The long mode's label for each index.
_CASES: dict[str, Callable[[int], Any]] = {
    "addresses": lambda index: f"10.{index >> 16}.{index >> 8 & 255}.{index & 255}",
    "long-text": lambda index: f"/{index:07}" * 62,
    "minutes-signed": lambda index: _START + dt.timedelta(minutes=index),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rank", type=int, default=100)
    parser.add_argument("--labels", type=int, default=500_000, help="the length of the long mode")
    parser.add_argument("--nnz", type=int, default=10**6, help="of the tensor")
    parser.add_argument("--cases", nargs="+", choices=_CASES, default=list(_CASES))
    parser.add_argument("--rounds", type=int, default=2)


def run(arguments: argparse.Namespace) -> None:
    print_header("Long mode", "Model alone, s", "With the tensor, s", "Page, MB", "Peak, MB")
    for case in arguments.cases:
        with tempfile.TemporaryDirectory() as folder:
            model, tensor, page = (Path(folder) / name for name in ("model.npz", "tensor.npz", "report.html"))
            _write_inputs(case, arguments, model, tensor)
            alone, _ = _best(arguments, model, "-o", page)
            both, peak = _best(arguments, model, "-o", page, "--tensor", tensor)
            print_row(case, f"{alone:.1f}", f"{both:.1f}", f"{page.stat().st_size / 1e6:.2f}", f"{peak / 1e6:,.0f}")


def _write_inputs(case: str, arguments: argparse.Namespace, model: Path, tensor: Path) -> None:
    """Uniform factors are the worst case: every entry is large enough to be searched for, and no series has runs."""
    rng, signed = np.random.default_rng(0), case.endswith("signed")
    labels: list[list[Any]] = [
        list(map(_CASES[case], range(arguments.labels))),
        [_START + dt.timedelta(hours=hour) for hour in range(720)],
        [f"host-{host}.example" for host in range(5000)],
        list(range(1, 1025)),
    ]
    shape = list(map(len, labels))
    named: dict[str, Any] = {"labels": labels, "mode_names": ["long", "ts:hour", "host", "port"]}
    factors = [rng.uniform(-signed, 1, (length, arguments.rank)) for length in shape]
    gpucp.CPModel(rng.random(arguments.rank), factors, loss="gaussian" if signed else "poisson", **named).save(model)
    cells = rng.integers(shape, size=(arguments.nnz, len(shape)))
    gpucp.write_tensor(gpucp.SparseTensor(cells, np.ones(arguments.nnz), shape, **named), tensor)


def _best(arguments: argparse.Namespace, *words: object) -> tuple[float, int]:
    figures = []
    for _ in range(arguments.rounds):
        began = time.perf_counter()
        finished = run_measured([sys.executable, "-m", "gpucp", "report", *words], arguments.threads)
        figures.append((time.perf_counter() - began, finished.peak_bytes))
    return min(figures)
