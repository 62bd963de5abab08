"""Figure 1 of Pu, Ibrahim, Fu and Hong (2021): a dense tensor of exact rank under the β-divergence, β = 0.5."""

import statistics
import tracemalloc
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from bench.papers.setting import COLOURS, Setting
from bench.table import print_header, print_row
from gpucp.solvers import GCPAdam, Mirror

_LOSS = "beta:0.5"
_METHODS: dict[str, Any] = {
    "mirror": Mirror(),
    "gcp-adam": GCPAdam(),
    "ggn": "ggn",
    "mirror, paper's options": Mirror(fibres=40, phi=-0.5),
    "gcp-adam, paper's options": GCPAdam(rate=1e-3, nonzeros=6000, zeros=6000, epoch_steps=1000, decay=0.1),
}


@dataclass(frozen=True)
class Course:
    """After each iteration. The sampling methods' objectives are estimates, all on the same sample."""

    seconds: NDArray[Any]
    objectives: NDArray[Any]
    errors: NDArray[Any]
    exact: float

    def reaches(self, objective: float) -> float:
        return float(self.seconds[self.objectives <= objective].min(initial=np.inf))


def run(setting: Setting) -> None:
    length, rank, trials, seconds = (12, 2, 1, 0.05) if setting.quick else (300, 20, 3, 20.0)
    courses: dict[str, list[Course]] = {name: [] for name in _METHODS}
    for seed in range(trials):
        truth = list(np.random.default_rng([seed, 300]).random((3, length, rank)))
        array = np.einsum("ir,jr,kr->ijk", *truth, optimize=True).copy(order="C")
        for name, method in _METHODS.items():
            if seed == 0 or name in ("mirror", "gcp-adam"):  # The others are far behind, and slow to show it.
                courses[name].append(_course(setting, array, truth, method, seed, seconds))
    print_header("Method", "Trials", "Seconds", "Objective per cell", "Factor error")
    for name, own in courses.items():
        ends = zip(*((c.seconds[-1], c.exact / array.size, c.errors[-1]) for c in own), strict=True)
        print_row(name, len(own), *(f"{statistics.median(column):.3g}" for column in ends))
    print_header("Trial", "gcp-adam's final objective", "gcp-adam is there, s", "mirror, s", "Ratio")
    for trial, (mirror, adam) in enumerate(zip(courses["mirror"], courses["gcp-adam"], strict=True)):
        slow, fast = (course.reaches(adam.objectives[-1]) for course in (adam, mirror))
        print_row(trial, f"{adam.objectives[-1]:.3g}", f"{slow:.2f}", f"{fast:.2f}", f"{slow / fast:.1f}")
    print(f"\nmirror's peak memory, with the array: {1 + _peak_bytes(setting, array, rank) / array.nbytes:.2f} arrays.")
    _plot(setting, courses, array.size)


def _course(setting: Setting, array: Any, truth: list[Any], method: Any, seed: int, seconds: float) -> Course:
    rank, models = truth[0].shape[1], []
    setting.fit(array[:4, :4], rank, method, loss=_LOSS, max_iter=1)  # Loads the kernels.
    options = {"loss": _LOSS, "seed": seed, "callback": lambda step: models.append(step.model)}
    result = setting.fit(array, rank, method, max_time=seconds * (3 if method == "ggn" else 1), **options)
    times, objectives = np.array([(record.seconds, record.objective) for record in result.history[1:]]).T
    return Course(times, objectives, np.array([factor_error(truth, m.factors) for m in models]), result.objective)


def factor_error(truth: list[Any], factors: list[Any]) -> float:
    """The paper's MSE: the mean squared distance between unit columns, paired so that it is lowest."""
    units = [[factor / np.linalg.norm(factor, axis=0) for factor in own] for own in (truth, factors)]
    distances = np.mean([((a[:, :, None] - b[:, None]) ** 2).sum(axis=0) for a, b in zip(*units, strict=True)], axis=0)
    return float(distances[linear_sum_assignment(distances)].mean())


def _peak_bytes(setting: Setting, array: Any, rank: int) -> int:
    """On the host, in a run of its own: tracing slows a fit."""
    tracemalloc.start()
    setting.fit(array, rank, "mirror", loss=_LOSS, seed=0, max_iter=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _plot(setting: Setting, courses: dict[str, list[Course]], cells: int) -> None:
    figure, (left, right) = setting.figure(2)
    for (name, own), colour in zip(courses.items(), COLOURS, strict=True):
        for trial, course in enumerate(own):
            style = {"color": colour, "marker": ".", "markersize": 3, "label": None if trial else name}
            left.plot(course.seconds, course.objectives / cells, **style)
            right.plot(course.seconds, course.errors, **style)
    left.set(xscale="log", yscale="log", ylim=(1e-18, None), xlabel="seconds", ylabel="β-divergence per cell")
    right.set(xscale="log", yscale="log", xlabel="seconds", ylabel="mean squared error of the factors")
    figure.legend(*left.get_legend_handles_labels(), frameon=False, loc="outside upper center", ncols=len(courses))
    setting.save(figure, "dense")
