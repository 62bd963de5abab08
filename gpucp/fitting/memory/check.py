"""Refusing a fit that can't fit in memory, before any work is done."""

from typing import NamedTuple

import numpy as np

from gpucp.backends.cuda.discovery import free_memory, gpu_number, load_cupy
from gpucp.base import OutOfMemory, size_text, warn
from gpucp.fitting.memory import limits
from gpucp.fitting.memory.estimate import Bytes, Estimate
from gpucp.parallel import Processes
from gpucp.solvers import ALS, MU

_TRIVIAL = 2**27
AMPLE, _TIGHT, _HOPELESS = 0.8, 1.0, 1.15  # Shares of the limit. An estimate may be too high, so there is a margin.


class Demand(NamedTuple):
    """On one machine's main memory or on one GPU, by all the processes that use it."""

    place: str
    needed: Bytes
    held: float
    limit: float
    on_gpu: bool = False  # The limit is then what is free.

    @property
    def share(self) -> float:
        return (self.needed.total + self.held) / max(self.limit, 1)


def share(fit: Estimate, processes: Processes) -> float:
    """Of the memory that the fit fills most, in any process."""
    return max(processes.gather(max((demand.share for demand in _demands(fit, processes)), default=0.0)))


def is_ample(fit: Estimate, processes: Processes) -> bool:
    return share(fit, processes) <= AMPLE


def shortage_on_gpu(fit: Estimate) -> str:
    demand = _on_gpu(fit)
    return _figures(fit, demand) + " That leaves too little to spare." * (demand.share <= _TIGHT)


def check(fit: Estimate, processes: Processes) -> None:
    for demand in _demands(fit, processes):
        if demand.share > _HOPELESS:
            raise OutOfMemory(f"{_figures(fit, demand)} {_ways_out(fit, demand)}")
        if demand.share > _TIGHT and processes.number == processes.neighbours[0]:
            warn(f"{_figures(fit, demand)} It may run out. {_ways_out(fit, demand)}")


def _demands(fit: Estimate, processes: Processes) -> list[Demand]:
    gpus = [_on_gpu(fit)] if fit.device.startswith("cuda") else []
    if max(processes.gather(fit.rough_bound)) < _TRIVIAL:
        return gpus
    host = _on_machine(fit.on_host(closely=False), processes)
    if max(processes.gather(host.share)) > AMPLE:
        host = _on_machine(fit.on_host(), processes)
    return [host, *gpus]


def _on_gpu(fit: Estimate) -> Demand:
    """Processes may each see only their own GPU, under the same number. So one that they share goes unnoticed."""
    from gpucp.backends.cuda.device_copy import copied_bytes  # A fit on the CPU is spared these modules.
    from gpucp.fitting.memory.gpu import gpu_bytes

    cupy = load_cupy()
    with cupy.cuda.Device(gpu_number(cupy, fit.device)) as gpu:
        free = free_memory(cupy) + (copied_bytes(fit.data.local, gpu.id) if fit.data.local else 0)
        return Demand(f"GPU {gpu.id}", gpu_bytes(fit), 0, free, on_gpu=True)


def _on_machine(own: Bytes, processes: Processes) -> Demand:
    nonzeros, factors, held = np.array(processes.gather((*own, limits.in_use())))[list(processes.neighbours)].sum(
        axis=0
    )
    place = "this machine" + f", for its {len(processes.neighbours)} processes," * (len(processes.neighbours) > 1)
    return Demand(place, Bytes(nonzeros, factors), held, limits.host_limit())


def _figures(fit: Estimate, demand: Demand) -> str:
    nonzeros, factors = demand.needed
    stored = "array" if fit.data.is_dense else "nonzeros"
    parts = f"{size_text(nonzeros)} for the {stored}, {size_text(factors)} for the factors and the solver"
    parts = parts if factors > 0 else f"{size_text(nonzeros)} while the nonzeros are sorted"
    held = f", and {size_text(demand.held)} in use already" if demand.held else ""
    return (
        f"Method {fit.solver.name!r} at rank {fit.rank} needs about {size_text(demand.needed.total + demand.held)} "
        f"({parts}{held}), but {demand.place} has {size_text(demand.limit)}{' free' * demand.on_gpu}."
    )


def _ways_out(fit: Estimate, demand: Demand) -> str:
    """The factors' part follows the rank, and only the nonzeros' part is shared among processes."""
    on_gpu, room = demand.on_gpu, demand.limit - demand.held - demand.needed.nonzeros
    if demand.held > demand.limit:
        return f"Free what the program holds, or use more machines (--mpi). {limits.SETTING} overrides the limit."
    ways = []
    if (rank := int(fit.rank * room / demand.needed.factors) if demand.needed.factors else 0) >= 1:
        ways.append(f"a rank of at most about {rank}")
    if not isinstance(fit.solver, MU | ALS):
        ways += [f"method {lean.name!r}" for lean in (MU(), ALS()) if lean.takes(fit.loss)]
    ways += ["dtype 'float32'"] * (fit.dtype == np.float64) + ["device 'cpu'"] * on_gpu
    if fit.data.is_dense:  # Only a list of nonzeros can be spread over processes.
        ways.append("a smaller array" if on_gpu else "an array that is mapped from a .npy file")
    elif demand.needed.factors < demand.limit:
        ways.append(f"more {'GPUs' if on_gpu else 'machines'} (--mpi)")
    else:
        ways.append("shorter modes: wider bins, or indices numbered without gaps")
    override = "" if on_gpu else f" {limits.SETTING} overrides the limit."
    return f"Try {', '.join(ways[:-1])}{', or ' * (len(ways) > 1)}{ways[-1]}.{override}"
