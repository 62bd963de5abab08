"""The work that every contestant is given, and what comes back."""

import json
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bench.processes import run_measured

INNER_STEPS = 10
ADAM_RATE, CHECK_SAMPLES = 1e-3, 100_000
# OpenMP codes are fastest with their threads pinned, and with no pool of BLAS threads spinning beside them.
OPENMP = {"OMP_PROC_BIND": "spread", "OMP_PLACES": "threads", "OPENBLAS_NUM_THREADS": "1"}


@dataclass(frozen=True)
class Job:
    folder: str  # Holds the tensor and the start; contestants add the formats that they need.
    method: str
    rank: int
    threads: int
    iterations: int
    device: str  # gpucp's. The peers run on the CPU.
    options: dict[str, Any] = field(default_factory=dict)  # Of a method that samples, or of a race.

    def path(self, name: str) -> Path:
        return Path(self.folder) / name

    def tensor(self) -> tuple[NDArray[Any], NDArray[Any], tuple[int, ...]]:
        with np.load(self.path("arrays.npz")) as arrays:
            return arrays["indices"], arrays["values"], tuple(arrays["shape"].tolist())

    def start(self) -> tuple[NDArray[Any], list[NDArray[Any]]]:
        with np.load(self.path(f"start{self.rank}.npz")) as arrays:
            weights, *factors = (arrays[name] for name in arrays.files)
        return weights, factors


@dataclass(frozen=True)
class Measurement:
    seconds: list[float]  # Of each iteration but the first, which may hold set-up.
    objective: float | None  # As gpucp defines it, if the contestant began at the shared start.
    peak_bytes: int = 0
    path: list[tuple[float, float]] = field(default_factory=list)  # The time so far and the objective, per iteration.
    averaged_over: int = 0  # If `seconds` holds only a mean, the number of iterations in it.


def in_own_process(module: str, job: Job, **settings: str) -> Measurement:
    finished = run_measured([sys.executable, "-m", module, json.dumps(asdict(job))], job.threads, **settings)
    (answer,) = (line for line in finished.output.splitlines() if line.startswith('{"seconds"'))
    return Measurement(**json.loads(answer) | {"peak_bytes": finished.peak_bytes})


def serve(work: Callable[[Job], Measurement]) -> None:
    """The other end of `in_own_process`."""
    print("\n" + json.dumps(asdict(work(Job(**json.loads(sys.argv[1]))))), flush=True)


def divergence(values: NDArray[Any], log_likelihood: float) -> float:
    """The generalized KL divergence, from Σ x log m − Σ m."""
    return float(values @ (np.log(values) - 1) - log_likelihood)
