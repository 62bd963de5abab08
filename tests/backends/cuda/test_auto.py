"""Which device `auto` takes: by the amount of work, and by the memory that is free."""

import logging
import subprocess
import sys
import warnings

import numpy as np
import pytest

from gpucp import InputError, decompose
from gpucp.backends import compilation, devices
from gpucp.backends.cuda import activation
from gpucp.fitting import choice
from gpucp.fitting.choice import suits_gpu
from gpucp.fitting.memory import check as memory
from gpucp.fitting.memory.gpu import gpu_bytes
from tests import dense
from tests.fitting.test_memory import estimate_of, made_up

TALL = (3000, 300, 100), 3400


@pytest.fixture
def any_work(simulated, monkeypatch):
    """A tensor that is worth a GPU would take minutes on a simulated one."""
    monkeypatch.setattr(choice, "suits_gpu", lambda _: True)
    devices._best_device.cache_clear()
    return simulated


def leave_free(machine, size):
    machine.taken = machine.memory - machine.gpu.used - int(size)


# The comments set the CPU's milliseconds on 2 threads (docs/performance.md) against a GPU's host's on such a machine.
@pytest.mark.parametrize(
    ("shape", "nnz", "rank", "method", "expected"),
    [
        ((184, 184, 44), 10_394, 16, "als", False),  # 0.5 ms against 3.
        ((184, 184, 44), 10_394, 16, "mu", False),  # 2.4 against 7.
        ((184, 184, 44), 10_394, 16, "search", False),
        ((365, 24, 77, 31), 247_731, 10, "als", False),  # 1.8 against 3.
        ((365, 24, 77, 31), 247_731, 16, "mu", True),  # 22 against 7.
        ((365, 24, 77, 31), 247_731, 100, "als", True),  # 11 against 3.
        ((91, 24, 887, 1409), 1_378_268, 16, "als", True),  # 7.4 against 3.
        ((91, 24, 887, 1409), 1_378_268, 16, "search", True),
        ((184, 184, 44), 10_394, 16, "gcp-adam", False),
        ((50_000, 20_000, 101), 60_000, 16, "gcp-adam", True),
    ],
)
def test_a_gpu_suits_a_fit_whose_iteration_outlasts_its_launches(shape, nnz, rank, method, expected):
    assert suits_gpu(estimate_of(made_up(shape, nnz), rank, method, threads=2)) == expected


def test_more_threads_need_more_work_and_the_numpy_back_end_less():
    tensor = made_up((365, 24, 77, 31), 247_731)
    assert [suits_gpu(estimate_of(tensor, 48, "als", threads=threads)) for threads in (1, 8)] == [True, False]
    assert suits_gpu(estimate_of(tensor, 2, "als", "numpy", threads=8))


def test_a_small_fit_does_not_even_load_cupy():
    script = "import sys, gpucp; print(gpucp.decompose([[1, 2], [3, 5]], 1).device, 'cupy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "cpu False\n"


def test_a_search_that_stays_on_the_cpu_does_not_try_the_gpu_for_the_method_that_it_might_have_been(monkeypatch):
    tensor = made_up((365, 24, 77, 31), 50_000)
    assert [suits_gpu(estimate_of(tensor, 16, method)) for method in ("search", "mu")] == [False, True]
    monkeypatch.setattr(devices, "_best_device", None)
    assert decompose(tensor, 16, threads=1, max_iter=0).device == "cpu"


def test_a_small_fit_takes_the_cpu_quietly_and_a_large_one_the_gpu(simulated):
    with warnings.catch_warnings(action="error"):
        assert decompose(dense.planted_counts(), 3, max_iter=1).device == "cpu" and not simulated.launches
        assert decompose(made_up((365, 24, 77, 31), 100_000), 16, method="mu", threads=1, max_iter=0).device == "cuda"


def test_a_dense_array_on_the_gpu_stays_there(cupy):
    array = cupy.asarray(dense.planted_counts() + 1.0)
    assert decompose(array, 3, method="gcp-adam", max_iter=0).device == "cuda"


@pytest.mark.parametrize("share", [0.1, 0.6])  # At the second, mu would have had room.
@pytest.mark.parametrize("cause", ["small", "taken", "limited"])
def test_a_fit_too_large_for_the_gpu_takes_the_cpu_with_its_search_and_says_so(any_work, cupy, cause, share):
    tensor, pool = made_up(*TALL), cupy.get_default_memory_pool()
    room = int(share * gpu_bytes(estimate_of(tensor, 16, "search")).total)
    if cause == "small":
        any_work.memory = any_work.gpu.used + room
    elif cause == "taken":
        leave_free(any_work, room)
    pool.set_limit(pool.used_bytes() + room if cause == "limited" else 0)
    try:
        with pytest.warns(UserWarning) as said:
            result = decompose(tensor, 16, seed=0, max_iter=2)
    finally:
        pool.set_limit(0)
    assert (result.device, result.method, len(said), said[0].filename) == ("cpu", "search", 1, __file__)
    assert "but GPU 0 has" in str(said[0].message) and "free. So 'auto' takes device 'cpu'" in str(said[0].message)
    assert result.objective == decompose(tensor, 16, seed=0, max_iter=2, device="cpu").objective
    assert not any_work.counts["upload"]


def test_the_pools_reserve_and_a_tensor_that_is_there_already_count_as_free(any_work, cupy):
    tensor = made_up((40, 30, 51), 40_000)
    decompose(np.ones((1, 1, 1)), 4, device="cuda", max_iter=0)
    needed = gpu_bytes(estimate_of(tensor, 4, "als")).total
    cupy.empty(int(1.6 * needed), np.uint8)  # The pool keeps it.
    leave_free(any_work, 0)
    with warnings.catch_warnings(action="error"):
        assert [decompose(tensor, 4, method="als", max_iter=0).device for _ in range(2)] == ["cuda", "cuda"]


def test_a_lesser_method_on_the_gpu_where_no_device_has_room_for_a_search(any_work, monkeypatch):
    tensor = made_up(*TALL)
    decompose(np.ones((1, 1, 1)), 16, method="mu", device="cuda", max_iter=0)
    leave_free(any_work, 1.5 * gpu_bytes(estimate_of(tensor, 16, "mu")).total)
    share = memory.share
    monkeypatch.setattr(memory, "share", lambda needs, *more: 2 if needs.device == "cpu" else share(needs, *more))
    with pytest.warns(UserWarning, match="short for a search") as said:
        result = decompose(tensor, 16, max_iter=1)
    assert (result.device, result.method, len(said)) == ("cuda", "mu", 1)


def test_a_gpu_that_fills_up_during_the_fit_hands_over_to_the_cpu(any_work, cupy, tmp_path):
    def fill(seen):
        if seen.iteration == 2:
            cupy.get_default_memory_pool().free_all_blocks()
            leave_free(any_work, 0)

    tensor, options = made_up(*TALL), {"method": "qnr", "seed": 0, "max_iter": 5}
    with pytest.warns(UserWarning, match="ran out of memory.*So 'auto' takes device 'cpu'"):
        result = decompose(tensor, 16, callback=fill, checkpoint=tmp_path / "run", **options)
    assert result.device == "cpu" and result.iterations == 5
    assert result.objective == pytest.approx(decompose(tensor, 16, device="cpu", **options).objective, rel=1e-9)


def test_a_named_gpu_without_enough_free_memory_is_refused_before_anything_is_sent(simulated):
    leave_free(simulated, 10**6)
    with pytest.raises(InputError, match=r"but GPU 0 has 1\.\d MB free.*device 'cpu'"):
        decompose(made_up(*TALL), 16, method="popt", device="cuda")
    assert not simulated.counts["upload"]


def test_compiling_is_announced_until_it_has_been_done_once(cupy, monkeypatch, tmp_path, caplog):
    def fit():
        monkeypatch.setattr(activation, "_passed", set())
        activation._log_once.cache_clear()
        caplog.clear()
        decompose(dense.planted_counts(), 3, method="mu", device="cuda", max_iter=0)
        return [record.message for record in caplog.records if record.levelno >= logging.WARNING]

    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    (said,), later = fit(), fit()
    assert "compiling" in said and later == []
    for mark in tmp_path.iterdir():
        mark.unlink()
    with compilation.on_compiling(lambda: later.append("on the bar")):
        assert fit() == [] and later
