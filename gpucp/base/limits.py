"""How much main memory this process has and uses, in bytes. What the system doesn't tell counts as no limit."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

from gpucp.base.errors import InputError

SETTING = "GPUCP_MEMORY_GB"
_CGROUPS = Path("/sys/fs/cgroup")


def host_limit() -> float:
    """For all processes of the job on this machine: its memory and swap, or less in a container or under Slurm."""
    if setting := os.environ.get(SETTING):
        if not re.fullmatch(r"[0-9]*\.?[0-9]+", setting):
            raise InputError(f"{SETTING} must be a number of gigabytes, not {setting!r}.")
        return 1e9 * float(setting)
    return min(main_memory(), cgroup_limit(Path("/proc/self/cgroup"), _CGROUPS)) + _field("meminfo", "SwapTotal")


def main_memory() -> float:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf


def in_use() -> float:
    """The pages of a mapped file don't count: the system takes them back when it needs the room."""
    return _field("self/status", "VmRSS") - _field("self/status", "RssFile")


def peak_so_far() -> float:
    return _field("self/status", "VmHWM")


def cgroup_limit(membership: Path, root: Path) -> float:
    """The lowest on the way from this process's group to the root, in either version of the interface."""
    limits = [math.inf]
    with suppress(OSError):
        for controllers, group in re.findall(r"^\d+:(|memory):/(.*)$", membership.read_text(), re.MULTILINE):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in Path(group), *Path(group).parents:
                with suppress(OSError, ValueError):  # No limit reads "max".
                    limits.append(int((root / controllers / folder / name).read_text()))
    return min(limits)


def _field(file: str, name: str) -> float:
    with suppress(OSError):
        if found := re.search(rf"^{name}:\s*(\d+) kB", Path("/proc", file).read_text(errors="replace"), re.MULTILINE):
            return 1024.0 * int(found[1])
    return 0.0
