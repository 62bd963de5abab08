"""The part of `gpucp info` that says what memory a fit would take."""

from dataclasses import replace
from typing import Any

from gpucp import SparseTensor
from gpucp.backends.devices import host_device
from gpucp.base import size_text, whole_number
from gpucp.fitting import checks
from gpucp.fitting.choice import is_worth_a_search
from gpucp.fitting.memory import limits
from gpucp.fitting.memory.check import is_ample
from gpucp.fitting.memory.estimate import Estimate
from gpucp.fitting.memory.gpu import gpu_bytes
from gpucp.parallel import Processes
from gpucp.solvers import Search
from gpucp.tensor import observed


def memory_facts(tensor: SparseTensor, rank: int, method: str | None, loss: str | None, dtype: str) -> dict[str, Any]:
    """Peak bytes of `gpucp fit`. That reads the file as this process has, so this one's own figures are the base."""
    rank, precision, device, fits = whole_number("rank", rank, 1), checks.checked_dtype(dtype), host_device(), {}
    checks.check_values(data := observed.held(tensor), checks.choose_method(data, None, loss, None)[1], precision)
    for name in [method] if method else ["auto"] if loss else _usual(tensor):
        solver, chosen, nonnegative = checks.choose_method(data, checks.checked_solver(name), loss, None)
        fits[name] = Estimate(
            data=data, rank=rank, solver=solver, loss=chosen, nonnegative=nonnegative, dtype=precision, device=device
        )
    held, reading = limits.in_use() or tensor.indices.nbytes + tensor.values.nbytes, limits.peak_so_far()

    def peaks(own: Estimate) -> dict[str, int]:
        on_gpu = replace(own, device="cuda")
        host, beside = (max(held + place.on_host().total, reading) for place in (own, on_gpu))
        return {"host": round(host), "device": round(gpu_bytes(own).total), "host_with_device": round(beside)}

    if "auto" in fits and Search().takes(fits["auto"].loss) and is_worth_a_search(fits["auto"]):
        searching = replace(fits["auto"], solver=Search())
        fits["auto"] = searching if is_ample(searching, Processes()) else fits["auto"]
    methods = {name: peaks(own) for name, own in fits.items()}
    return {"rank": rank, "dtype": precision.name, "host_limit": limits.host_limit(), "methods": methods}


def _usual(tensor: SparseTensor) -> tuple[str, ...]:
    return ("auto", "als", "dgn") if tensor.values.min() < 0 else ("auto", "mu", "als", "dgn", "popt")


def memory_text(facts: dict[str, Any]) -> str:
    lines = [
        f"Estimated peak memory at rank {facts['rank']} in {facts['dtype']}; this machine has "
        f"{size_text(facts['host_limit'])}",
        f"  {'method':<11}  {'on the CPU':>12}  {'on a GPU':>12}  {'and its host':>12}",
    ]
    for name, peaks in facts["methods"].items():
        remark = "  too much for this machine's CPU" if peaks["host"] > facts["host_limit"] else ""
        lines.append(f"  {name:<11}  {'  '.join(f'{size_text(size):>12}' for size in peaks.values())}{remark}")
    return "\n".join(lines)
