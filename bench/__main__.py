"""One command for every figure in the docs."""

import argparse
from collections.abc import Sequence

from bench import (
    auto,
    constraints,
    dense,
    events,
    flows,
    kernels,
    launches,
    least_squares,
    limits,
    missing,
    mpi,
    newton,
    optima,
    papers,
    patterns,
    race,
    ranks,
    report,
    sampling,
    scale,
    scaling,
    scan,
    score,
    speed,
    startup,
)
from gpucp import InputError

_ON_TENSORS = (
    speed, race, kernels, limits, scaling, startup, scale, mpi, auto, patterns, optima, newton, least_squares,
    sampling,
)  # fmt: skip
_ON_THEIR_OWN_DATA = papers, dense, launches, ranks, events, report, flows, scan, score, missing, constraints


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    commands = parser.add_subparsers(required=True)
    for module in *_ON_TENSORS, *_ON_THEIR_OWN_DATA:
        name = module.__name__.removeprefix("bench.").replace("_", "-")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        if module in _ON_TENSORS:
            command.add_argument(
                "tensors", nargs="+", help="tensor files, or 'uniform' or 'hypersparse[:NONZEROS]' to generate one"
            )
        command.add_argument("--threads", type=int, default=2)
        if module not in (launches, limits, startup, events, report, flows, scan, score):
            command.add_argument("--device", default="cpu", help="where gpucp runs: cpu, cuda or cuda:N")
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    arguments = parser.parse_args(argv)
    try:
        arguments.run(arguments)
    except InputError as error:
        parser.exit(2, f"bench: {error}\n")


if __name__ == "__main__":
    main()
