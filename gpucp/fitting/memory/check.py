"""Refusing a fit that can't fit in memory, before any work is done."""

from typing import NamedTuple

import numpy as np

from gpucp.backends.cuda.device_copy import resident_bytes
from gpucp.backends.cuda.discovery import card_number, free_memory, load_cupy
from gpucp.base import OutOfMemory, size_text, warn
from gpucp.fitting.memory import limits
from gpucp.fitting.memory.estimate import Bytes, Needs
from gpucp.fitting.memory.gpu import gpu_bytes
from gpucp.parallel import Processes
from gpucp.solvers import ALS, MU

_TRIVIAL = 2**27
AMPLE, _TIGHT, _HOPELESS = 0.8, 1.0, 1.15  # Shares of the limit. An estimate may be too high, so there is a margin.


class Demand(NamedTuple):
    """On one machine's main memory or on one card, by all the processes that use it."""

    place: str
    needed: Bytes
    held: float
    limit: float
    on_gpu: bool = False  # The limit is then what is free.

    @property
    def share(self) -> float:
        return (self.needed.total + self.held) / max(self.limit, 1)


def share(needs: Needs, processes: Processes) -> float:
    """Of the memory that the fit fills most, in any process."""
    return max(processes.gather(max((demand.share for demand in _demands(needs, processes)), default=0.0)))


def is_ample(needs: Needs, processes: Processes) -> bool:
    return share(needs, processes) <= AMPLE


def shortage_on_gpu(needs: Needs) -> str:
    demand = _on_gpu(needs)
    return _figures(needs, demand) + " That leaves too little to spare." * (demand.share <= _TIGHT)


def check(needs: Needs, processes: Processes) -> None:
    for demand in _demands(needs, processes):
        if demand.share > _HOPELESS:
            raise OutOfMemory(f"{_figures(needs, demand)} {_ways_out(needs, demand)}")
        if demand.share > _TIGHT and processes.number == processes.neighbours[0]:
            warn(f"{_figures(needs, demand)} It may run out. {_ways_out(needs, demand)}")


def _demands(needs: Needs, processes: Processes) -> list[Demand]:
    gpus = [_on_gpu(needs)] if needs.device.startswith("cuda") else []
    if max(processes.gather(needs.rough_bound)) < _TRIVIAL:
        return gpus
    host = _on_machine(needs.on_host(closely=False), processes)
    if max(processes.gather(host.share)) > AMPLE:
        host = _on_machine(needs.on_host(), processes)
    return [host, *gpus]


def _on_gpu(needs: Needs) -> Demand:
    """Processes may each see only their own GPU, under the same number. So one that they share goes unnoticed."""
    cupy = load_cupy()
    with cupy.cuda.Device(card_number(cupy, needs.device)) as gpu:
        free = free_memory(cupy) + resident_bytes(needs.tensor, gpu.id)
        return Demand(f"GPU {gpu.id}", gpu_bytes(needs), 0, free, on_gpu=True)


def _on_machine(own: Bytes, processes: Processes) -> Demand:
    nonzeros, factors, held = np.array(processes.gather((*own, limits.in_use())))[list(processes.neighbours)].sum(
        axis=0
    )
    place = "this machine" + f", for its {len(processes.neighbours)} processes," * (len(processes.neighbours) > 1)
    return Demand(place, Bytes(nonzeros, factors), held, limits.host_limit())


def _figures(needs: Needs, demand: Demand) -> str:
    nonzeros, factors = demand.needed
    parts = f"{size_text(nonzeros)} for the nonzeros, {size_text(factors)} for the factors and the solver"
    parts = parts if factors > 0 else f"{size_text(nonzeros)} while the nonzeros are sorted"
    held = f", and {size_text(demand.held)} in use already" if demand.held else ""
    return (
        f"Method {needs.solver.name!r} at rank {needs.rank} needs about {size_text(demand.needed.total + demand.held)} "
        f"({parts}{held}), but {demand.place} has {size_text(demand.limit)}{' free' * demand.on_gpu}."
    )


def _ways_out(needs: Needs, demand: Demand) -> str:
    """The factors' part follows the rank, and only the nonzeros' part is shared among processes."""
    on_gpu, room = demand.on_gpu, demand.limit - demand.held - demand.needed.nonzeros
    if demand.held > demand.limit:
        return f"Free what the program holds, or use more machines (--mpi). {limits.SETTING} overrides the limit."
    ways = []
    if (rank := int(needs.rank * room / demand.needed.factors) if demand.needed.factors else 0) >= 1:
        ways.append(f"a rank of at most about {rank}")
    if needs.solver.name not in ("mu", "als", "svdrop"):
        ways += [f"method {lean.name!r}" for lean in (MU(), ALS()) if lean.takes(needs.loss)]
    ways += ["dtype 'float32'"] * (needs.dtype == np.float64) + ["device 'cpu'"] * on_gpu
    if demand.needed.factors < demand.limit:
        ways.append(f"more {'GPUs' if on_gpu else 'machines'} (--mpi)")
    else:
        ways.append("shorter modes: wider bins, or indices numbered without gaps")
    override = "" if on_gpu else f" {limits.SETTING} overrides the limit."
    return f"Try {', '.join(ways[:-1])}{', or ' * (len(ways) > 1)}{ways[-1]}.{override}"
