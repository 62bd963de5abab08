import gc
import importlib
import inspect
import os
from functools import cache
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from gpucp.backends import devices
from gpucp.losses import Gaussian
from gpucp.solvers.base import SOLVERS
from tests import simulated_gpu

settings.register_profile(
    "quick", max_examples=40, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


MACHINE = pytest.StashKey()


def pytest_addoption(parser):
    parser.addoption("--simulated-gpu", action="store_true", help="run the tests marked gpu on two simulated ones")


def pytest_configure(config):
    if config.getoption("simulated_gpu"):
        config.stash[MACHINE] = simulated_gpu.install(gpus=2, checks=True)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """With a simulated GPU, nothing but missing data is a reason for a test of it to skip."""
    report = yield
    required = MACHINE in item.config.stash and item.get_closest_marker("gpu") and "data" not in item.fixturenames
    if required and report.skipped:
        report.outcome, report.longrepr = "failed", f"It must not skip on a simulated GPU. {report.longrepr[2]}"
    return report


def pytest_make_parametrize_id(val, argname):
    """Compressed bytes hold the time, and the workers must agree on the names of the tests."""
    return argname if isinstance(val, bytes) else None


def pytest_itemcollected(item):
    for mark in item.iter_markers("slow_if"):
        (condition,) = mark.args
        if condition(*(item.callspec.params[name] for name in inspect.signature(condition).parameters)):
            item.add_marker(pytest.mark.slow)
    if {"cupy", "simulated"} & set(getattr(item, "fixturenames", ())):
        item.add_marker(pytest.mark.gpu)


@pytest.fixture(scope="session")
def data():
    """The folder of real tensors and peers' files, which are not ours to ship."""
    if not os.environ.get("GPUCP_DATA"):
        pytest.skip("GPUCP_DATA is not set")
    return Path(os.environ["GPUCP_DATA"])


@pytest.fixture(autouse=True)
def _gpu_only_where_asked_for(request, monkeypatch):
    """Tests marked `gpu` need one. For all others, and the programs that they start, `auto` sees none."""
    if not request.node.get_closest_marker("gpu"):
        monkeypatch.setattr(devices, "_best_device", devices.host_device)
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    elif fault := _gpu_fault():
        (pytest.fail if os.environ.get("GPUCP_REQUIRE_GPU") == "1" else pytest.skip)(f"No usable GPU: {fault}")
    elif MACHINE in request.config.stash:
        request.config.stash[MACHINE].forget()
        with importlib.import_module("tests.simulated_gpu.checks").Poisoning():
            yield
        return
    yield


@cache
def _gpu_fault():
    return devices.fault_of("cuda")


@pytest.fixture
def cupy():
    """On a real GPU or a simulated one."""
    return importlib.import_module("cupy")


@pytest.fixture
def simulated(request, cupy):
    """The simulated machine, with empty memory pools and no counts yet. What a test changes of it is put back."""
    if (machine := request.config.stash.get(MACHINE, None)) is None:
        pytest.skip("It needs --simulated-gpu")
    gc.collect()
    for number in range(len(machine.gpus)):
        with cupy.cuda.Device(number):
            cupy.get_default_memory_pool().free_all_blocks()
    before = dict(vars(machine))
    yield machine
    vars(machine).update(before)


@pytest.fixture(params=["numpy", "cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request):
    return request.param


def _shared_methods():
    """All of the registry that take steps on the exact objective, but for those that only compose others."""
    for name, kind in SOLVERS.items():
        if not kind.only_samples and name not in ("hybrid", "svdrop", "search"):
            yield from [name, f"{name}+"] if kind.losses == (Gaussian(),) else [name]


@pytest.fixture(params=list(_shared_methods()))
def method(request):
    """Keywords of `decompose` for each solver. A plus stands for its nonnegative form."""
    return {"method": request.param.removesuffix("+")} | ({"nonnegative": True} if "+" in request.param else {})
