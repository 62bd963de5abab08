"""SPLATT, if `splatt` is on PATH. Its command takes no start, which doesn't change the work of an iteration."""

import re
import shutil
from itertools import accumulate

import gpucp
from bench.peers.job import OPENMP, Job, Measurement
from bench.processes import Finished, run_measured

METHODS = ("als",)
_SHORT, _MANY = 0.015, 200


def available() -> bool:
    return shutil.which("splatt") is not None


def measure(job: Job) -> Measurement:
    """The faster of its default storage and one tree per mode."""
    if not (path := job.path("tensor.tns")).exists():
        gpucp.write_tensor(gpucp.SparseTensor(*job.tensor()), path)
    return min((_run(job, storage) for storage in ("two", "all")), key=lambda measurement: min(measurement.seconds))


def _run(job: Job, storage: str) -> Measurement:
    """It prints whole milliseconds, so short iterations are timed by the total of many."""
    finished, values = _finished(job, storage, job.iterations), job.tensor()[1]
    lines = re.findall(r"its = +\d+ \(([\d.]+)s\) +fit = (\S+)", finished.output)
    seconds, objectives = (
        [float(t) for t, _ in lines],
        [(1 - float(fit)) ** 2 * (values @ values) / 2 for _, fit in lines],
    )
    path = list(zip(accumulate(seconds), objectives, strict=True))
    if min(seconds) >= _SHORT:
        return Measurement(seconds[1:], None, finished.peak_bytes, path)
    output = _finished(job, storage, _MANY).output
    total, count = float(re.findall(r"CPD +([\d.]+)s", output)[0]), output.count("its =")
    return Measurement([total / count], None, finished.peak_bytes, path, averaged_over=count)


def _finished(job: Job, storage: str, iterations: int) -> Finished:
    flags = "-r", job.rank, "-t", job.threads, "-i", iterations, "--tol", 0, "--nowrite", "--seed", 1, "--csf", storage
    return run_measured(["splatt", "cpd", job.path("tensor.tns"), *flags], job.threads, **OPENMP)
