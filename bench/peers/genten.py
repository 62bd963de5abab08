"""pygenten."""

import os
from importlib.util import find_spec
from typing import Any

import numpy as np

from bench.peers.job import ADAM_RATE, CHECK_SAMPLES, OPENMP, Job, Measurement, in_own_process, serve

METHODS = ("als", "qnr")


def available() -> bool:
    return find_spec("pygenten") is not None


def measure(job: Job) -> Measurement:
    return in_own_process("bench.peers.genten", job, **OPENMP)


def work(job: Job) -> Measurement:
    import pygenten

    indices, values, shape = job.tensor()
    weights, factors = job.start()
    tensor = pygenten.Sptensor(shape, indices.astype(np.uint64), values[:, None], False)
    start = pygenten.Ktensor(weights, factors, True)
    if job.method == "gcp-adam":
        history = pygenten.gcp_sgd(tensor, init=start, rank=job.rank, maxiters=job.iterations, **_sampling(job))[2]
        ends = {history[k].iteration: history[k].cum_time for k in range(history.size())}
        return Measurement(np.diff([ends[epoch] for epoch in range(1, job.iterations + 1)]).tolist(), None)
    if job.method == "qnr":
        # Its line search is inexact, so it takes another path from the same start.
        history = pygenten.cp_opt(tensor, init=start, rank=job.rank, maxiters=job.iterations, tol=0.0, printitn=0)[2]
        return Measurement(np.diff([history[k].cum_time for k in range(history.size())]).tolist(), None)
    history = pygenten.cp_als(tensor, init=start, rank=job.rank, maxiters=job.iterations, tol=0.0, printitn=0)[2]
    records = {history[k].iteration: history[k] for k in range(history.size())}
    path = [(records[k].cum_time, records[k].residual ** 2 / 2) for k in range(1, job.iterations + 1)]
    return Measurement(np.diff([seconds for seconds, _ in path]).tolist(), path[-1][1], path=path)


def _sampling(job: Job) -> dict[str, Any]:
    import pygenten

    kinds = pygenten.GCP_Sampling
    return {
        "loss_function_type": "poisson",
        "sampling_type": kinds.Stratified if job.options["sampling"] == "stratified" else kinds.SemiStratified,
        "epoch_iters": job.options["steps"],
        "rate": ADAM_RATE,
        "printitn": 0,
        **{f"num_samples_{stratum}_grad": job.options["samples"] for stratum in ("nonzeros", "zeros")},
        **{f"num_samples_{stratum}_value": CHECK_SAMPLES for stratum in ("nonzeros", "zeros")},
        **job.options["variant"],
    }


if __name__ == "__main__":
    serve(work)
    os._exit(0)  # pygenten aborts at a normal exit if any of its objects is still alive.
