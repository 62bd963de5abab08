"""This processor's limits, and how close each CPU kernel comes to the one that binds it: fetching, unless it says."""

import argparse
from functools import partial
from typing import Any

import numpy as np

from bench import machine, tensors
from bench.kernels import KERNELS, fastest_times
from bench.table import print_header, print_row
from gpucp.backends.cpu.kernels import CpuKernels
from gpucp.backends.cpu.layout import Array
from gpucp.backends.devices import with_kernels
from gpucp.backends.protocols import Kernels
from gpucp.tensor import SparseData

_LEVELS = {"16 kB": 2**14, "256 kB": 2**18, "4 MB": 2**22, "512 MB": 2**29}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ranks", type=int, nargs="+", default=[16, 48])
    parser.add_argument("--rounds", type=int, default=5)


def run(arguments: argparse.Namespace) -> None:
    print_header("Threads", "Multiply-adds, G/s", *(f"Rows from {name}, GB/s" for name in _LEVELS), "In order, GB/s")
    # Taken in turns, since a virtual machine's two cores are at times the two halves of one.
    counts = sorted({1, arguments.threads})
    rates = np.max([[_rates(threads) for threads in counts] for _ in range(arguments.rounds)], axis=0)
    for threads, own in zip(counts, rates, strict=True):
        print_row(threads, *(f"{rate / 1e9:.0f}" for rate in own))
    print_header("Tensor", "Rank", "Sweep", *KERNELS[:3])
    for name in arguments.tensors:
        tensor = tensors.load(name)
        for rank in arguments.ranks:
            measure = partial(_shares, arguments.rounds, arguments.threads)
            cells = with_kernels(measure, SparseData(tensor), rank, "cpu", np.dtype(np.float64), arguments.threads)
            print_row(tensors.short_name(name), rank, *cells)


def _rates(threads: int) -> list[float]:
    scattered = [machine.bandwidth(size, threads, 2) for size in _LEVELS.values()]
    return [machine.multiply_adds(threads, 4), *scattered, machine.bandwidth(_LEVELS["512 MB"], threads, 2, True)]


def _shares(rounds: int, threads: int, kernels: Kernels) -> list[str]:
    assert isinstance(kernels, CpuKernels)
    layout, cells = kernels.layout, []
    turns: list[list[Any]] = [
        [fastest_times(layout.shape, kernels.work.rank, 2, kernels)[:4], *_bounds(kernels, threads)]
        for _ in range(rounds)
    ]
    for seconds, fetching, arithmetic in np.min(turns, axis=0).T:
        cells.append(f"{max(fetching, arithmetic) / seconds:.0%}{' of arithmetic' * int(arithmetic > fetching)}")
    return cells


def _bounds(kernels: CpuKernels, threads: int) -> tuple[Array, Array]:
    """Each kernel's seconds if it only fetched the rows that its passes name, and if it only multiplied and added.

    The lead's sorted copy in a product fetches tangents too. A model value takes one more multiply-add for each column.
    """
    layout, work = kernels.layout, kernels.work
    once = [1] * len(layout.sides)
    passes = np.array([once, [2, *once[1:]], once, [len(side.modes) for side in layout.sides]])
    fetching = [machine.fetching_seconds(work.pool, side.coo.others.ravel(), threads, 2) for side in layout.sides]
    per_column = passes.sum(axis=1) * (len(once) - 1) + np.array([0, 1, 1, len(layout.shape)])
    return passes @ fetching, per_column * work.rank * layout.nnz / machine.multiply_adds(threads, 2)
