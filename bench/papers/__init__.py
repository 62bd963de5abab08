"""The experiments of the papers on Poisson fits, hybrids and mirror descent, as tables and plots."""

import argparse
from contextlib import redirect_stdout
from pathlib import Path

from bench.papers import dense_beta, enron, equal_time, many_starts
from bench.papers.setting import Setting
from bench.table import Copied

EXPERIMENTS = {
    "low-rank-small": many_starts.low_rank_small,
    "equal-time": equal_time.run,
    "planted": many_starts.planted,
    "dense": dense_beta.run,
    "enron": enron.run,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="holds the tensors that docs/papers.md lists")
    parser.add_argument("--out", type=Path, default=Path("papers-out"), help="the folder for tables and plots")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--methods", nargs="+", default=[], help="up to three for low-rank-small and planted")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that everything runs")


def run(arguments: argparse.Namespace) -> None:
    arguments.out.mkdir(parents=True, exist_ok=True)
    setting = Setting(
        arguments.folder, arguments.out, arguments.quick, arguments.threads, arguments.device, tuple(arguments.methods)
    )
    for name in arguments.only:
        print(f"\n## {name}")
        with (arguments.out / f"{name}.md").open("w", encoding="utf-8") as file, redirect_stdout(Copied(file)):
            EXPERIMENTS[name](setting)
