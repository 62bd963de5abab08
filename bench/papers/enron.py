"""Figure 2 of Pu, Ibrahim, Fu and Hong (2021): the courses over time of five components of Enron's e-mail."""

from typing import Any

import numpy as np

import gpucp
from bench.papers.setting import COLOURS, Setting
from bench.table import print_header, print_row
from gpucp.solvers import Mirror

_METHODS: dict[str, Any] = {
    "mirror, paper's options": Mirror(fibres=40, phi="entropy"),
    "mirror": "mirror",
    "gcp-adam": "gcp-adam",
    "mu": "mu",
}
_FIRST_MONTH = np.datetime64("1998-11")


def run(setting: Setting) -> None:
    if (tensor := setting.tensor("enron-184-month")) is None:
        return
    options = {"loss": "beta:1", "seed": 0} | ({"max_iter": 1} if setting.quick else {"starts": 10})
    results = {name: setting.fit(tensor, 5, method, **options) for name, method in _METHODS.items()}
    months, exact = _FIRST_MONTH + np.arange(tensor.shape[2]), results["mu"]
    print_header("Method", "Objective", "Against mu", "Match with mu's model", "Peaks")
    for name, result in results.items():
        peaks = ", ".join(map(str, np.sort(months[result.model.factors[2].argmax(axis=0)])))
        score = gpucp.factor_match_score(exact.model, result.model)
        print_row(
            name, f"{result.objective:,.0f}", f"{result.objective / exact.objective - 1:+.1%}", f"{score:.2f}", peaks
        )
    figure, panels = setting.figure(2)
    for axes, name in zip(panels, ("mirror, paper's options", "gcp-adam"), strict=True):
        courses = sorted(results[name].model.factors[2].T, key=np.argmax)
        for course, colour in zip(courses, COLOURS, strict=True):
            axes.plot(months, course, color=colour)
        axes.set(title=name, ylabel="share of the component's e-mails")
        years = np.arange("1999", "2003", dtype="datetime64[Y]")
        axes.set_xticks(years, years.astype(str))
    setting.save(figure, "enron")
