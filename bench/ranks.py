"""How often `choose_rank` finds the rank of a planted tensor."""

import argparse
import time

import numpy as np

import gpucp
from bench import tensors
from bench.table import print_header, print_row
from gpucp.multistart import planted_poisson

_SHAPE, _NOISE = (40, 50, 60), 0.3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sources", nargs="+", help="'poisson', 'gaussian', or a file of counts, whose fitted model is planted")
    add("--ranks", type=int, nargs="+", default=[5, 10, 20], help="the true ranks")
    add("--reach", type=int, default=3, help="how far below and above the true rank to try")
    add("--events", type=int, default=10_000, help="for each component of 'poisson', on average")
    add("--seeds", type=int, default=10)
    add("--seed", type=int, default=0, help="the first")


def run(arguments: argparse.Namespace) -> None:
    options = {"threads": arguments.threads, "device": arguments.device}
    print_header("Planted", "Rank", "Within one", "Exact", "Choices", "s per choice")
    for source in arguments.sources:
        for rank in arguments.ranks:
            tried = range(max(1, rank - arguments.reach), rank + arguments.reach + 1)
            choices, seconds = [], 0.0
            for seed in range(arguments.seed, arguments.seed + arguments.seeds):
                tensor = _planted(source, rank, seed, arguments)
                began = time.perf_counter()
                choices.append(gpucp.choose_rank(tensor, tried, seed=seed, **options).best)
                seconds += time.perf_counter() - began
            print_row(
                tensors.short_name(source),
                rank,
                f"{sum(abs(choice - rank) <= 1 for choice in choices)} of {len(choices)}",
                choices.count(rank),
                " ".join(map(str, choices)),
                f"{seconds / len(choices):.1f}",
            )


def _planted(source: str, rank: int, seed: int, arguments: argparse.Namespace) -> gpucp.SparseTensor:
    generator = np.random.default_rng([seed, rank])
    if source == "poisson":
        return planted_poisson(_SHAPE, rank, arguments.events * rank, seed=seed)[0]
    if source == "gaussian":
        return _noisy_blocks(rank, generator)
    fitted = gpucp.decompose(tensors.load(source), rank, method="mu", seed=seed, tol=1e-5, threads=arguments.threads)
    return _drawn_from(fitted.model, generator)


def _noisy_blocks(rank: int, generator: np.random.Generator) -> gpucp.SparseTensor:
    """Normal factors that are zero in four rows of five, weights from 1 to 3, and normal noise on the nonzeros."""
    factors = [
        generator.normal(size=(size, rank)) * generator.permuted(np.tile(np.arange(size) % 5 == 0, (rank, 1)), axis=1).T
        for size in _SHAPE
    ]
    signal = gpucp.as_tensor(np.einsum("r,ir,jr,kr->ijk", generator.uniform(1, 3, rank), *factors))
    noise = generator.normal(0, _NOISE * signal.values.std(), signal.nnz)
    return gpucp.SparseTensor(signal.indices, signal.values + noise, _SHAPE)


def _drawn_from(model: gpucp.CPModel, generator: np.random.Generator) -> gpucp.SparseTensor:
    """Its factors have the heavy tails and the overlaps of real data."""
    events = [
        np.column_stack([generator.choice(len(factor), count, p=factor[:, r]) for factor in model.factors])
        for r, count in enumerate(generator.poisson(model.weights))
    ]
    return gpucp.SparseTensor(cells := np.vstack(events), np.ones(len(cells)), model.shape)
