"""`choose_rank`."""

import secrets
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpucp.analysis.cells import entries
from gpucp.analysis.consistency import core_consistency, cost
from gpucp.analysis.ranks import rules
from gpucp.analysis.ranks.result import RankChoice
from gpucp.analysis.ranks.rules import Row
from gpucp.analysis.ranks.sweep import Trial, anchors, count_fits, sweep
from gpucp.analysis.ranks.thinning import HeldOut, can_be_thinned, dispersion, thin
from gpucp.base import InputError, whole_number
from gpucp.fitting import checks
from gpucp.fitting.decompose import MAX_ITER, decompose
from gpucp.fitting.inputs import checked_data, suited, warn_of_unobserved
from gpucp.fitting.progress import Progress, watched
from gpucp.fitting.result import Result
from gpucp.fitting.settings import checked_method
from gpucp.fitting.verdicts import DEGENERATE_WARNING
from gpucp.losses import Loss, Poisson
from gpucp.model import CPModel, Record
from gpucp.solvers.base import Solver
from gpucp.tensor import TensorData

STARTS, TOL = 3, 1e-5
_LARGEST_CORE, _MOST_WORK = 2**24, 3e11  # Beyond these, core consistency could cost more than the fits.


def choose_rank(
    X: Any,
    ranks: Iterable[int],
    *,
    seed: int | None = None,
    starts: int = STARTS,
    method: str | Solver = "auto",
    loss: str | Loss | None = None,
    mask: Any = None,
    nonnegative: bool | None = None,
    constraints: Any = None,
    max_iter: int | None = MAX_ITER,
    tol: float | None = TOL,
    device: str = "auto",
    dtype: DTypeLike = "float64",
    threads: int | None = None,
    progress: bool | None = None,
) -> RankChoice:
    """Fit `X` at each of `ranks`, and recommend one of them.

    For counts under the Poisson loss, a fifth of the events is held out, and the rank that predicts them wins,
    unless the values prove not to be Poisson counts. Otherwise the fall of the objective decides, with the agreement
    of the `starts` random starts; for least squares, each rank's `core_consistency` is shown too. The other keywords
    are those of `decompose`, and missing cells are left out as they are there. `tol` is looser here, since ranks
    differ by much more than it.

    >>> blocks = np.kron(np.eye(3), np.full((4, 4), 20))
    >>> choose_rank(blocks, [2, 3, 4], seed=0).best
    3
    """
    data, tried, starts = checked_data(X, mask), _checked_ranks(ranks), whole_number("starts", starts, 2)
    seed = secrets.randbits(31) if seed is None else whole_number("seed", seed, 0)
    # Settled on the whole tensor, so that an error names the caller's values and comes before any fit.
    chosen = checked_method(data, checks.checked_solver(method), loss, nonnegative, constraints, dtype)
    checks.check_size(data, tried[-1])
    warn_of_unobserved(data)
    options = {"method": chosen["solver"], "loss": chosen["loss"] if loss is None else loss}
    options |= {"nonnegative": nonnegative, "constraints": constraints, "max_iter": max_iter}
    options |= {"tol": TOL if tol is None else tol, "device": device, "dtype": dtype, "threads": threads}
    generator, held = np.random.default_rng(seed), None
    if chosen["loss"] == Poisson() and can_be_thinned(data):
        data, rest = thin(data, generator)
        held = HeldOut(data, rest)
    stored = suited(data, chosen["solver"], chosen["loss"])
    total = count_fits(tried, starts)
    with Progress(watched() if progress is None else progress, "fits", total, 1).open() as bar:
        fit = _Fitter(stored, options, generator.integers(2**31, size=starts).tolist(), bar)
        trials = sweep(fit, tried, starts, generator)
        anchor = anchors(fit, trials)
    return _choice(data, trials, held, anchor, seed)


def _checked_ranks(ranks: object) -> list[int]:
    if isinstance(ranks, str | bytes) or not isinstance(ranks, Iterable) or getattr(ranks, "ndim", 1) == 0:
        raise InputError(f"ranks must be a sequence of ranks to try, such as [2, 4, 8, 16], not {ranks!r}.")
    distinct = sorted({whole_number("Each of ranks", rank, 1) for rank in ranks})
    if len(distinct) < 2:
        raise InputError(f"ranks must hold at least two different ranks to choose between, not {distinct}.")
    return distinct


@dataclass
class _Fitter:
    data: TensorData
    options: dict[str, Any]
    seeds: list[int]
    bar: Progress
    done: int = 0

    def __call__(self, rank: int, start: int, init: CPModel | str) -> Result:
        self.bar.note(f"rank {rank}")
        with warnings.catch_warnings():  # Ranks that are too high often degenerate, and no model is kept.
            warnings.filterwarnings("ignore", DEGENERATE_WARNING)
            warnings.filterwarnings("ignore", "Nothing is observed")  # It has been said once.
            result = decompose(self.data, rank, init=init, seed=self.seeds[start], progress=False, **self.options)
        if result.stop_reason == "interrupted":  # A curve with one unfinished fit in it would mislead.
            raise KeyboardInterrupt
        self.done += 1
        self.bar.show(Record(self.done, result.seconds, result.objective))
        return result


def _choice(
    data: TensorData, trials: Mapping[int, Trial], held: HeldOut | None, anchor: dict[int, float], seed: int
) -> RankChoice:
    rows = [Row(r, t.best.objective, None, None, t.stability, t.best.converged, t.seconds) for r, t in trials.items()]
    rows = [replace(row, core_consistency=_consistency(data, trials[row.rank].best)) for row in rows]
    objectives = dict(sorted((anchor | {row.rank: row.objective for row in rows}).items()))
    if held:
        rows = _scored(rows, trials, held)
        best, reason = rules.by_held_out(
            rows, objectives, lambda rank: dispersion(entries(data), trials[rank].best.model)
        )
    else:
        best, reason = rules.by_error_curve(rows, objectives, rules.noise_per_component(data))
    fitted = trials[best].best
    return RankChoice(
        best=best,
        recommendation=rules.advice(rows, best, reason),
        seed=seed,
        _rows=tuple(rows),
        _method=fitted.method,
        _loss=fitted.loss,
        _starts=trials[best].starts,
        _estimated=fitted.estimated,
        _events=held.events if held else None,
        _unseen=held.unseen if held else None,
        _missing=data.missing,
    )


def _consistency(data: TensorData, fitted: Result) -> float | None:
    """Any least-squares fit of a matrix has 100."""
    size, work = cost(data, fitted.model.rank)
    if fitted.loss != "gaussian" or data.ndim == 2 or size > _LARGEST_CORE or (work > _MOST_WORK and not data.is_dense):
        return None
    return core_consistency(data, fitted.model)


def _scored(rows: list[Row], trials: Mapping[int, Trial], held: HeldOut) -> list[Row]:
    """Gains are computed twice rather than kept, as each rank's are as many as the held-out cells."""
    means = {rank: held.mean(held.gains(trial.best.model)) for rank, trial in trials.items()}
    peak = held.gains(trials[max(means, key=means.__getitem__)].best.model)
    errors = {rank: held.standard_error(held.gains(trial.best.model) - peak) for rank, trial in trials.items()}
    return [replace(row, held_out=means[row.rank], held_out_error=errors[row.rank]) for row in rows]
