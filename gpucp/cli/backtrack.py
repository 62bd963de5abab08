"""`gpucp backtrack`."""

import argparse
from typing import Any

from gpucp.analysis.attribution.backtracking import MIN_SHARE, backtrack_with_facts
from gpucp.cli import findings
from gpucp.io.messages import counted

SUMMARY = "List the cells, or the rows of the source table, that a component explains."
_MIN_SHARE = f"the least part of the model's value that it must make up (default: {MIN_SHARE})"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    findings.add_inputs(parser)
    add = parser.add_argument
    add("--component", type=int, required=True, metavar="N", help="its number from 0, as 'gpucp info' shows it")
    add("--min-share", type=float, default=MIN_SHARE, metavar="SHARE", help=_MIN_SHARE)
    findings.add_options(parser)


def run(arguments: argparse.Namespace) -> int:
    data, model, options = findings.read_inputs(arguments)
    found, facts = backtrack_with_facts(data, model, arguments.component, arguments.min_share, options)
    findings.write_results(found, facts, _sentences(facts), arguments)
    return 0


def _sentences(facts: dict[str, Any]) -> list[str]:
    share = f"of at least {facts['min_share']:g}" if facts["min_share"] else "above 0"
    sentences = [
        f"Component {facts['component']} has a share {share} in {facts['found']:,} of "
        f"{counted(facts['searched'], facts['unit'])}."
    ]
    if (coverage := facts["coverage"]) is not None:
        hint = " A lower --min-share gives more." if coverage < 0.5 else ""
        sentences.append(f"They make up {coverage:.1%} of what it explains.{hint}")
    return sentences
