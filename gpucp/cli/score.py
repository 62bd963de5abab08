"""`gpucp score`."""

import argparse
from typing import Any

from gpucp.analysis.anomalies.diagnostics import unseen_sentences
from gpucp.analysis.anomalies.scoring import LEVEL, anomalies_with_facts
from gpucp.analysis.printing import short
from gpucp.base import InputError
from gpucp.cli import findings
from gpucp.cli.options import add_mask_options, typed_text
from gpucp.cli.saving import check_output
from gpucp.io.files import read_mask
from gpucp.io.messages import counted

SUMMARY = "Rank the cells that a model of counts or of real values explains least."
_FOLD_IN = "fit this mode's whole factor to the data first (default: only new dates)"
_FLOOR = "raise each share in the factors to that of one event (default: for new counts)"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    findings.add_inputs(parser)
    add = parser.add_argument
    add("--by", type=typed_text, metavar="MODE", help="rank the labels of this mode, instead of cells")
    add("--level", type=float, default=LEVEL, help=f"the chance that a true model has any flag (default: {LEVEL})")
    add("--fold-in", type=typed_text, metavar="MODE", help=_FOLD_IN)
    add("--floor", action=argparse.BooleanOptionalAction, help=_FLOOR)
    findings.add_options(parser)
    add_mask_options(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.output is not None and arguments.mask is not None:
        check_output(arguments.output, "table of findings", {arguments.mask: "the mask"})
    data, model, options = findings.read_inputs(arguments)
    top = findings.TOP if arguments.top is None and arguments.output is None else arguments.top
    settings = {name: getattr(arguments, name) for name in ("by", "level", "fold_in", "floor")}
    found, facts = anomalies_with_facts(
        data, model, top=top, table_options=options, mask=_mask(arguments, data), **settings
    )
    findings.write_results(found, facts, _sentences(facts), arguments)
    return 0


def _mask(arguments: argparse.Namespace, data: Any) -> Any:
    if arguments.mask is None and arguments.mask_variable is not None:
        raise InputError("--mask-variable needs --mask.")
    if arguments.mask is None or isinstance(data, list):  # Scoring refuses a mask for tables.
        return arguments.mask
    return read_mask(arguments.mask, data.shape, index_base=arguments.index_base, variable=arguments.mask_variable)


def _sentences(facts: dict[str, Any]) -> list[str]:
    if facts["loss"] == "poisson":
        sentences = [f"Scored {counted(facts['observed'], 'event')} in {counted(facts['nnz'], 'cell')}."]
        mark = f"log_p of at most {facts['threshold']:.1f}"
    else:
        noise = f"a robust estimate of the noise's standard deviation, {facts['scale']:.4g}"
        sentences = [f"Scored {counted(facts['scored'], 'cell')}. z is the residual over {noise}."]
        mark = f"|z| of at least {facts['critical_z']:.2f}"
    if facts["missing"]:
        sentences.append(f"Left out {counted(facts['missing'], 'missing cell')}.")
    if filtered := facts["filtered"]:
        sentences.append(f"The filter {filtered['where']} left out {counted(filtered['rows'], 'row')}.")
    if folded := facts["folded_in"]:
        sentences.append(f"Folded in {counted(folded['bins'], 'bin')} of '{short(folded['mode'])}'.")
    if facts.get("floor"):
        sentences.append("Every label has at least a small share of every component (--no-floor turns that off).")
    flags = (
        f"Flagged {counted(facts['flagged'], 'cell')} with {mark}: the level {facts['level']:g} over all "
        f"{facts['cells']:,} {'observed ' * bool(facts['missing'])}cells, zeros too."
    )
    return [*sentences, *unseen_sentences(facts), flags]
