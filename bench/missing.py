"""Missing cells: what `complete` predicts beside pyttb and published figures, and the memory of a fit of ratings."""

import argparse
import logging
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

import gpucp
from bench.processes import run_measured
from bench.table import print_header, print_row

# For hidden cells and then for hidden fibres, the MAPE and RMSE that transdim gives for Bayesian CP (Chen and others).
_PUBLISHED = {
    "birmingham-parking": (20, (0.0770, 25.57), (0.1216, 74.29)),
    "hangzhou-metro": (30, (0.1977, 33.68), (0.2137, 76.11)),
}

_RATINGS = """
import sys, numpy as np, gpucp
generator, shape, count = np.random.default_rng(0), (500_000, 20_000, 1000), int(sys.argv[1])
indices, values = np.empty((count, 3), np.int32), np.empty(count)
tastes = [generator.normal(size=(size, 5)) for size in shape]
for first in range(0, count, 10**5):
    own = indices[first : first + 10**5]
    own[...] = generator.random(own.shape) ** 2 * shape
    liking = np.prod([taste[rows] for taste, rows in zip(tastes, own.T)], axis=0).sum(axis=1)
    values[first : first + 10**5] = np.round(3 + liking / 2).clip(0, 5)
X = gpucp.SparseTensor(indices, values, shape, unlisted="missing")
del indices, values, own, tastes
gpucp.decompose(X, 20, loss=sys.argv[2], seed=0, max_iter=3, device="cpu")
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", type=Path, help=f"with {' and '.join(_PUBLISHED)}, each as .npz with X")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--ratings", type=int, metavar="N", help="fit so many ratings among 10^13 cells, at rank 20")


def run(arguments: argparse.Namespace) -> None:
    if arguments.folder:
        print_header("Array", "Hidden", "Published", "Ours, mean", "Ours, worst", "pyttb, mean", "Time over pyttb's")
        for name, (rank, *published) in _PUBLISHED.items():
            array = np.load(arguments.folder / f"{name}.npz")["X"].astype(float)
            for hidden, figures in zip(("cells", "fibres"), published, strict=True):
                print_row(name, hidden, _text(figures), *_race(array, kept_cells(array.shape, hidden), rank, arguments))
    if arguments.ratings:
        print_header("Loss", "Peak, GB", "Seconds for set-up and 3 iterations")
        for loss in "gaussian", "poisson":
            began = time.perf_counter()
            peak = run_measured([sys.executable, "-c", _RATINGS, arguments.ratings, loss], arguments.threads).peak_bytes
            print_row(loss, f"{peak / 1e9:.2f}", f"{time.perf_counter() - began:.0f}")


def kept_cells(shape: tuple[int, ...], hidden: str) -> NDArray[np.bool_]:
    """The published experiment's own choice, which hides 40% of them."""
    drawn = np.random.RandomState(1000).rand(*(shape if hidden == "cells" else (*shape[:2], 1)))
    return np.broadcast_to(np.round(drawn + 0.1) != 0, shape)


def _race(array: NDArray[Any], kept: NDArray[np.bool_], rank: int, arguments: argparse.Namespace) -> list[str]:
    """Zeros mean no reading, so they are neither fitted nor scored."""
    mask, scored = kept & (array != 0), ~kept & (array != 0)
    options = {"mask": mask, "device": arguments.device, "threads": arguments.threads}
    contestants = (
        lambda seed: gpucp.complete(array, rank, seed=seed, **options).to_array(),
        partial(_pyttb, array, mask, rank),
    )
    figures = np.empty((arguments.seeds + 1, 2, 3))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Nothing is observed")
        for seed, own in enumerate(figures):  # The first round loads the libraries and kernels, and is not counted.
            for side in np.random.default_rng(seed).permutation(2):
                began = time.perf_counter()
                errors = (contestants[side](seed) - array)[scored]
                own[side] = (
                    np.mean(abs(errors) / array[scored]),
                    np.sqrt(np.mean(errors**2)),
                    time.perf_counter() - began,
                )
    ours, theirs = figures[1:].swapaxes(0, 1)
    seconds = np.median(ours[:, 2]), np.median(theirs[:, 2])
    scores = ours.mean(axis=0), ours.max(axis=0), theirs.mean(axis=0)
    return [*map(_text, scores), f"{seconds[0] / seconds[1]:.2f} ({seconds[0]:.2f} s)"]


def _pyttb(array: NDArray[Any], mask: NDArray[np.bool_], rank: int, seed: int) -> Any:
    import pyttb
    from pyttb.gcp.handles import Objectives
    from pyttb.gcp.optimizers import LBFGSB

    logging.disable(logging.WARNING)  # It reports each copy of a factor.
    np.random.seed(seed)  # noqa: NPY002 (pyttb draws from NumPy's global generator.)
    data, weights = pyttb.tensor(array * mask), pyttb.tensor(mask.astype(float))
    with threadpool_limits(1):  # At these sizes it is several times slower with more.
        model, *_ = pyttb.gcp_opt(data, rank, Objectives.GAUSSIAN, LBFGSB(maxiter=500), mask=weights, printitn=0)
    return model.full().data


def _text(figures: Any) -> str:
    return f"{figures[0]:.4f}, {figures[1]:.2f}"
