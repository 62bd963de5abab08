"""`anomalies`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gpucp.analysis import inputs
from gpucp.analysis.alignment import UNSEEN, AlignedMode, align_modes, mode_names, mode_number
from gpucp.analysis.anomalies.diagnostics import (
    gaussian_caveats,
    gaussian_facts,
    poisson_caveats,
    poisson_facts,
    unseen_sentences,
)
from gpucp.analysis.anomalies.gaussian import GaussianScores
from gpucp.analysis.anomalies.scores import PoissonScores
from gpucp.analysis.anomalies.tails import log_tail
from gpucp.analysis.cells import axes_of, entries, with_values
from gpucp.analysis.fold_in import NO_LOSS, folded_in, least_squares_aligned, normalised_counts, reindexed
from gpucp.base import InputError, printable, real_number, whole_number
from gpucp.fitting.inputs import checked_data
from gpucp.io.events.summary import cautions, event_summary
from gpucp.io.messages import counted
from gpucp.losses import Gaussian, Huber, Poisson
from gpucp.model import CPModel
from gpucp.model.matching import as_model
from gpucp.tensor import SparseTensor, TensorData
from gpucp.tensor.observed import nonzeros_of
from gpucp.tensor.statistics import holds_counts

if TYPE_CHECKING:
    import polars as pl

LEVEL = 0.01


def anomalies(
    X: Any,
    model: CPModel,
    *,
    mask: Any = None,
    top: int | None = 100,
    by: str | int | None = None,
    level: float = LEVEL,
    fold_in: str | int | None = None,
    floor: bool | None = None,
    **table_options: Any,
) -> "pl.DataFrame":
    """The cells of `X` that the model explains least, the most surprising first.

    `X` is a tensor, a table of events that is read by the model's recipe, or the path of either. Modes are aligned by
    label. The frame has a column per mode, `observed`, `expected`, `log_p`, `flagged`, and `unseen` (the modes in
    which the model has never seen the cell's label).

    Under a Poisson model, `log_p` is the natural logarithm of the probability of at least that count. Under a Gaussian
    or Huber model, the column `z` is the residual over a robust estimate of the noise's standard deviation, and `log_p`
    is that of a normal value at least so far from zero, on either side. Missing cells aren't scored.

    Args:
        mask: True where a cell of the tensor is observed, as for `decompose`.
        top: How many rows to return. None returns all.
        by: A mode. The frame then has a row for each of its labels, with their totals or, for real values, their
            residuals and leverages.
        level: The most that the probability may be that data drawn from the model has any cell flagged.
        fold_in: A mode whose whole factor is fitted to `X` first. Dates that are new to the model are fitted anyway.
        floor: For counts, whether to raise every share in the factors to that of one event, so that nothing is
            impossible. None does so for new data: where the labels, or the counts of the table's rows, aren't the
            model's.
        table_options: `where`, and the options of `from_events` that say how a table is written.

    >>> model = CPModel([40], [[[0.5], [0.5]], [[0.9], [0.1]]], labels=[["ann", "bob"], [80, 23]])
    >>> anomalies([[17, 2], [19, 30]], model, top=1).drop("log_p").rows()
    [('bob', 23, 30.0, 2.0, True, None)]
    """
    found, facts = anomalies_with_facts(X, model, top, by, level, fold_in, floor, table_options, mask)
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
    mask: Any = None,
) -> tuple["pl.DataFrame", dict[str, Any]]:
    from gpucp.analysis.anomalies import ranking  # Polars is slow to import.

    top = None if top is None else whole_number("top", top, 1)
    if real_number("level", level, positive=True) >= 1:
        raise InputError(f"level must be a probability below 1, such as 0.01, not {level!r}.")
    if not isinstance(floor, bool | None):
        raise InputError(f"floor must be True, False or None, not {floor!r}.")
    normalised = None if _models_real_values(model := as_model("model", model)) else normalised_counts(model)
    if floor and normalised is None:
        raise InputError(f"floor is for models of counts, but this one has the loss {model.loss!r}. Leave it unset.")
    data, dropped = _read(data, model, mask, table_options)
    axes = axes_of(data)
    names = mode_names(model, axes)
    grouped = None if by is None else mode_number("by", by, names)
    refitted = None if fold_in is None else mode_number("fold_in", fold_in, names)
    modes = align_modes(model, axes, refitted)
    if normalised is None or data.missing:  # Only among complete counts does a label that isn't there have zeros.
        modes = [
            replace(own, labels=own.labels[:size], rows=own.rows[:size])
            for own, size in zip(modes, data.shape, strict=True)
        ]
    later = (n for n, mode in enumerate(modes) if mode.dated and (mode.rows == UNSEEN).any())
    folded = next(later, None) if refitted is None else refitted
    if normalised is None:
        aligned = least_squares_aligned(model, data, modes, folded)
        real = GaussianScores(data, modes, aligned, folded, float(level))
        found, flagged = (
            ranking.ranked_residuals(real, top) if grouped is None else ranking.ranked_slices(real, grouped, top)
        )
        return found, gaussian_facts(real, flagged) | {"cautions": dropped + gaussian_caveats(real, model)}
    floor = _is_new(axes, model, modes) if floor is None else floor
    scores = _poisson_scores(_counts(data, model), normalised, modes, folded, floor, float(level))
    facts = poisson_facts(scores)
    found = ranking.ranked_cells(scores, top) if grouped is None else ranking.ranked_labels(scores, grouped, top)
    return found, facts | {"cautions": dropped + poisson_caveats(facts)}


def _models_real_values(model: CPModel) -> bool:
    """If not, it models counts. So does a model without a loss."""
    loss = Poisson() if model.loss is None else model._known_loss().simplest()
    if not isinstance(loss, Poisson | Gaussian | Huber):
        raise InputError(
            f"Scores are Poisson or normal tail probabilities, but this model has the loss {model.loss!r}. Fit one "
            "with loss='poisson' for counts, or 'gaussian' or 'huber' for real values (--loss)."
        )
    return not isinstance(loss, Poisson)


def _read(source: Any, model: CPModel, mask: Any, options: Mapping[str, Any]) -> tuple[TensorData, list[str]]:
    """With a sentence for each way in which rows of a table were lost."""
    from gpucp.io.events.assembly import assemble  # Polars is slow to import.

    if inputs.holds_events(source, model):
        if mask is not None:
            raise InputError(
                "mask is for tensors, but this is a table of events. Choose its rows with where= (--where)."
            )
        # On axes of its own, since the model's would leave out the labels that are new.
        tensor = assemble(source, *inputs.recipe_and_dialect(model, options), None)
        return checked_data(tensor), cautions(event_summary(tensor))
    data = inputs.given_data(source, mask, options)
    if lost := data.recipe and event_summary(axes_of(data))["left_out"]["unseen"]:
        return data, [f"like= left {counted(lost, 'row')} out of this tensor. Score the table to include them."]
    return data, []


def _counts(data: TensorData, model: CPModel) -> TensorData:
    """An array becomes a list of its nonzeros."""
    if not holds_counts(tensor := entries(data)):
        at = np.argmax((tensor.values < 0) | (tensor.values % 1 != 0))
        raise InputError(
            f"Poisson tail probabilities need counts, but the value at {tuple(tensor.indices[at].tolist())} is "
            f"{tensor.values[at]:g}.{NO_LOSS * (model.loss is None)}"
        )
    return with_values(data, tensor.indices, tensor.values, data.shape) if data.is_dense else data


def _poisson_scores(
    data: TensorData,
    normalised: CPModel,
    modes: Sequence[AlignedMode],
    folded: int | None,
    floor: bool,
    level: float,
) -> PoissonScores:
    aligned, tensor = reindexed(normalised, modes, floor=floor), nonzeros_of(entries(data))
    if folded is not None:
        aligned = folded_in(aligned, data, folded, modes[folded].rows == UNSEEN)
    expected = aligned.predict(tensor.indices)
    return PoissonScores(
        data, modes, aligned, folded, level, tensor, floor, expected, log_tail(tensor.values, expected)
    )


def _is_new(tensor: SparseTensor, model: CPModel, modes: Sequence[AlignedMode]) -> bool:
    if any(mode.moved for mode in modes):
        return True
    if tensor._recipe is None or model._recipe is None:
        return False
    mine, theirs = event_summary(model), event_summary(tensor)
    return any(mine[count] != theirs[count] for count in ("rows_read", "rows_used"))
