"""`admm` against TensorLy's constrained_parafac with its defaults: the time to reach its objective, set-up included."""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

import gpucp
from bench import tensors
from bench.table import print_header, print_row
from gpucp.model.scaling import normalise

_SLACK = 1e-6  # Of the objective. Both stop at about a tenth of that.

# For each problem, its constraints and TensorLy's keywords. TensorLy allows one constraint for each mode.
_PROBLEMS: dict[str, tuple[Any, dict[str, Any]]] = {
    "nonnegative": ("nonnegative", {"non_negative": True}),
    "simplex": ({0: "simplex"}, {"simplex": {0: 1.0}}),
    "unimodal": (
        {0: "nonnegative", 1: "unimodal", 2: "nonnegative"},
        {"unimodality": {1: True}, "non_negative": {0: True, 2: True}},
    ),
    "smooth": (
        {0: "nonnegative", 1: "smooth:1", 2: "nonnegative"},
        {"smoothness": {1: 1.0}, "non_negative": {0: True, 2: True}},
    ),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "arrays", nargs="+", help="dense arrays of three modes: .npy, .npz with the array X, or 'planted[:LENGTH]'"
    )
    parser.add_argument("--ranks", type=int, nargs="+", default=[3])
    parser.add_argument("--problems", nargs="+", choices=_PROBLEMS, default=list(_PROBLEMS))
    parser.add_argument("--starts", type=int, default=5)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine; use it with --threads 1")


def run(arguments: argparse.Namespace) -> None:
    times = "TensorLy, s", "To reach it, s", "Share", "To converge, s"
    print_header("Array", "Rank", "Problem", "Our objective / its", "Starts that reach it", *times)
    with threadpool_limits(arguments.threads):
        for name in arguments.arrays:
            for rank in arguments.ranks:
                array = _load(name, rank)
                for problem in arguments.problems:
                    print_row(tensors.short_name(name), rank, problem, *_compared(array, rank, problem, arguments))


def _load(name: str, rank: int) -> NDArray[np.float64]:
    if not name.startswith("planted"):
        stored = np.load(name)
        return np.asarray(stored["X"] if name.endswith(".npz") else stored, np.float64)
    generator, length = np.random.default_rng(0), int(name.partition(":")[2] or 100)
    peaks = np.exp(-((10 * (np.linspace(0, 1, length)[:, None] - generator.random(rank))) ** 2))
    clean = np.einsum("ir,jr,kr->ijk", generator.random((length, rank)), peaks, generator.random((length, rank)))
    return np.asarray(clean + 0.1 * clean.std() * generator.normal(size=clean.shape))


def _compared(array: NDArray[np.float64], rank: int, problem: str, arguments: argparse.Namespace) -> list[str]:
    """Medians over our starts. One that never reaches the objective counts as taking for ever."""
    from tensorly.decomposition import constrained_parafac

    (constraints, keywords), timed = _PROBLEMS[problem], partial(_timed, arguments.cpu_time)
    options = {"method": "admm", "constraints": constraints, "threads": arguments.threads, "device": arguments.device}
    fit, merit = partial(gpucp.decompose, array, rank, **options), partial(_objective, array, problem == "smooth")
    fit(max_iter=2)  # Loads the kernels.
    their_seconds, theirs = timed(partial(constrained_parafac, array, rank, random_state=0, **keywords))
    goal, reaching, converging, ratios = merit(gpucp.CPModel(*theirs)), [], [], []
    for seed in range(arguments.starts):
        seconds, whole = timed(partial(fit, seed=seed))
        converging.append(seconds)
        ratios.append(merit(whole.model) / goal)
        until = fit(seed=seed, callback=lambda seen: merit(seen.model) <= goal * (1 + _SLACK))
        reached = until.stop_reason == "callback"
        reaching.append(timed(partial(fit, seed=seed, max_iter=until.iterations))[0] if reached else np.inf)
    ours = statistics.median(reaching)
    quality = f"{statistics.median(ratios):.6f}", f"{np.isfinite(reaching).sum()} of {len(reaching)}"
    return [*quality, *(f"{own:.3f}" for own in (their_seconds, ours, ours / their_seconds, np.median(converging)))]


def _timed(cpu_time: bool, work: Callable[[], Any]) -> tuple[float, Any]:
    clock = time.process_time if cpu_time else time.perf_counter
    began, outcome = clock(), work()
    return clock() - began, outcome


def _objective(array: NDArray[np.float64], smooth: bool, model: gpucp.CPModel) -> float:
    """TensorLy reports no penalty, so both models are charged ours."""
    weights, factors = normalise(model.weights, model.factors, counts=False)
    roughness = float(np.square(np.diff(factors[1] * weights, axis=0)).sum())
    return gpucp.objective(array, model, "gaussian") + smooth * roughness / 2
