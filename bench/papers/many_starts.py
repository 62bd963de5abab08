"""Table 1, Figure 2 and Section 6.6 of Myers and Dunlavy (2023): how often a start ends at the best model."""

import statistics

import numpy as np

import gpucp
from bench.papers.setting import COLOURS, Setting
from bench.table import print_header, print_row
from gpucp.multistart import planted_poisson, similarity_rate, success_rate

_EPSILONS = 1e-1, 1e-2, 1e-3, 1e-4
_SIMILAR, _EQUAL = 0.85, 0.95

Runs = dict[str, list[gpucp.Result]]


def low_rank_small(setting: Setting) -> None:
    if (tensor := setting.tensor("low-rank-small")) is not None:
        methods = setting.methods or ("mu", "gcp-adam", "hybrid", "svdrop")
        _table(tensor, _fit_all(setting, tensor, 3, methods, 2 if setting.quick else 2000))


def planted(setting: Setting) -> None:
    length, rank, events, starts = (20, 2, 1000, 2) if setting.quick else (1000, 20, 100_000, 100)
    tensor, truth = planted_poisson((length,) * 3, rank, events, seed=0)
    runs = _fit_all(setting, tensor, rank, setting.methods or ("mu", "gcp-adam", "hybrid"), starts)
    best = _table(tensor, runs)
    score = gpucp.factor_match_score(truth, best.model)
    print(f"\n{tensor.nnz:,} nonzeros. The best model is {best.method}'s, and matches the true one at {score:.3f}.")
    figure, (axes,) = setting.figure(1)
    thresholds = np.linspace(0.6, 1, 81)
    for (method, results), colour, dashes in zip(runs.items(), COLOURS, ("-", "-", "--"), strict=False):
        scores = np.array([gpucp.factor_match_score(best.model, result.model) for result in results])
        axes.plot(thresholds, (scores[:, None] >= thresholds).mean(axis=0), dashes, color=colour, label=method)
    for threshold in _SIMILAR, _EQUAL:
        axes.axvline(threshold, color="grey", linestyle=":", linewidth=1)
    axes.set(xlabel="t: factor match score with the best model", ylabel="Ψ(t): share of starts", ylim=(-0.02, 1.02))
    axes.legend(frameon=False)
    setting.save(figure, "planted")


def _fit_all(setting: Setting, tensor: gpucp.SparseTensor, rank: int, methods: tuple[str, ...], starts: int) -> Runs:
    """A seed gives every method the same start. They take turns, so a busy moment falls on all of them."""
    runs: Runs = {method: [] for method in methods}
    for seed in range(starts):
        for method in methods:
            runs[method].append(setting.fit(tensor, rank, method, seed=seed))
    return runs


def _table(tensor: gpucp.SparseTensor, runs: Runs) -> gpucp.Result:
    best = min((result for results in runs.values() for result in results), key=lambda result: result.objective)
    rates = [f"P̂({epsilon:g})" for epsilon in _EPSILONS]
    print_header("Method", *rates, f"Ψ({_SIMILAR})", f"Ψ({_EQUAL})", "Median objective", "Median ms a start", "Mean")
    for method, results in runs.items():
        objectives, models = [result.objective for result in results], [result.model for result in results]
        seconds = [result.seconds for result in results[1:]]  # The first loads the kernels.
        print_row(
            method,
            *(f"{success_rate(tensor, objectives, epsilon, best=best.objective):.4g}" for epsilon in _EPSILONS),
            *(f"{similarity_rate(best.model, models, threshold):.4g}" for threshold in (_SIMILAR, _EQUAL)),
            f"{statistics.median(objectives):,.7g}",
            *(f"{average(seconds) * 1e3:,.1f}" for average in (statistics.median, statistics.mean)),
        )
    return best
