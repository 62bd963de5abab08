"""pyttb, the Tensor Toolbox for Python."""

import time
from importlib.util import find_spec
from itertools import accumulate
from typing import Any

import numpy as np

from bench.peers.job import INNER_STEPS, Job, Measurement, divergence, in_own_process, serve

METHODS = ("als", "mu")


def available() -> bool:
    return find_spec("pyttb") is not None


def measure(job: Job) -> Measurement:
    return in_own_process("bench.peers.toolbox", job)


def work(job: Job) -> Measurement:
    import pyttb

    indices, values, shape = job.tensor()
    weights, factors = job.start()
    tensor, start = pyttb.sptensor(indices.astype(np.int64), values[:, None], shape), pyttb.ktensor(factors, weights)
    options = {"init": start, "stoptol": 0, "printitn": 0}
    if job.method == "mu":
        options |= {"maxinneriters": INNER_STEPS, "kappa": 0, "epsDivZero": 1e-300}
    if job.options.get("race"):
        return _one_by_one(job, tensor, options)
    if job.method == "mu":
        report = pyttb.cp_apr(tensor, job.rank, "mu", maxiters=job.iterations, **options)[2]
        return Measurement(np.diff(report["times"]).tolist(), divergence(values, float(report["obj"])))
    # cp_als keeps no times, so its set-up is cancelled by a run of one iteration.
    seconds = []
    for iterations in (1, job.iterations):
        began = time.perf_counter()
        report = pyttb.cp_als(tensor, job.rank, maxiters=iterations, **options)[2]
        seconds.append(time.perf_counter() - began)
    return Measurement([(seconds[1] - seconds[0]) / (job.iterations - 1)], float(report["normresidual"]) ** 2 / 2)


def _one_by_one(job: Job, tensor: Any, options: dict[str, Any]) -> Measurement:
    """pyttb reports only its last objective, so each iteration is a call of its own."""
    import pyttb

    seconds, objectives = [], []
    for _ in range(job.iterations):
        began = time.perf_counter()
        if job.method == "mu":
            options["init"], _, report = pyttb.cp_apr(tensor, job.rank, "mu", maxiters=1, **options)
            seconds.append(float(report["times"][-1]))
            objectives.append(divergence(tensor.vals.ravel(), float(report["obj"])))
        else:
            options["init"], _, report = pyttb.cp_als(tensor, job.rank, maxiters=1, **options)
            seconds.append(time.perf_counter() - began)
            objectives.append(float(report["normresidual"]) ** 2 / 2)
    return Measurement(seconds[1:], objectives[-1], path=list(zip(accumulate(seconds), objectives, strict=True)))


if __name__ == "__main__":
    serve(work)
