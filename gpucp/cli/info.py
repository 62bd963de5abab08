"""`gpucp info`."""

import argparse
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpucp import CPModel, InputError, SparseTensor, event_summary
from gpucp.base import printable, shape_text
from gpucp.base.labels import label_text
from gpucp.cli.estimate import memory_facts, memory_text
from gpucp.cli.options import add_reading_options, reading_options
from gpucp.cli.output import cell_facts, json_text
from gpucp.fitting.checkpoint.file import checkpoint_facts
from gpucp.io.archive import archive_kind
from gpucp.io.files import read_tensor_or_model
from gpucp.io.paths import as_path
from gpucp.tensor.statistics import empty_slices, holds_counts

SUMMARY = "Describe a tensor, a model or a checkpoint, and estimate a fit's memory."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="TENSOR_OR_MODEL")
    parser.add_argument("--top", type=int, default=5, metavar="N", help="labels to show per mode of a component")
    add = parser.add_argument_group("the memory that fitting the tensor would take").add_argument
    add("--rank", type=int, metavar="R", help="estimate it for this rank")
    add("--method", help="for this method (default: auto, mu, als, dgn and popt)")
    add("--loss", help="as for 'gpucp fit'")
    add("--dtype", help="float64 or float32 (default: float64)")
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.rank is None and (arguments.method or arguments.loss or arguments.dtype):
        raise InputError("--method, --loss and --dtype are for the estimate of a fit's memory, which needs --rank.")
    if archive_kind(path := as_path(arguments.file)) == "checkpoint":
        facts = {"kind": "checkpoint", **checkpoint_facts(path)}
        text = _checkpoint_text(facts)
    else:
        facts, text = _described(arguments)
    if arguments.rank is not None and facts["kind"] != "tensor":
        raise InputError(f"{path}: --rank is for a tensor, but this file holds a {facts['kind']}.")
    print(json_text(facts) if arguments.json else text)
    return 0


def _described(arguments: argparse.Namespace) -> tuple[dict[str, Any], str]:
    content = read_tensor_or_model(arguments.file, **reading_options(arguments))
    if isinstance(content, CPModel):
        facts = _model_facts(content)
        text = f"{_model_text(facts)}\n\n{content.describe(top=arguments.top)}"
    else:
        facts = _tensor_facts(content)
        text = _tensor_text(facts, content.labels)
    if content._recipe is not None:
        facts["events"] = event_summary(content)
        text += "" if isinstance(content, CPModel) else f"\n\n{facts['events']}"
    if arguments.rank is not None and isinstance(content, SparseTensor):
        options = arguments.rank, arguments.method, arguments.loss, arguments.dtype or "float64"
        facts["memory"] = memory_facts(content, *options)
        text += f"\n\n{memory_text(facts['memory'])}"
    return facts, text


def _checkpoint_text(facts: dict[str, Any]) -> str:
    lines = [
        f"Checkpoint at iteration {facts['iteration']} of start {facts['start']}, after {facts['seconds']:.4g} s",
        f"  {'objective':<19}  {facts['objective']:.10g}",
        *(f"  {name:<19}  {value}" for name, value in facts["fit"].items() if value is not None),
    ]
    return "\n".join(map(printable, lines))


def _tensor_facts(tensor: SparseTensor) -> dict[str, Any]:
    values = tensor.values if tensor.nnz else [0.0]
    return {
        "kind": "tensor",
        "shape": tensor.shape,
        "mode_names": tensor.mode_names,
        **cell_facts(tensor),
        "density": tensor.nnz / math.prod(tensor.shape),
        "counts": holds_counts(tensor),
        "sum": float(tensor.values.sum()),
        "min": float(np.min(values)),
        "max": float(np.max(values)),
        "empty_slices": [empty_slices(tensor, mode) for mode in range(tensor.ndim)],
    }


def _tensor_text(facts: dict[str, Any], labels: Sequence[Sequence[Any]]) -> str:
    cells = f"  nonzeros  {facts['nnz']:,} (density {facts['density']:.3g})"
    if facts["unlisted"] == "missing":
        cells = f"  observed  {facts['nnz']:,} cells ({100 * facts['density']:.3g}%)\n  missing   {facts['missing']:,}"
    lines = [
        f"Tensor of shape {shape_text(facts['shape'])}",
        cells,
        f"  values    {'counts' if facts['counts'] else 'real numbers'} from {facts['min']:,.10g} to "
        f"{facts['max']:,.10g}, sum {facts['sum']:,.15g}",
    ]
    width = max(8, *(len(printable(name)) for name in facts["mode_names"]))
    for name, own, empty in zip(facts["mode_names"], labels, facts["empty_slices"], strict=True):
        span = f"length {len(own):,}, labels {printable(label_text(own[0]))} to {printable(label_text(own[-1]))}"
        lines.append(f"  {printable(name):<{width}}  {span}{f', {empty:,} empty' if empty else ''}")
    return "\n".join(lines)


def _model_facts(model: CPModel) -> dict[str, Any]:
    return {
        "kind": "model",
        "shape": model.shape,
        "mode_names": model.mode_names,
        "rank": model.rank,
        "loss": model.loss,
        "method": model.method,
        "objective": model._record.final_objective,
        "estimated": model._record.estimated,
        "iterations": model.history[-1].iteration if model.history else None,
        "weights": model.weights.tolist(),
    }


def _model_text(facts: dict[str, Any]) -> str:
    lines = [f"Rank-{facts['rank']} model of a {shape_text(facts['shape'])} tensor"]
    for name in ("method", "loss", "objective", "iterations"):
        if (value := facts[name]) is not None:
            text = printable(f"{value:.10g}" if isinstance(value, float) else value)
            estimate = ", estimated from a sample" if name == "objective" and facts["estimated"] else ""
            lines.append(f"  {name:<10}  {text}{estimate}")
    return "\n".join(lines)
