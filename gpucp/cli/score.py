"""`gpucp score`."""

import argparse
from typing import Any

from gpucp.analysis.anomalies.diagnostics import unseen_sentences
from gpucp.analysis.anomalies.scoring import LEVEL, anomalies_with_facts
from gpucp.analysis.printing import short
from gpucp.cli import findings
from gpucp.cli.options import typed_text
from gpucp.io.messages import counted

SUMMARY = "Rank the cells that hold more events than a Poisson model expects."
_FOLD_IN = "fit this mode's whole factor to the data first (default: only new dates)"
_FLOOR = "raise each share in the factors to that of one event (default: for new data)"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    findings.add_inputs(parser)
    add = parser.add_argument
    add("--by", type=typed_text, metavar="MODE", help="give totals for each label of this mode, instead of cells")
    add("--level", type=float, default=LEVEL, help=f"the chance that a true model has any flag (default: {LEVEL})")
    add("--fold-in", type=typed_text, metavar="MODE", help=_FOLD_IN)
    add("--floor", action=argparse.BooleanOptionalAction, help=_FLOOR)
    findings.add_options(parser)


def run(arguments: argparse.Namespace) -> int:
    data, model, options = findings.read_inputs(arguments)
    top = findings.TOP if arguments.top is None and arguments.output is None else arguments.top
    settings = {name: getattr(arguments, name) for name in ("by", "level", "fold_in", "floor")}
    found, facts = anomalies_with_facts(data, model, top=top, table_options=options, **settings)
    findings.write_results(found, facts, _sentences(facts), arguments)
    return 0


def _sentences(facts: dict[str, Any]) -> list[str]:
    sentences = [f"Scored {counted(facts['observed'], 'event')} in {counted(facts['nnz'], 'cell')}."]
    if filtered := facts["filtered"]:
        sentences.append(f"The filter {filtered['where']} left out {counted(filtered['rows'], 'row')}.")
    if folded := facts["folded_in"]:
        sentences.append(f"Folded in {counted(folded['bins'], 'bin')} of '{short(folded['mode'])}'.")
    if facts["floor"]:
        sentences.append("Every label has at least a small share of every component (--no-floor turns that off).")
    flags = (
        f"Flagged {counted(facts['flagged'], 'cell')} with log_p of at most {facts['threshold']:.1f}: the level "
        f"{facts['level']:g} over all {facts['cells']:,} cells, zeros too."
    )
    return [*sentences, *unseen_sentences(facts), flags]
