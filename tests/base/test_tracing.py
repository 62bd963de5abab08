"""A profiler that attaches as Nsight does receives our ranges."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FIT = """
import gpucp
from tests import dense, simulated_gpu
if {simulated}:
    simulated_gpu.install()
gpucp.decompose(dense.planted_counts(), 3, method="popt", seed=0, max_iter=2, device={device!r})
try:
    gpucp.decompose([[1, 2]], 1, device="numpy", callback=lambda step: 1 / 0)
except ZeroDivisionError:
    pass
"""


@pytest.mark.parametrize(
    ("device", "kernel"),
    [
        pytest.param("cuda", "gauss_newton_product", marks=pytest.mark.gpu),
        ("cpu", "gauss_newton_pass"),
        ("numpy", "mttkrp"),
    ],
)
def test_ranges_nest_from_fit_to_kernel_and_all_close(request, tmp_path, device, kernel):
    listener = tmp_path / "listener.so"
    subprocess.run(["g++", "-shared", "-fPIC", ROOT / "tests/nvtx_listener.cpp", "-o", listener], check=True)
    environment = os.environ | {"NVTX_INJECTION64_PATH": str(listener)}
    script = FIT.format(device=device, simulated=request.config.getoption("simulated_gpu"))
    out = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=environment, text=True)
    *ranges, left = (line.split("|") for line in out.splitlines())
    stack, paths = [], []
    for _, domain, depth, name in ranges:
        assert domain == "gpucp"
        stack[int(depth) :] = [name]
        paths.append(tuple(stack))
    assert ("fit", "iteration", "conjugate gradients", kernel) in paths and left == ["left", "0"]
    assert paths.count(("fit", "iteration", "Cauchy point")) == 2
