"""A generated CSV of network flows to a five-mode tensor, beside a pandas groupby and a hand-written Polars query."""

import argparse
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import gpucp
from bench.processes import run_measured
from bench.table import print_header, print_row

MODES = ["ts:hour", "src", "dst", "port", "bytes:log10"]
_KEYS = ["ts", "src", "dst", "port", "bytes"]
_HOURS, _START, _CHUNK = 24 * 30, 1_614_556_800, 10**6

Built = tuple[Sequence[NDArray[Any]], NDArray[Any]]  # The indices of each mode, and the counts.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rows", type=int, nargs="+", default=[2_000_000, 20_000_000])
    parser.add_argument("--cells", type=int, default=10**6, help="how many cells the rows are drawn from")
    parser.add_argument("--peers", nargs="*", choices=["polars", "pandas"], default=["polars", "pandas"])
    parser.add_argument("--rounds", type=int, default=1)


def run(arguments: argparse.Namespace) -> None:
    print_header("Rows", "Nonzeros", "Program", "Seconds", "Over gpucp's", "Peak, MB")
    for rows in arguments.rows:
        with tempfile.TemporaryDirectory() as folder:
            write_flows(path := Path(folder) / "flows.csv", rows, arguments.cells)
            figures = {name: _best(name, path, arguments) for name in ["gpucp", *arguments.peers]}
        ours = figures["gpucp"]
        for name, own in figures.items():
            if own["fingerprint"] != ours["fingerprint"]:
                raise RuntimeError(f"{name} made another tensor than gpucp did.")
            times = f"{own['seconds']:.1f}", f"{own['seconds'] / ours['seconds']:.2f}"
            print_row(f"{rows:,}", f"{own['nnz']:,}", name, *times, f"{own['peak'] / 1e6:,.0f}")


def write_flows(path: Path, rows: int, cells: int) -> None:
    """Rows in no order, each from one of `cells` cells, with a time and a size of its own within the cell's bins."""
    import polars as pl

    rng = np.random.default_rng(0)
    hours, decades = rng.integers(_HOURS, size=cells), rng.integers(1, 7, size=cells)
    sources, targets, ports = (rng.zipf(1.2, cells) % length for length in (5_000, 50_000, 1_000))
    with path.open("wb") as file:
        for first in range(0, rows, _CHUNK):
            chosen = rng.integers(cells, size=min(_CHUNK, rows - first))
            seconds = _START + hours[chosen] * 3600 + rng.integers(3600, size=len(chosen))
            sizes = rng.integers(10 ** decades[chosen], 10 ** (decades[chosen] + 1))
            table = pl.DataFrame([seconds, sources[chosen], targets[chosen], ports[chosen], sizes], schema=_KEYS)
            table.with_columns(
                pl.from_epoch("ts").dt.strftime("%Y-%m-%d %H:%M:%S"),
                src=pl.format("10.0.{}.{}", pl.col("src") // 256, pl.col("src") % 256),
                dst=pl.format("172.16.{}.{}", pl.col("dst") // 256, pl.col("dst") % 256),
            ).write_csv(file, include_header=first == 0)
        os.fsync(file.fileno())  # Or the first contestant would share the machine with the writing.


def _best(name: str, path: Path, arguments: argparse.Namespace) -> dict[str, Any]:
    command = [sys.executable, "-m", "bench.events", name, path]
    runs = [run_measured(command, arguments.threads) for _ in range(arguments.rounds)]
    figures = [{**json.loads(each.output), "peak": each.peak_bytes} for each in runs]
    return min(figures, key=lambda own: own["seconds"])


def _with_gpucp(path: str) -> Built:
    tensor = gpucp.from_events(path, MODES)
    return list(tensor.indices.T), tensor.values


def _with_polars(path: str) -> Built:
    import polars as pl

    # The half keeps the logarithm of 1000 from rounding down.
    decade = (pl.col("bytes") + 0.5).log10().floor().cast(pl.Int8)
    hour = pl.col("ts").str.to_datetime("%Y-%m-%d %H:%M:%S", cache=False).dt.truncate("1h")
    cells = pl.scan_csv(path).group_by(hour, "src", "dst", "port", decade).len().collect(engine="streaming")
    indices = [cells[name].replace_strict(labels := cells[name].unique().sort(), range(len(labels))) for name in _KEYS]
    return [index.to_numpy() for index in indices], cells["len"].to_numpy()


def _with_pandas(path: str) -> Built:
    table = import_module("pandas").read_csv(path, parse_dates=["ts"], date_format="%Y-%m-%d %H:%M:%S")
    table["ts"], table["bytes"] = table["ts"].dt.floor("h"), np.floor(np.log10(table["bytes"] + 0.5))
    counts = table.groupby(_KEYS).size()
    return counts.index.codes, counts.to_numpy()


_PROGRAMS: dict[str, Callable[[str], Built]] = {"gpucp": _with_gpucp, "polars": _with_polars, "pandas": _with_pandas}


def _contest(name: str, path: str) -> None:
    """The clock leaves out imports. The fingerprint is each mode's sums, which no order of the labels changes."""
    import_module("gpucp.io.events.assembly" if name == "gpucp" else name)
    began = time.perf_counter()
    indices, counts = _PROGRAMS[name](path)
    seconds = time.perf_counter() - began
    sums = [np.bincount(index, counts) for index in indices]
    fingerprint = [len(counts), *(np.sort(each[each > 0]).tolist() for each in sums)]
    print(json.dumps({"seconds": seconds, "nnz": len(counts), "fingerprint": fingerprint}))


if __name__ == "__main__":
    _contest(*sys.argv[1:])
