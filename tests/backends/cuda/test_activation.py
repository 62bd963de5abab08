"""Choosing a GPU, and what is said when there is none to use."""

import ctypes
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import gpucp
from gpucp import InputError, decompose
from gpucp.backends import devices
from gpucp.backends.cuda import activation
from gpucp.backends.devices import _best_device
from gpucp.cli import main
from gpucp.fitting import choice
from gpucp.fitting.memory import check as memory
from tests import dense
from tests.backends.cuda.pool import pool_peaks

X = dense.planted_counts()


@pytest.fixture
def driver(simulated, monkeypatch):
    """The real `auto` for work of any size, and a driver library that is missing until a test gives it a status."""
    found, load = SimpleNamespace(status=None), ctypes.CDLL

    def load_driver(name, *arguments, **options):
        if name != "libcuda.so.1":
            return load(name, *arguments, **options)
        if found.status is None:
            raise OSError(name)
        return SimpleNamespace(cuInit=lambda flags: found.status)

    monkeypatch.setattr(ctypes, "CDLL", load_driver)
    monkeypatch.setattr(devices, "_best_device", _best_device)
    monkeypatch.setattr(choice, "suits_gpu", lambda _: True)
    _best_device.cache_clear()
    yield found
    _best_device.cache_clear()


def auto_twice():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (device,) = {decompose(X, 2, max_iter=1).device for _ in range(2)}
    return device, [str(warning.message) for warning in caught]


def test_auto_takes_the_gpu(driver):
    assert auto_twice() == ("cuda", [])


@pytest.mark.parametrize(
    ("state", "driver_status", "message", "warns"),
    [
        ({"status": 35, "driver": 0}, None, "no NVIDIA driver is loaded. Install one", False),
        ({"status": 100}, 100, "finds no GPU. Check nvidia-smi and CUDA_VISIBLE_DEVICES", False),
        ({"status": 35, "driver": 12040}, 0, r"supports CUDA 12\.4, which is too old.*cuda12", True),
        ({"status": 803}, 803, "driver doesn't answer.*803", True),
        ({"status": 3}, 3, "doesn't survive a fork.*spawn", True),
        ({"memory": 0}, 0, "Out of memory.*Free some", True),
    ],
)
def test_each_fault_is_named(simulated, driver, monkeypatch, state, driver_status, message, warns):
    monkeypatch.setattr(activation, "_passed", set())
    vars(simulated).update(state)
    driver.status = driver_status
    with pytest.raises(InputError, match=f"Device 'cuda' can't be used: .*{message}"):
        decompose(X, 2, device="cuda")
    device, said = auto_twice()
    assert (device, len(said)) == ("cpu", warns)


@pytest.mark.parametrize("has_gpu", [False, True])
def test_without_cupy(driver, monkeypatch, has_gpu):
    monkeypatch.setitem(sys.modules, "cupy", None)
    driver.status = 0 if has_gpu else None
    with pytest.raises(InputError, match=r"CuPy is not installed.*gpucp\[cuda13\] or gpucp\[cuda12\]"):
        decompose(X, 2, device="cuda")
    device, said = auto_twice()
    assert device == "cpu" and ["CuPy is not installed" in text for text in said] == [True] * has_gpu


def test_a_missing_cuda_library_is_found_before_auto_chooses(driver, cupy, monkeypatch):
    def missing(_):
        raise ImportError("libcusolver.so.12: cannot open shared object file")

    monkeypatch.setattr(activation, "_passed", set())
    monkeypatch.setattr(cupy.linalg, "inv", missing)
    device, (said,) = auto_twice()
    assert device == "cpu" and "libcusolver" in said and "gpucp[cuda13]" in said


def test_an_old_cupy_is_refused(cupy, monkeypatch):
    monkeypatch.setattr(cupy, "__version__", "14.0.1")
    with pytest.raises(InputError, match=r"CuPy 14\.0\.1 is too old\. Upgrade it to 14\.1"):
        decompose(X, 2, device="cuda")


def test_a_forked_child_is_told_so_even_if_it_can_still_count_the_gpus(cupy, monkeypatch):
    def not_initialised(*_):
        raise cupy.cuda.runtime.CUDARuntimeError(3)

    monkeypatch.setattr(cupy.cuda, "Device", not_initialised)
    with pytest.raises(InputError, match="'spawn'"):
        decompose(X, 2, device="cuda:1")


def test_doctor_fails_when_a_kernel_crashes(simulated, cupy, monkeypatch, capsys):
    def crash(*_, **__):
        raise cupy.cuda.runtime.CUDARuntimeError(700)

    monkeypatch.setattr(cupy.RawKernel, "__call__", crash)
    assert main(["doctor", "--ranks", "3"]) == 1 and "status 700" in capsys.readouterr().out


def test_no_such_gpu(simulated):
    with pytest.raises(InputError, match=r"'cuda:2' can't be used: there is no such GPU.*cuda:0 to cuda:1"):
        decompose(X, 2, device="cuda:2")


@pytest.mark.parametrize("share", [0.2, 0.6, 0.95])
def test_running_out_of_memory_says_what_was_needed_and_frees_what_was_taken(simulated, cupy, monkeypatch, share):
    tensor, pool = gpucp.as_tensor(dense.random_counts((20, 20, 20))), cupy.get_default_memory_pool()
    decompose(X, 2, device="cuda", max_iter=0)
    peak = pool_peaks(lambda: decompose(tensor, 2, method="popt", device="cuda", max_iter=1)).used
    tensor.release()
    pool.free_all_blocks()
    simulated.memory, before = simulated.gpu.used + int(share * peak), pool.used_bytes()
    monkeypatch.setattr(memory, "check", lambda *_: None)  # As if another program came after the estimate.
    message = r"ran out of memory.*needs about 1\d\d\.\d kB for the nonzeros.*the GPU has.*float32.*device='cpu'"
    with pytest.raises(InputError, match=message) as caught:
        decompose(tensor, 2, method="popt", device="cuda", max_iter=1)
    assert isinstance(caught.value, MemoryError) and pool.used_bytes() == before


def test_doctor_checks_every_gpu_and_the_cpu(simulated, capsys):
    assert main(["doctor", "--order", "3", "--ranks", "5", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    checked = {device["device"]: len(device["checks"]) for device in facts["devices"]}
    assert checked == {"cuda:0": 2, "cuda:1": 2, "cpu": 2, "numpy": 0} and facts["auto"] == "cuda"
    assert facts["versions"]["numpy"] == np.__version__ and {own.gpu for own in simulated.launches} == {0, 1}


def test_doctor_on_this_machine_with_its_gpus_hidden():
    done = subprocess.run([sys.executable, "-m", "gpucp", "doctor", "--ranks", "3"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "") and "can't be used" in done.stdout
    assert done.stdout.count("all kernels agree") == 2 and "'auto' takes cpu" in done.stdout


@pytest.mark.parametrize(("required", "outcome"), [("", "1 skipped"), ("1", "1 error")])
def test_a_required_gpu_that_is_missing_fails_the_run(required, outcome):
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "-k", "test_nothing_to_do", "-m", "gpu"]
    done = subprocess.run(
        [*command, Path(__file__).parents[1] / "test_kernels.py"],
        env=os.environ | {"GPUCP_REQUIRE_GPU": required},
        capture_output=True,
        text=True,
    )
    assert outcome in done.stdout and bool(done.returncode) == bool(required)
