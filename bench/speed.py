"""Time per iteration and peak memory, beside each peer that is installed."""

import argparse
import statistics
import subprocess
import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

import gpucp
from bench import tensors
from bench.peers import genten, ours, sparten, splatt, toolbox
from bench.peers.job import Job, Measurement
from bench.table import print_header, print_row
from gpucp.backends.devices import choose_device

PEERS = {"splatt": splatt, "pygenten": genten, "sparten": sparten, "pyttb": toolbox}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ranks", type=int, nargs="+", default=[16, 48])
    parser.add_argument("--methods", nargs="+", choices=("als", "mu", "qnr"), default=["als", "mu", "qnr"])
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--iterations", type=int, default=6, help="of each run, at least 2; the first isn't timed")
    parser.add_argument("--rounds", type=int, default=2, help="runs of each side, taken in turns")


def run(arguments: argparse.Namespace) -> None:
    device = choose_device(arguments.device)
    print(f"gpucp runs on {device}, and the peers on {arguments.threads} CPU threads. Peak memory is the host's.")
    peers = [name for name in arguments.peers if PEERS[name].available()]
    if missing := [name for name in arguments.peers if name not in peers]:
        print(f"Not installed, so left out: {', '.join(missing)}.")
    print_header(
        "Tensor", "Rank", "Method", "Peer", "gpucp, ms", "Peer, ms", "Ratio", "Ratio of medians", "gpucp, MB",
        "Peer, MB", "Objectives differ by",
    )  # fmt: skip
    ratios = defaultdict(list)
    for name in arguments.tensors:
        with tempfile.TemporaryDirectory() as folder:
            prepare(tensors.load(name), arguments.ranks, Path(folder))
            for rank, method in ((rank, method) for rank in arguments.ranks for method in arguments.methods):
                job = Job(folder, method, rank, arguments.threads, max(2, arguments.iterations), device)
                for peer in (peer for peer in peers if method in PEERS[peer].METHODS):
                    if ratio := _compare(tensors.short_name(name), job, peer, arguments.rounds):
                        ratios[method, peer].append(ratio)
    print_header("Method", "Peer", "Geometric mean of the ratios", "Lowest")
    for (method, peer), own in ratios.items():
        print_row(method, peer, f"{statistics.geometric_mean(own):.1f}", f"{min(own):.1f}")


def prepare(tensor: gpucp.SparseTensor, ranks: list[int], folder: Path) -> None:
    np.savez(folder / "arrays.npz", indices=tensor.indices, values=tensor.values, shape=tensor.shape)
    for rank in ranks:
        weights, factors = gpucp.decompose(tensor, rank, method="mu", seed=0, max_iter=0, device="numpy").model
        np.savez(folder / f"start{rank}.npz", weights, *factors)


def _compare(tensor: str, job: Job, peer: str, rounds: int) -> float | None:
    """Other load on the machine only ever adds time, so the ratio is that of each side's fastest iteration."""
    try:
        runs = [_in_turn(job, peer) for _ in range(rounds)]
    except subprocess.CalledProcessError as error:
        print_row(tensor, job.rank, job.method, peer, f"failed with status {error.returncode}: {error.stderr[-300:]!r}")
        return None
    own, theirs = map(_pooled, zip(*runs, strict=True))
    ratio = min(theirs.seconds) / min(own.seconds)
    print_row(
        tensor,
        job.rank,
        job.method,
        peer,
        *(f"{min(side.seconds) * 1e3:,.2f}" for side in (own, theirs)),
        f"{ratio:.1f}",
        f"{statistics.median(theirs.seconds) / statistics.median(own.seconds):.1f}",
        *(f"{side.peak_bytes / 1e6:,.0f}" for side in (own, theirs)),
        f"{abs(theirs.objective / own.objective - 1):.0e}" if theirs.objective and own.objective else "another path",
    )
    return ratio


def _in_turn(job: Job, peer: str) -> tuple[Measurement, Measurement]:
    """Where the peer can give only a mean, ours is a mean too, over as many iterations."""
    theirs = PEERS[peer].measure(job)
    if not theirs.averaged_over:
        return ours.measure(job), theirs
    own = ours.measure(replace(job, iterations=theirs.averaged_over))
    return replace(own, seconds=[statistics.mean(own.seconds)]), theirs


def _pooled(runs: tuple[Measurement, ...]) -> Measurement:
    seconds = [time for run in runs for time in run.seconds]
    return Measurement(seconds, runs[0].objective, max(run.peak_bytes for run in runs))
