"""How often each method gives a component of its own to a pattern that holds a small share of the events."""

import argparse
from typing import Any

import numpy as np
from numpy.typing import NDArray

import gpucp
from bench import tensors
from bench.table import print_header, print_row
from gpucp.multistart import planted_poisson
from gpucp.tensor.statistics import occupied_rows

_FOUND = 0.8  # The least product, over the modes, of the cosines between a component and the pattern.
_FEW = 3

Vectors = list[NDArray[Any]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ranks", type=int, nargs="+", default=[16])
    parser.add_argument("--methods", nargs="+", default=["auto", "mu", "popt"])
    parser.add_argument("--kinds", nargs="+", choices=("burst", "scan"), default=["burst", "scan"])
    parser.add_argument("--share", type=float, default=0.001)
    parser.add_argument("--trials", type=int, default=10, help="each has its own pattern and start")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first trial")
    parser.epilog = "The tensor 'planted' is drawn from a model with one component fewer than the rank."


def run(arguments: argparse.Namespace) -> None:
    print_header("Tensor", "Rank", "Pattern", *arguments.methods)
    options = {"loss": "poisson", "threads": arguments.threads, "device": arguments.device}
    for name, rank in ((name, rank) for name in arguments.tensors for rank in arguments.ranks):
        usual = planted_poisson((200,) * 3, rank - 1, 100_000, seed=0)[0] if name == "planted" else tensors.load(name)
        for kind in arguments.kinds:
            counts = dict.fromkeys(arguments.methods, 0)
            for seed in range(arguments.first, arguments.first + arguments.trials):
                tensor, pattern = with_pattern(usual, kind, arguments.share, seed)
                for method in counts:
                    counts[method] += holds(
                        gpucp.decompose(tensor, rank, method=method, seed=seed, **options).model, pattern
                    )
            print_row(tensors.short_name(name), rank, kind, *(f"{n} of {arguments.trials}" for n in counts.values()))


def with_pattern(tensor: gpucp.SparseTensor, kind: str, share: float, seed: int) -> tuple[gpucp.SparseTensor, Vectors]:
    """A burst has three labels in each mode. A scan has one, but all labels of the longest mode."""
    generator, events = np.random.default_rng(seed), round(share * tensor.values.sum())
    columns = []
    for mode, length in enumerate(tensor.shape):
        labels = np.flatnonzero(occupied_rows(tensor, mode))
        if kind == "burst" or mode != np.argmax(tensor.shape):
            labels = generator.permutation(labels)[: _FEW if kind == "burst" else 1]
        columns.append((generator.choice(labels, events), length))
    indices = np.vstack([tensor.indices, np.column_stack([column for column, _ in columns])])
    mixed = gpucp.SparseTensor(indices, np.append(tensor.values, np.ones(events)), tensor.shape)
    return mixed, [np.bincount(column, minlength=length) for column, length in columns]


def holds(model: gpucp.CPModel, pattern: Vectors) -> bool:
    cosines = [
        vector @ factor / np.maximum(np.linalg.norm(vector) * np.linalg.norm(factor, axis=0), 1e-300)
        for vector, factor in zip(pattern, model.factors, strict=True)
    ]
    return bool(np.prod(cosines, axis=0).max() >= _FOUND)
