"""gpucp, through its public API."""

from typing import Any

import numpy as np

import gpucp
from bench.peers.job import ADAM_RATE, CHECK_SAMPLES, INNER_STEPS, Job, Measurement, in_own_process, serve

METHODS = ("als", "mu", "qnr")


def available() -> bool:
    return True


def measure(job: Job) -> Measurement:
    return in_own_process("bench.peers.ours", job)


def work(job: Job) -> Measurement:
    result = gpucp.decompose(
        gpucp.SparseTensor(*job.tensor()),
        job.rank,
        method=_method(job),
        init=gpucp.CPModel(*job.start()),
        max_iter=job.iterations,
        tol=0,
        device=job.device,
        threads=job.threads,
    )
    # An iteration ends by fetching its objective, so on a GPU too its time covers all of its work.
    path = [(record.seconds, record.objective) for record in result.history[1:]]
    return Measurement(np.diff([seconds for seconds, _ in path]).tolist(), result.objective, path=path)


def _method(job: Job) -> Any:
    if job.method == "gcp-adam":
        sampling, samples, steps = (job.options[name] for name in ("sampling", "samples", "steps"))
        sizes = {"nonzeros": samples, "zeros": samples, "epoch_steps": steps, "check_samples": CHECK_SAMPLES}
        return gpucp.solvers.GCPAdam(sampling=sampling, rate=ADAM_RATE, **sizes)
    return gpucp.solvers.MU(inner=INNER_STEPS, kappa=0) if job.method == "mu" else job.method


if __name__ == "__main__":
    serve(work)
