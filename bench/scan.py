"""Whether a planted scan of port 23 is found, from the CSV, by decomposing, backtracking and scoring."""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import gpucp
from bench.flows import SCANNED_PORT, day_of_flows
from bench.table import print_header, print_row

MODES = ["ts:10min", "src", "dst:subnet=24", "port", "bytes:log10"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--seeds", type=int, nargs="+", default=list(range(10)), help="one network for each")
    add("--rows", type=int, default=10**6)
    add("--modes", nargs="+", default=MODES)
    add("--rank", type=int, default=40)
    add("--method", default="mu")
    add("--max-iter", type=int, default=20)


def run(arguments: argparse.Namespace) -> None:
    print_header(
        "Seed", "Components", "Scan rows returned", "Other rows returned", "Scan cells",
        "Scan cells on top", "Place of the host", "Place of the port", "Other cells flagged",
    )  # fmt: skip
    for seed in arguments.seeds:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            clean, scanned = Path(folder) / "clean.csv", Path(folder) / "scanned.csv"
            day_of_flows(seed, 0, arguments.rows, scan=False).drop("planted").write_csv(clean)
            flows = day_of_flows(seed, 1, arguments.rows, scan=True)
            flows.drop("planted").write_csv(scanned)
            found = _backtracked(scanned, _fitted(scanned, arguments), flows)
            print_row(seed, *found, *_scored(scanned, _fitted(clean, arguments), flows.filter("planted")))


def _fitted(path: Path, arguments: argparse.Namespace) -> gpucp.CPModel:
    options = {name: getattr(arguments, name) for name in ("method", "max_iter", "threads")}
    tensor = gpucp.from_events(path, arguments.modes)
    return gpucp.decompose(tensor, arguments.rank, seed=0, device="cpu", progress=False, **options).model


def _backtracked(path: Path, model: gpucp.CPModel, flows: pl.DataFrame) -> tuple[int, int, int]:
    """The components that an analyst would pick: those that are mostly the port, and mostly any one host."""
    hosts, ports = map(model.mode_names.index, ("src", "port"))
    on_port = model.factors[ports][list(model.labels[ports]).index(SCANNED_PORT)]
    components = np.flatnonzero((on_port > 0.5) & (model.factors[hosts].max(axis=0) > 0.5)).tolist()
    lines = {line for component in components for line in gpucp.backtrack(path, model, component)["line"]}
    found = int(flows["planted"].gather([line - 2 for line in lines]).sum())
    return len(components), found, len(lines) - found


def _scored(path: Path, model: gpucp.CPModel, scan: pl.DataFrame) -> tuple[int, int, int, int, int]:
    """A cell is on top if no cell without a row of the scan comes before it."""
    cells = gpucp.anomalies(path, model, top=None)
    own = gpucp.anomalies(scan, model, top=None).select(model.mode_names).with_columns(planted=True)
    planted = cells.join(own, on=model.mode_names, how="left", maintain_order="left")["planted"].is_not_null()
    host, port = (
        gpucp.anomalies(path, model, by=mode, top=None)[mode].to_list().index(scan[mode][0]) + 1
        for mode in ("src", "port")
    )
    return own.height, int(planted.to_numpy().argmin()), host, port, int((cells["flagged"] & ~planted).sum())
