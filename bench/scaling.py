"""How an iteration's time follows the threads, the precision and the rank."""

import argparse
from typing import Any

import numpy as np

import gpucp
from bench import tensors
from bench.table import print_header, print_row

_ITERATIONS = {"als": 10, "mu": 3}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ranks", type=int, nargs="+", default=[10, 16, 48, 100])
    parser.add_argument("--methods", nargs="+", choices=_ITERATIONS, default=list(_ITERATIONS))
    parser.add_argument("--cliffs", type=int, nargs="*", default=[8, 9, 12, 16, 17, 24, 32, 48, 64, 100, 128])
    parser.add_argument("--rounds", type=int, default=2)


def run(arguments: argparse.Namespace) -> None:
    loaded = {tensors.short_name(name): tensors.load(name) for name in arguments.tensors}
    usual = {"threads": arguments.threads, "device": arguments.device}
    if arguments.cliffs:
        print_header("`als`, ms per unit of rank", *map(str, arguments.cliffs), "Most over least")
        for name, tensor in loaded.items():
            costs = [_fastest(tensor, rank, "als", [usual], arguments.rounds)[0][0] / rank for rank in arguments.cliffs]
            print_row(name, *(f"{cost * 1e3:.3g}" for cost in costs), f"{max(costs) / min(costs):.1f}")
    print_header("Tensor", "Rank", "Method", "ms", "One thread takes", "Float32 gains", "Its objective differs by")
    settings = [usual, usual | {"threads": 1}, usual | {"dtype": "float32"}]
    for name, tensor in loaded.items():
        for rank, method in ((rank, method) for rank in arguments.ranks for method in arguments.methods):
            (both, wide), (one, _), (single, narrow) = _fastest(tensor, rank, method, settings, arguments.rounds)
            ratios = f"{one / both:.2f}", f"{both / single:.2f}", f"{abs(narrow / wide - 1):.0e}"
            print_row(name, rank, method, f"{both * 1e3:,.1f}", *ratios)


def _fastest(
    tensor: gpucp.SparseTensor, rank: int, method: str, settings: list[dict[str, Any]], rounds: int
) -> list[tuple[float, float]]:
    """For each setting, the time of its fastest iteration and its last objective. They take turns."""
    options: dict[str, Any] = {"method": method, "seed": 0, "max_iter": _ITERATIONS[method], "tol": 0}
    turns = [[gpucp.decompose(tensor, rank, **options, **setting) for setting in settings] for _ in range(rounds)]
    return [
        (min(np.diff([record.seconds for record in fit.history[1:]]).min() for fit in fits), fits[0].objective)
        for fits in zip(*turns, strict=True)
    ]
