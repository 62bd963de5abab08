"""A gcp-adam epoch beside pygenten's, where gcp-adam ends beside mu, and what svdrop's watch costs."""

import argparse
import statistics
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import gpucp
from bench import tensors
from bench.peers import genten, ours
from bench.peers.job import Job
from bench.speed import prepare
from bench.table import print_header, print_row

# Each kind of sampling, with pygenten's variants of it. The fastest of those is the one compared.
_VARIANTS = {
    "stratified": [{"hash": False}, {"hash": True}],
    "semi-stratified": [{"fuse": False}, {"fuse": True}],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rank", type=int, default=16)
    parser.add_argument("--samples", type=int, nargs="*", default=[5000, 40_000], help="nonzeros, and as many zeros")
    parser.add_argument("--steps", type=int, default=100, help="of an epoch")
    parser.add_argument("--starts", type=int, default=3, help="to compare with mu")


def run(arguments: argparse.Namespace) -> None:
    loaded = {tensors.short_name(name): tensors.load(name) for name in arguments.tensors}
    if not genten.available():
        print("pygenten is not installed, and so left out.")
    elif arguments.samples:
        print_header("Tensor", "Sampling", "Samples", "gpucp, ms an epoch", "pygenten", "Its variant", "Ratio")
        for name, tensor in loaded.items():
            _compare_epochs(name, tensor, arguments)
    if arguments.starts:
        print_header("Tensor", "gcp-adam against mu, each start", "gcp-adam, s", "mu, s", "svdrop's iteration, in mu's")
        for name, tensor in loaded.items():
            _compare_with_mu(name, tensor, arguments)


def _compare_epochs(name: str, tensor: gpucp.SparseTensor, arguments: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        prepare(tensor, [arguments.rank], Path(folder))
        for sampling, samples in ((kind, samples) for kind in _VARIANTS for samples in arguments.samples):
            shared = {"sampling": sampling, "samples": samples, "steps": arguments.steps}
            job = Job(folder, "gcp-adam", arguments.rank, arguments.threads, 4, arguments.device, shared)
            own = min(ours.measure(job).seconds)
            theirs, variant = min(
                (min(genten.measure(replace(job, options=shared | {"variant": variant})).seconds), str(variant))
                for variant in _VARIANTS[sampling]
            )
            times = f"{own * 1e3:,.0f}", f"{theirs * 1e3:,.0f}"
            print_row(name, sampling, f"2 × {samples:,}", *times, variant, f"{theirs / own:.1f}")


def _compare_with_mu(name: str, tensor: gpucp.SparseTensor, arguments: argparse.Namespace) -> None:
    def fit(method: str, seed: int, **limits: int) -> gpucp.Result:
        options = {"threads": arguments.threads, "device": arguments.device, **limits}
        return gpucp.decompose(tensor, arguments.rank, method=method, seed=seed, **options)

    fit("hybrid", 0, max_iter=6)  # Loads the kernels.
    pairs = [(fit("gcp-adam", seed), fit("mu", seed)) for seed in range(arguments.starts)]
    iteration = {
        method: np.median(np.diff([record.seconds for record in fit(method, 0, max_iter=20, tol=0).history]))
        for method in ("mu", "svdrop")
    }
    print_row(
        name,
        ", ".join(f"{adam.objective / mu.objective - 1:+.2%}" for adam, mu in pairs),
        *(f"{statistics.median(result.seconds for result in own):.1f}" for own in zip(*pairs, strict=True)),
        f"{iteration['svdrop'] / iteration['mu']:.2f}",
    )
