import importlib
import os
import re
import shutil
import sys
from functools import cache
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from gpucp.backends import devices
from gpucp.backends.cuda import access
from tests.simt import standin

settings.register_profile(
    "quick", max_examples=40, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


# Cases that repeat a costly test for one more solver or kernel variant. They are left to `make test-slow`.
_MORE_SOLVERS = r"\[(?!(mu|als|pdnr)-)"
SLOW_CASES = (
    r"test_more_cells_than_64_bits_can_count\[(?!(mu|als)-)",
    rf"test_threads_change_only_the_rounding_and_repeat_exactly{_MORE_SOLVERS}",
    rf"test_nothing_is_of_size_nonzeros_times_rank{_MORE_SOLVERS}",
    r"test_every_rank\[cuda-emulated-(17|24|48|56|64)-",
    r"test_every_order\[cuda-emulated-[78]-",
    r"test_any_small_tensor\[cuda-emulated",
    r"test_a_fit_converges_with_fixed_modes_starts_and_a_callback\[emulated-(?!(mu|als)\])",
    r"test_a_seed_repeats_to_the_last_bit\[emulated-(?!(mu|als)\])",
    r"test_every_solver_agrees_with_numpy\[emulated-(?!(mu|als|popt)-).*float32",
    r"test_fixed_modes_keep_their_factors_scale_and_order\[.*numpy",
    r"test_other_variants_compile_cleanly\[[68]-",
    r"test_device_memory_is_within_its_budget\[solver1",
)


def pytest_make_parametrize_id(val, argname):
    """Compressed bytes hold the time, and the workers must agree on the names of the tests."""
    return argname if isinstance(val, bytes) else None


def pytest_itemcollected(item):
    if any(re.match(pattern, item.name) for pattern in SLOW_CASES):
        item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def data():
    """The folder of real tensors and peers' files, which are not ours to ship."""
    if not os.environ.get("GPUCP_DATA"):
        pytest.skip("GPUCP_DATA is not set")
    return Path(os.environ["GPUCP_DATA"])


@pytest.fixture(autouse=True)
def _gpu_only_where_asked_for(request, monkeypatch):
    """Tests marked `gpu` need a real one. For all others, and the programs that they start, `auto` sees none."""
    if not request.node.get_closest_marker("gpu"):
        monkeypatch.setattr(devices, "_best_device", devices.host_device)
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    elif fault := _gpu_fault():
        (pytest.fail if os.environ.get("GPUCP_REQUIRE_GPU") == "1" else pytest.skip)(f"No usable GPU: {fault}")


@cache
def _gpu_fault():
    return devices.fault_of("cuda")


_EMULATED_AND_CHECKED = set()


@pytest.fixture
def emulated(monkeypatch):
    """CuPy's stand-in, with two cards. The value is the machine behind it."""
    if sys.platform != "linux":
        pytest.skip("The emulator needs Linux")
    assert shutil.which("g++"), "The emulator needs g++"
    monkeypatch.setattr(access, "_passed", _EMULATED_AND_CHECKED)
    return standin.install(monkeypatch)


@pytest.fixture(params=["numpy", "cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request):
    return request.param


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.gpu)])
def cupy(request):
    """The module behind device "cuda": the stand-in, and the real one where there is a GPU."""
    if request.param == "emulated":
        request.getfixturevalue("emulated")
    return importlib.import_module("cupy")


@pytest.fixture(params=["mu", "popt", "pdnr", "pqnr", "als", "als+", "qnr", "qnr+", "dgn", "dgn+", "gcp-lbfgs", "ggn"])
def method(request):
    """Keywords of `decompose` for each solver. A plus stands for its nonnegative form."""
    return {"method": request.param.removesuffix("+")} | ({"nonnegative": True} if "+" in request.param else {})
