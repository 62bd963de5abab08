"""What `auto` chooses, for the device and for the method. Each bears on the other through memory."""

from collections.abc import Sequence
from dataclasses import replace

from gpucp.backends.devices import host_device
from gpucp.backends.distributed.placement import own_device
from gpucp.base import warn
from gpucp.fitting.memory import check as memory
from gpucp.fitting.memory.estimate import Needs
from gpucp.fitting.workload import suits_gpu
from gpucp.parallel import Processes


def choose(candidates: Sequence[Needs], processes: Processes) -> Needs:
    """One of these fits, which differ in their solver and are best first, with its device settled.

    A better solver on the CPU comes before a lesser one on the GPU, so that the GPU's size can't change the answer.
    """
    for needs in candidates:
        options = [replace(needs, device=device) for device in _devices(needs, processes)]
        if chosen := _with_room(options, processes, last_resort=needs is candidates[-1]):
            break
    assert chosen is not None
    if chosen.solver is not candidates[0].solver and processes.number == 0:
        warn(f"Memory is short for a search, so 'auto' takes {chosen.solver.name!r}. Naming a method silences this.")
    if chosen is not options[0] and processes.number == 0:
        warn(f"{memory.shortage_on_gpu(options[0])} {taken_instead(chosen.device)}")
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


def _with_room(options: Sequence[Needs], processes: Processes, *, last_resort: bool) -> Needs | None:
    """The first that has room to spare. If none has, the last resort is the one least likely to run out."""
    if last_resort and len(options) == 1:
        return options[0]
    shares = []
    for needs in options:
        shares.append(memory.share(needs, processes))
        if shares[-1] <= memory.AMPLE:
            return needs
    return options[shares.index(min(shares))] if last_resort else None
