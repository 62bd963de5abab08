"""`anomalies`."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpucp.analysis import inputs
from gpucp.analysis.alignment import UNSEEN, AlignedMode, align_modes, mode_names, mode_number
from gpucp.analysis.anomalies.diagnostics import caveats, score_facts, unseen_sentences
from gpucp.analysis.anomalies.scores import Scores
from gpucp.analysis.anomalies.tails import log_tail
from gpucp.analysis.fold_in import folded_in, normalised_counts, reindexed
from gpucp.base import InputError, printable, real_number, whole_number
from gpucp.io.events.summary import cautions, event_summary
from gpucp.io.messages import counted
from gpucp.model import CPModel
from gpucp.model.matching import as_model
from gpucp.tensor import SparseTensor
from gpucp.tensor.statistics import holds_counts

if TYPE_CHECKING:
    import polars as pl

LEVEL = 0.01


def anomalies(
    X: Any,
    model: CPModel,
    *,
    top: int | None = 100,
    by: str | int | None = None,
    level: float = LEVEL,
    fold_in: str | int | None = None,
    floor: bool | None = None,
    **table_options: Any,
) -> "pl.DataFrame":
    """The cells of `X` that hold more events than a Poisson model expects, the most surprising first.

    `X` is a tensor, a table of events that is read by the model's recipe, or the path of either. Modes are aligned by
    label. The frame has a column per mode, `observed`, `expected`, `log_p` (the natural logarithm of the probability
    of at least that count), `flagged`, and `unseen` (the modes in which the model has never seen the cell's label).

    Args:
        top: How many rows to return. None returns all.
        by: A mode. The frame then has a row for each of its labels, with their totals.
        level: The most that the probability may be that data drawn from the model has any cell flagged.
        fold_in: A mode whose whole factor is fitted to `X` first. Dates that are new to the model are fitted anyway.
        floor: Whether to raise every share in the factors to that of one event, so that nothing is impossible. None
            does so for new data: where the labels, or the counts of the table's rows, aren't the model's.
        table_options: `where`, and the options of `from_events` that say how a table is written.

    >>> model = CPModel([40], [[[0.5], [0.5]], [[0.9], [0.1]]], labels=[["ann", "bob"], [80, 23]])
    >>> anomalies([[17, 2], [19, 30]], model, top=1).drop("log_p").rows()
    [('bob', 23, 30.0, 2.0, True, None)]
    """
    found, facts = anomalies_with_facts(X, model, top, by, level, fold_in, floor, table_options)
    for sentence in unseen_sentences(facts) + facts["cautions"]:
        warnings.warn(printable(sentence), stacklevel=2)
    return found


def anomalies_with_facts(
    data: Any,
    model: CPModel,
    top: int | None,
    by: str | int | None,
    level: float,
    fold_in: str | int | None,
    floor: bool | None,
    table_options: Mapping[str, Any],
) -> tuple["pl.DataFrame", dict[str, Any]]:
    from gpucp.analysis.anomalies.ranking import ranked_cells, ranked_labels  # Polars is slow to import.

    top = None if top is None else whole_number("top", top, 1)
    if real_number("level", level, positive=True) >= 1:
        raise InputError(f"level must be a probability below 1, such as 0.01, not {level!r}.")
    if not isinstance(floor, bool | None):
        raise InputError(f"floor must be True, False or None, not {floor!r}.")
    normalised = normalised_counts(model := as_model("model", model))
    tensor, dropped = _counts(data, model, table_options)
    names = mode_names(model, tensor)
    grouped = None if by is None else mode_number("by", by, names)
    refitted = None if fold_in is None else mode_number("fold_in", fold_in, names)
    scores = _scores(tensor, model, normalised, refitted, floor, float(level))
    facts = score_facts(scores)
    found = ranked_cells(scores, top) if grouped is None else ranked_labels(scores, grouped, top)
    return found, facts | {"cautions": dropped + caveats(facts)}


def _counts(data: Any, model: CPModel, options: Mapping[str, Any]) -> tuple[SparseTensor, list[str]]:
    """With a sentence for each way in which rows of a table were lost."""
    from gpucp.io.events.assembly import assemble  # Polars is slow to import.

    if inputs.holds_events(data, model):
        # On axes of its own, since the model's would leave out the labels that are new.
        tensor = assemble(data, *inputs.recipe_and_dialect(model, options), None)
        dropped = cautions(event_summary(tensor))
    else:
        tensor = inputs.given_tensor(data, options)
        lost = tensor._recipe and event_summary(tensor)["left_out"]["unseen"]
        dropped = (
            [f"like= left {counted(lost, 'row')} out of this tensor. Score the table to include them."] if lost else []
        )
    if not holds_counts(tensor):
        at = np.argmax((tensor.values < 0) | (tensor.values % 1 != 0))
        raise InputError(
            f"Poisson tail probabilities need counts, but the value at {tuple(tensor.indices[at].tolist())} is "
            f"{tensor.values[at]:g}."
        )
    return tensor, dropped


def _scores(
    tensor: SparseTensor, model: CPModel, normalised: CPModel, refitted: int | None, floor: bool | None, level: float
) -> Scores:
    modes = align_modes(model, tensor, refitted)
    later = (n for n, mode in enumerate(modes) if mode.dated and (mode.rows == UNSEEN).any())
    folded = next(later, None) if refitted is None else refitted
    floor = _is_new(tensor, model, modes) if floor is None else floor
    aligned = reindexed(normalised, modes, floor=floor)
    if folded is not None:
        aligned = folded_in(aligned, tensor, folded, modes[folded].rows == UNSEEN)
    expected = aligned.predict(tensor.indices)
    return Scores(tensor, modes, aligned, folded, floor, level, expected, log_tail(tensor.values, expected))


def _is_new(tensor: SparseTensor, model: CPModel, modes: Sequence[AlignedMode]) -> bool:
    if any(mode.moved for mode in modes):
        return True
    if tensor._recipe is None or model._recipe is None:
        return False
    mine, theirs = event_summary(model), event_summary(tensor)
    return any(mine[count] != theirs[count] for count in ("rows_read", "rows_used"))
