"""The objective over time, beside each peer that is installed, from the same start where the peer takes one."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import gpucp
from bench import tensors
from bench.peers import ours
from bench.peers.job import Job
from bench.speed import PEERS, prepare
from bench.table import print_header, print_row
from gpucp.backends.devices import choose_device

_LOSSES = {"als": "gaussian", "mu": "poisson"}
_NAMES = {"splatt": "SPLATT", "sparten": "SparTen"}
_COLOURS = {"auto": "#EE6677", "gpucp": "#4477AA", "splatt": "#228833", "sparten": "#228833", "pygenten": "#CCBB44"}

Paths = dict[str, list[tuple[float, float]]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ranks", type=int, nargs="+", default=[16])
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--iterations", type=int, default=40, help="of als and mu; pyttb gets a tenth")
    parser.add_argument("--plot", metavar="FILE", default="race.png", help="PNG or SVG")


def run(arguments: argparse.Namespace) -> None:
    print_header("Tensor", "Rank", "Loss", "Contestant", "Seconds", "Last objective")
    panels: dict[str, Paths] = {}
    for name in arguments.tensors:
        tensor, short = tensors.load(name), tensors.short_name(name)
        with tempfile.TemporaryDirectory() as folder:
            prepare(tensor, arguments.ranks, Path(folder))
            for rank, method in ((rank, method) for rank in arguments.ranks for method in _LOSSES):
                paths = _paths(tensor, folder, rank, method, arguments)
                panels[f"{short}, rank {rank}: {_LOSSES[method]}"] = paths
                for who, path in paths.items():
                    print_row(short, rank, _LOSSES[method], who, f"{path[-1][0]:.2f}", f"{path[-1][1]:,.0f}")
    _plot(panels, arguments.plot)


def _paths(tensor: gpucp.SparseTensor, folder: str, rank: int, method: str, arguments: argparse.Namespace) -> Paths:
    device = choose_device(arguments.device)
    best = gpucp.decompose(tensor, rank, loss=_LOSSES[method], seed=0, threads=arguments.threads, device=device)
    paths = {"auto": [(record.seconds, record.objective) for record in best.history[1:]]}
    contestants: dict[str, Any] = {"gpucp": ours} | {name: PEERS[name] for name in arguments.peers}
    for who, adapter in contestants.items():
        if method in adapter.METHODS and adapter.available():
            iterations = max(2, arguments.iterations // (10 if who == "pyttb" else 1))
            job = Job(folder, method, rank, arguments.threads, iterations, device, {"race": True})
            paths[who] = adapter.measure(job).path
    return paths


def _plot(panels: dict[str, Paths], file: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.6 * len(panels) / 2), layout="constrained")
    for number, (title, paths) in enumerate(panels.items(), 1):
        axes, method = figure.add_subplot(len(panels) // 2, 2, number), list(_LOSSES)[(number - 1) % 2]
        lowest = min(objective for path in paths.values() for _, objective in path)
        for who, path in paths.items():
            seconds, objectives = np.transpose(path)
            label = "gpucp auto" if who == "auto" else f"{_NAMES.get(who, who)} {method}"
            axes.plot(seconds, 100 * (objectives / lowest - 1), color=_COLOURS.get(who, "#888888"), label=label)
        axes.set(title=title, xlabel="seconds", ylabel="objective, % above the lowest", xscale="log")
        axes.set_yscale("symlog", linthresh=0.1)
        axes.set_ylim(bottom=-0.01)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.legend(frameon=False, loc="lower left")
    figure.savefig(file, dpi=80)
