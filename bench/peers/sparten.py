"""SparTen, if `Sparten_main` is on PATH."""

import re
import shutil
from typing import Any

import numpy as np
import polars as pl

from bench.peers.job import INNER_STEPS, OPENMP, Job, Measurement, divergence
from bench.processes import run_measured

METHODS = ("mu",)


def available() -> bool:
    return shutil.which("Sparten_main") is not None


def measure(job: Job) -> Measurement:
    options = {"maxinneriters": INNER_STEPS, "tol": 0, "mu-kappa": 0, "mu-eps": 1e-300}
    times, objectives, peak_bytes = trace(job, options)
    return Measurement(np.diff(times).tolist(), objectives[-1], peak_bytes, list(zip(times, objectives, strict=True)))


def trace(job: Job, options: dict[str, Any]) -> tuple[list[float], list[float], int]:
    """The time so far and the objective after each iteration, and the peak memory."""
    files = {"input": _tensor_file(job), "init": _start_file(job), "output": job.path("sparten.out")}
    everything = files | {"rank": job.rank, "maxiters": job.iterations} | options
    flags = [item for name, value in everything.items() for item in (f"--{name}", value)]
    finished = run_measured(["Sparten_main", *flags], job.threads, **OPENMP)
    # Each line holds the iteration, the KKT violation, the log-likelihood, the time so far and perhaps flops.
    lines, values = (
        re.findall(r"^ +\d+ +\S+ +(\S+) +(\S+)(?: +\d+)? *$", finished.output, re.MULTILINE),
        job.tensor()[1],
    )
    return [float(time) for _, time in lines], [divergence(values, float(own)) for own, _ in lines], finished.peak_bytes


def _words(*numbers: object) -> str:
    return " ".join(map(str, numbers))


def _tensor_file(job: Job) -> str:
    if not (path := job.path("tensor.sptensor")).exists():
        indices, values, shape = job.tensor()
        with path.open("wb") as file:
            file.write(f"sptensor\n{len(shape)}\n{_words(*shape)}\n{len(values)}\n".encode())
            file.flush()
            entries = pl.DataFrame(np.column_stack([indices + 1, values.astype(np.int64)]))
            entries.write_csv(file, include_header=False, separator=" ")
    return str(path)


def _start_file(job: Job) -> str:
    weights, factors = job.start()
    with (path := job.path("start.ktensor")).open("w") as file:
        file.write(f"ktensor\n{len(factors)}\n{_words(*map(len, factors))}\n{job.rank}\n{_words(*weights)}\n")
        for factor in factors:
            file.write(f"matrix\n2\n{_words(*factor.shape)}\n")
            np.savetxt(file, factor)
    return str(path)
