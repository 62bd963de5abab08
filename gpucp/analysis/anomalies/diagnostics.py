"""What the reader of scores should know, in facts and in sentences."""

from typing import Any

import numpy as np

from gpucp.analysis.alignment import UNSEEN
from gpucp.analysis.anomalies.scores import Scores
from gpucp.analysis.printing import short
from gpucp.base.labels import label_text
from gpucp.io.events.summary import event_summary
from gpucp.io.messages import counted
from gpucp.tensor import SparseTensor

_MOST_LISTED, _MOST_CITED = 1000, 3
_OTHER_VOLUME = 2  # Times as many events as expected, or as few.
_FEW_EVENTS = 100  # With fewer, chance alone can change the volume that much.


def score_facts(scores: Scores) -> dict[str, Any]:
    folded = None if scores.folded is None else scores.modes[scores.folded]
    unseen = (_unseen_labels(scores, mode) for mode in range(len(scores.modes)) if scores.unseen(mode).any())
    return {
        "nnz": scores.tensor.nnz,
        "cells": scores.tests,
        "observed": float(scores.tensor.values.sum()),
        "expected": float(scores.expected_totals(0).sum()),
        "level": scores.level,
        "threshold": scores.threshold(scores.tests),
        "flagged": int(scores.flagged.sum()),
        "impossible": int((scores.expected == 0).sum()),
        "floor": scores.floor,
        "filtered": _filtered(scores.tensor),
        "folded_in": folded and {"mode": folded.name, "bins": int((folded.rows == UNSEEN).sum())},
        "unseen": [mode for mode in unseen if mode["count"]],
    }


def unseen_sentences(facts: dict[str, Any]) -> list[str]:
    sentences = []
    for mode in facts["unseen"]:
        cited = [f"{short(label)} ({events:,.0f})" for label, events in mode["labels"][:_MOST_CITED]]
        sentences.append(
            f"'{short(mode['mode'])}' has {counted(mode['count'], 'label')} that the model has never seen, with "
            f"{counted(mode['events'], 'event')}: {', '.join(cited)}{', ...' if mode['count'] > _MOST_CITED else '.'}"
        )
    return sentences


def caveats(facts: dict[str, Any]) -> list[str]:
    """Why the ranking may mislead."""
    found = []
    fewer, more = sorted([facts["observed"], facts["expected"]])
    if more > max(_OTHER_VOLUME * fewer, _FEW_EVENTS):
        found.append(
            f"The data has {counted(facts['observed'], 'event')}, but the model expects {facts['expected']:,.0f}. If "
            "it covers another span of time, name the time mode with fold_in= (--fold-in)."
        )
    if facts["impossible"] and not facts["floor"]:
        found.append(
            f"The model expects nothing at all in {counted(facts['impossible'], 'cell')} with events, where log_p is "
            "-inf. With floor=True (--floor) they are ranked among the others."
        )
    return found


def _filtered(tensor: SparseTensor) -> dict[str, Any] | None:
    """A filter that chose the model's period goes on to hide the next one, so the reader hears of it."""
    if tensor._recipe is None or not (rows := (summary := event_summary(tensor))["left_out"]["where"]):
        return None
    return {"where": summary["where"], "rows": rows}


def _unseen_labels(scores: Scores, mode: int) -> dict[str, Any]:
    events, labels = scores.observed_totals(mode), scores.modes[mode].labels
    rows = np.flatnonzero(scores.unseen(mode) & (events > 0))
    busiest = rows[np.argsort(-events[rows], kind="stable")[:_MOST_LISTED]].tolist()
    return {
        "mode": scores.modes[mode].name,
        "count": len(rows),
        "events": float(events[rows].sum()),
        "labels": [[label_text(labels[row]), float(events[row])] for row in busiest],
    }
