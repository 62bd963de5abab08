"""Table II of Ranadive and Baskaran (2021): the best of ten starts, each given the time of popt's longest."""

import math

from bench.papers.setting import Setting
from bench.table import print_header, print_row

_TENSORS = "plant-pollinator-2011-2013", "netflow-ipasn", "enron-184-month", "enron-184-day-topic", "chicago-crime-2017"
_OTHERS = "mu", "pqnr", "pdnr", "gcp-adam"
_RANK, _TOL = 10, 1e-10


def run(setting: Setting) -> None:
    trials, iterations = (1, 2) if setting.quick else (10, 200)
    tensors = {name: tensor for name in _TENSORS if (tensor := setting.tensor(name)) is not None}
    print_header("Tensor", "Seconds each", "Lowest per cell", *_OTHERS, "popt")
    for name, tensor in tensors.items():
        for method in *_OTHERS, "popt":
            setting.fit(tensor, _RANK, method, max_iter=1)  # Loads the kernels.
        popt = [setting.fit(tensor, _RANK, "popt", seed=n, max_iter=iterations, tol=_TOL) for n in range(trials)]
        limits = {"max_time": max(result.seconds for result in popt), "max_iter": 10**9, "tol": _TOL}
        best = [
            *(min(setting.fit(tensor, _RANK, m, seed=n, **limits).objective for n in range(trials)) for m in _OTHERS),
            min(result.objective for result in popt),
        ]
        lowest = min(best)
        cells = ("**lowest**" if own == lowest else f"{own / lowest - 1:+.2%}" for own in best)
        print_row(name, f"{limits['max_time']:.1f}", f"{lowest / math.prod(tensor.shape):.3g}", *cells)
