"""One run of `auto` beside the best of ten converged runs of `mu`, or of `als`."""

import argparse
import json
import statistics
from pathlib import Path
from typing import Any

import gpucp
from bench import tensors
from bench.table import print_header, print_row

_PLAIN = {"poisson": "mu", "gaussian": "als"}
_BASELINE_SEED = 1000  # None of the starts of `auto`.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ranks", type=int, nargs="+", default=[8, 16, 48])
    parser.add_argument("--losses", nargs="+", choices=_PLAIN, default=list(_PLAIN))
    parser.add_argument("--runs", type=int, default=5, help="of auto")
    parser.add_argument("--starts", type=int, default=10, help="of the plain method")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the plain method's results, for one machine")


def run(arguments: argparse.Namespace) -> None:
    print_header(
        "Tensor", "Loss", "Rank", "Best plain", "All plain, s", "auto, s", "Share", "Median", "Highest", "Wins"
    )
    for name in arguments.tensors:
        tensor, short = tensors.load(name), tensors.short_name(name)
        for loss, rank in ((loss, rank) for loss in arguments.losses for rank in arguments.ranks):
            options = {"loss": loss, "threads": arguments.threads, "device": arguments.device}
            gpucp.decompose(tensor, rank, method="popt" if loss == "poisson" else "dgn", max_iter=1, **options)
            best, total = _baseline(short, tensor, rank, arguments, options)
            results = [gpucp.decompose(tensor, rank, seed=seed, **options) for seed in range(arguments.runs)]
            seconds = statistics.median(result.seconds for result in results)
            gaps = [result.objective / best - 1 for result in results]
            print_row(
                *(short, loss, rank, f"{best:,.0f}", f"{total:.1f}", f"{seconds:.1f}", f"{seconds / total:.2f}"),
                *(f"{pick(gaps):+.3%}" for pick in (statistics.median, max)),
                f"{sum(gap <= 0 for gap in gaps)} of {len(gaps)}",
            )


def _baseline(
    name: str, tensor: gpucp.SparseTensor, rank: int, arguments: argparse.Namespace, options: dict[str, Any]
) -> list[float]:
    """The best objective, and the seconds of all starts."""
    label = "-".join(map(str, [name, rank, arguments.starts, *options.values()])).replace(":", "")
    path = arguments.cache and arguments.cache / f"{label}.json"
    if path and path.exists():
        return list(json.loads(path.read_text("utf-8")))
    method = _PLAIN[options["loss"]]
    result = gpucp.decompose(tensor, rank, method=method, starts=arguments.starts, seed=_BASELINE_SEED, **options)
    figures = [result.objective, result.seconds]
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(figures), "utf-8")
    return figures
