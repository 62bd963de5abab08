"""`gpucp compare`."""

import argparse
from typing import Any

from gpucp import compare, load_model
from gpucp.analysis.comparison.comparing import MIN_SCORE, THRESHOLD, TOP
from gpucp.analysis.comparison.components import Summary
from gpucp.analysis.comparison.result import Comparison
from gpucp.base import printable
from gpucp.base.labels import label_text
from gpucp.cli.output import json_text

SUMMARY = "Pair the components of two models, and list what only one of them found."
_THRESHOLD = "up to this cosine with the whole other model, only one model found a component"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("a", metavar="MODEL_A")
    add("b", metavar="MODEL_B")
    add("--min-score", type=float, default=MIN_SCORE, help=f"the least cosine of a pair (default: {MIN_SCORE})")
    add("--threshold", type=float, default=THRESHOLD, help=f"{_THRESHOLD} (default: {THRESHOLD})")
    add("--top", type=int, default=TOP, metavar="N", help=f"labels to show per mode of a component (default: {TOP})")


def run(arguments: argparse.Namespace) -> int:
    options = {name: getattr(arguments, name) for name in ("min_score", "threshold", "top")}
    found = compare(load_model(arguments.a), load_model(arguments.b), **options)
    heading = f"A: {printable(arguments.a)}\nB: {printable(arguments.b)}"
    print(json_text(_facts(found)) if arguments.json else f"{heading}\n{found}")
    return 0


def _facts(found: Comparison) -> dict[str, Any]:
    plain = ("only_a", "only_b", "unmatched_a", "unmatched_b", "cosines_a", "cosines_b", "notes")
    return {
        "score": found.score,
        "matches": [match._asdict() for match in found.matches],
        **{name: getattr(found, name) for name in plain},
        "components_a": [_component(found._summaries[0], r) for r in found.unmatched_a],
        "components_b": [_component(found._summaries[1], r) for r in found.unmatched_b],
    }


def _component(summary: Summary, component: int) -> dict[str, Any]:
    modes = [
        {"name": name, "labels": [label_text(label) for label, _ in top], "entries": [entry for _, entry in top]}
        for name, top in zip(summary.mode_names, summary.top[component], strict=True)
    ]
    return {"component": component, "weight": summary.weights[component], "modes": modes}
