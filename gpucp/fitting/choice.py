"""What `auto` chooses, for the device and for the method. Each bears on the other through memory."""

from collections.abc import Sequence
from dataclasses import replace

from gpucp.backends.devices import host_device
from gpucp.backends.distributed.placement import own_device
from gpucp.errors import warn
from gpucp.fitting import memory
from gpucp.fitting.needs import Needs
from gpucp.fitting.workload import suits_gpu
from gpucp.processes import Processes


def choose(candidates: Sequence[Needs], processes: Processes) -> Needs:
    """One of these fits, which differ in their solver and are best first, with its device settled.

    A better solver on the CPU comes before a lesser one on the GPU, so that the GPU's size can't change the answer.
    """
    options = [replace(needs, device=device) for needs in candidates for device in _devices(needs, processes)]
    chosen = options[0] if len(options) == 1 else _first_with_room(options, processes)
    if chosen.solver is not candidates[0].solver and processes.number == 0:
        warn(f"Memory is short for a search, so 'auto' takes {chosen.solver.name!r}. Naming a method silences this.")
    on_gpu = next(own for own in options if own.solver is chosen.solver)
    if on_gpu.device != chosen.device and processes.number == 0:
        warn(f"{memory.shortage_on_gpu(on_gpu)} {taken_instead(chosen.device)}")
    return chosen


def taken_instead(device: str) -> str:
    return f"So 'auto' takes device {device!r}. Naming a device silences this."


def _devices(needs: Needs, processes: Processes) -> list[str]:
    """Best first. A fit that is too small for a GPU doesn't even load CuPy."""
    if needs.device != "auto":
        return [own_device(needs.device, processes)]
    host = own_device(host_device(), processes)
    if not any(processes.gather(suits_gpu(replace(needs, device=host)))):
        return [host]
    return list(dict.fromkeys([own_device("auto", processes), host]))


def _first_with_room(options: Sequence[Needs], processes: Processes) -> Needs:
    """If none has room to spare, the last solver on the device that it is least likely to overfill."""
    shares = []
    for needs in options:
        shares.append(memory.share(needs, processes))
        if shares[-1] <= memory.AMPLE:
            return needs
    last = [number for number, needs in enumerate(options) if needs.solver is options[-1].solver]
    return options[min(last, key=shares.__getitem__)]
