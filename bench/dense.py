"""Dense arrays beside TensorLy and pyttb: the speed and memory of als, and the default on the amino acids."""

import argparse
import bisect
import math
import random
import statistics
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

import gpucp
from bench.table import print_header, print_row
from gpucp.base import InputError

_AMINO_FIT = 0.9749
_MOST_ITERATIONS = 1000
_BLAS_SPINS = 0.2  # Seconds for which its idle threads may keep the cores after a call.

Array = NDArray[np.float64]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shapes = ["200x200x200", "170x230x190", "60x60x60x60"]
    parser.add_argument("--shapes", nargs="*", default=shapes, help="630x630x630 takes 2 GB, and the peers 6 more")
    parser.add_argument("--ranks", type=int, nargs="+", default=[10, 32])
    parser.add_argument("--iterations", type=int, default=30)
    parser.add_argument("--rounds", type=int, default=3, help="the median of so many runs is shown")
    parser.add_argument("--amino", metavar="FILE", help="an .npz whose array X holds the amino acids' spectra")
    parser.add_argument("--seeds", type=int, default=20, help="for the amino acids")


def run(arguments: argparse.Namespace) -> None:
    try:
        import pyttb  # noqa: F401
        import tensorly  # noqa: F401
    except ImportError as error:
        raise InputError(f"This needs the peers ({error}). Try 'pip install pyttb tensorly'.") from None
    with threadpool_limits(arguments.threads), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit is degenerate")
        if arguments.shapes:
            ratios = "TensorLy / gpucp", "pyttb / gpucp"
            print_header("Shape", "Rank", "gpucp, s", *ratios, "Extra memory / array", "Largest gap in fit")
        for name in arguments.shapes:
            array = _planted(tuple(map(int, name.split("x"))))
            for rank in arguments.ranks:
                print_row(name.replace("x", " × "), rank, *_als(array, rank, arguments))
        if arguments.amino:
            _amino_acids(np.load(arguments.amino)["X"], arguments)


def _planted(shape: tuple[int, ...]) -> Array:
    """Of rank 20, with a tenth as much noise."""
    generator = np.random.default_rng(0)
    array = gpucp.CPModel(np.ones(20), [generator.standard_normal((size, 20)) for size in shape]).to_array()
    for part in array:
        part += 0.1 * math.sqrt(20) * generator.standard_normal(part.shape)
    return array


def _als(array: Array, rank: int, arguments: argparse.Namespace) -> list[str]:
    """Each gets the array in the layout that it likes best, ready made. Neither peer prints or stops early."""
    import pyttb
    from tensorly.decomposition import parafac

    generator, count, tensor = np.random.default_rng(1), arguments.iterations, pyttb.tensor(array)
    start = [generator.random((size, rank)) for size in array.shape]
    options = {"method": "als", "init": start, "tol": 0, "threads": arguments.threads, "device": arguments.device}
    calls: dict[str, Callable[[], Any]] = {
        "gpucp": lambda: gpucp.decompose(array, rank, max_iter=count, progress=False, **options).model,
        "tensorly": lambda: parafac(array, rank, count, init=(np.ones(rank), list(map(np.copy, start))), tol=0),
        "pyttb": lambda: pyttb.cp_als(tensor, rank, 0, count, init=pyttb.ktensor(start), printitn=0)[0],
    }
    gpucp.decompose(array, rank, max_iter=1, **options)  # Loads the kernels, as importing has loaded the peers'.
    tracemalloc.start()
    gpucp.decompose(array, rank, max_iter=3, **options)
    extra = tracemalloc.get_traced_memory()[1] / array.nbytes
    tracemalloc.stop()
    seconds, models = _in_random_order(calls, arguments.rounds, _BLAS_SPINS)
    errors = [gpucp.objective(array, model, "gaussian") for model in models.values()]
    gap = np.ptp(np.sqrt(2 * np.array(errors))) / np.linalg.norm(array)
    ratios = (f"{seconds[peer] / seconds['gpucp']:.1f}" for peer in ("tensorly", "pyttb"))
    return [f"{seconds['gpucp']:.2f}", *ratios, f"{extra:.2f}", f"{gap:.0e}"]


def _amino_acids(array: Array, arguments: argparse.Namespace) -> None:
    """Both begin at the same model. pyttb is told beforehand how many iterations it needs to reach the fit."""
    import pyttb

    tensor, goal = pyttb.tensor(array), (1 - _AMINO_FIT) ** 2 * float((array**2).sum()) / 2
    ours = partial(gpucp.decompose, array, 3, threads=arguments.threads, device=arguments.device, progress=False)

    def peer(start: gpucp.CPModel, iterations: int, tol: float = 0) -> float:
        return float(pyttb.cp_als(tensor, 3, tol, iterations, init=start.to_pyttb(), printitn=0)[2]["fit"])

    def measured(seed: int) -> tuple[dict[str, float], dict[str, Any]]:
        start = ours(seed=seed, max_iter=0).model
        needed = 1 + bisect.bisect_left(range(1, _MOST_ITERATIONS), _AMINO_FIT, key=partial(peer, start))
        calls: dict[str, Callable[[], Any]] = {
            "pyttb, until the fit is reached": lambda: peer(start, needed),
            "gpucp, until the fit is reached": lambda: ours(seed=seed, callback=lambda i: i.objective <= goal).fit,
            "pyttb, whole call with stoptol=1e-7": lambda: peer(start, _MOST_ITERATIONS, 1e-7),
            "gpucp, whole call": lambda: ours(seed=seed).fit,
            "pyttb, whole call with its default stoptol": lambda: peer(start, _MOST_ITERATIONS, 1e-4),
        }
        return _in_random_order(calls, arguments.rounds, 0)

    ours(seed=0)
    runs = [measured(seed) for seed in range(arguments.seeds)]
    print_header("Amino acids, rank 3", "Median, ms", "Mean, ms", f"Starts that reach {_AMINO_FIT}")
    for name in runs[0][0]:
        times, reached = [1e3 * own[name] for own, _ in runs], sum(fits[name] >= _AMINO_FIT for _, fits in runs)
        print_row(name, f"{statistics.median(times):.1f}", f"{statistics.mean(times):.1f}", f"{reached} of {len(runs)}")


def _in_random_order(
    calls: dict[str, Callable[[], Any]], rounds: int, pause: float
) -> tuple[dict[str, float], dict[str, Any]]:
    """The median seconds of each call, and what it gave."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    results = {}
    for _ in range(rounds):
        for name in random.sample(list(calls), len(calls)):
            time.sleep(pause)
            began = time.perf_counter()
            results[name] = calls[name]()
            seconds[name].append(time.perf_counter() - began)
    return {name: statistics.median(own) for name, own in seconds.items()}, results
