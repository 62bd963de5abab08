"""`gpucp doctor`."""

import argparse
import platform
from collections.abc import Iterator
from dataclasses import asdict
from importlib import metadata
from typing import Any

import gpucp
from gpucp.backends import diagnosis
from gpucp.backends.cuda import offline
from gpucp.backends.cuda.discovery import Unusable
from gpucp.backends.cuda.sources import variant_for
from gpucp.base import InputError, printable, whole_number
from gpucp.cli.output import print_json

SUMMARY = "Show versions and devices, and check each usable device's kernels against the reference."

_PACKAGES = ("numpy", "scipy", "numba", "polars", "nvtx", "cupy", "cupy-cuda12x", "cupy-cuda13x")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--compile", nargs="+", metavar="sm_XX", help="only compile the CUDA kernels, which needs no GPU")
    add("--order", type=int, default=4, metavar="N", help="the number of modes to check or compile for (default: 4)")
    add("--ranks", type=int, nargs="+", default=[16, 48], metavar="R", help="the ranks, likewise (default: 16 48)")


def run(arguments: argparse.Namespace) -> int:
    order = whole_number("--order", arguments.order, 2)
    cases = [(whole_number("A rank", rank, 1), dtype) for rank in arguments.ranks for dtype in ("float64", "float32")]
    facts = _compiled(arguments.compile, order, cases) if arguments.compile else _examined(order, cases)
    if arguments.json:
        print_json(facts)
    else:
        print("\n".join(map(printable, _compiled_lines(facts) if arguments.compile else _examined_lines(facts))))
    return 0 if facts["passed"] else 1


def _examined(order: int, cases: list[tuple[int, str]]) -> dict[str, Any]:
    versions = {"gpucp": gpucp.__version__, "python": platform.python_version()}
    versions |= {name: found.version for name in _PACKAGES for found in metadata.distributions(name=name)}
    devices = diagnosis.examine_devices(order, cases)
    return {
        "versions": versions | diagnosis.cuda_versions(),
        "platform": platform.platform(),
        "devices": list(map(asdict, devices)),
        "auto": diagnosis.automatic_choice(),
        "passed": all(device.passed for device in devices),
    }


def _examined_lines(facts: dict[str, Any]) -> Iterator[str]:
    yield from (f"{name:<14}{version}" for name, version in facts["versions"].items())
    yield f"{'platform':<14}{facts['platform']}"
    for device in facts["devices"]:
        yield ""
        yield f"{device['device']}: {device['description']}"
        if device["fault"]:
            yield f"  can't be used: {device['fault']}."
        for check in device["checks"]:
            wrong = ", ".join(check["wrong"])
            verdict = f"WRONG: {wrong}" if wrong else "all kernels agree with the reference"
            yield f"  rank {check['rank']}, {check['dtype']}: {verdict} (largest error {check['error']:.0e})"
    yield ""
    yield f"Device 'auto' takes {facts['auto']}."


def _compiled(architectures: list[str], order: int, cases: list[tuple[int, str]]) -> dict[str, Any]:
    try:
        known, version = offline.architectures(), ".".join(map(str, offline.load_nvrtc().getVersion()))
    except Unusable as fault:
        raise InputError(f"The CUDA kernels can't be compiled: {fault}.") from None
    if unknown := [name for name in architectures if name not in known]:
        raise InputError(f"NVRTC {version} doesn't compile for {unknown[0]!r}. It does for: {', '.join(known)}.")
    builds: list[dict[str, Any]] = [
        {"architecture": name, "order": order, "rank": rank, "dtype": dtype}
        | asdict(offline.compile_variant(variant_for(order, rank, dtype), name))
        for name in architectures
        for rank, dtype in cases
    ]
    return {"nvrtc": version, "builds": builds, "passed": all(build["succeeded"] for build in builds)}


def _compiled_lines(facts: dict[str, Any]) -> Iterator[str]:
    yield f"NVRTC {facts['nvrtc']}"
    for build in facts["builds"]:
        yield ""
        outcome = "compiled" if build["succeeded"] else "FAILED"
        yield f"{build['architecture']}, order {build['order']}, rank {build['rank']}, {build['dtype']}: {outcome}"
        yield from (f"  {message}" for message in build["messages"])
        if build["kernels"]:
            yield f"  {'kernel':<24}{'registers':>10}{'shared bytes':>14}{'stack bytes':>13}{'spill bytes':>13}"
        for own in build["kernels"]:
            yield "  {kernel:<24}{registers:>10}{shared_bytes:>14}{stack_bytes:>13}{spill_bytes:>13}".format(**own)
