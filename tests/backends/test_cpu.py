"""What only the CPU back end has: layouts, threads and the compile cache."""

import os
import shutil
import signal
import subprocess
import sys
import tracemalloc
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest

import gpucp
from gpucp.backends import compilation
from gpucp.backends.cpu import chunked, compiling, signatures
from gpucp.backends.cpu.grouping import group_modes
from gpucp.backends.cpu.kernels import CpuKernels
from gpucp.backends.cpu.threads import run_together
from tests.backends.cuda.pool import pool_peaks


def event_tensor(shape, events=300_000):
    generator = np.random.default_rng(0)
    indices = np.column_stack([(size * generator.random(events) ** 3).astype(int) for size in shape])
    return gpucp.SparseTensor(indices, np.ones(events), shape)


def test_modes_with_few_tuples_are_grouped_and_others_are_not():
    paired = event_tensor((30, 24, 50, 60))
    assert [group.modes for group in group_modes(paired, 10_000)] == [(0, 1), (2, 3)]
    assert len(group_modes(event_tensor((5000, 5000, 5000)), 10_000)) == 3


def test_a_high_rank_keeps_the_grouping_where_tuples_are_few():
    X = event_tensor((100, 24, 80, 90))
    assert [len(CpuKernels(X, rank, "float64", 2).layout.sides) for rank in (8, 128)] == [2, 2]


@pytest.mark.parametrize("shape", [(30, 24, 90, 160), (40_000, 3000, 11)])
@pytest.mark.slow_if(lambda method: method not in ("mu", "als", "pdnr"))
def test_threads_change_only_the_rounding_and_repeat_exactly(method, shape):
    X = event_tensor(shape)
    fits = [gpucp.decompose(X, 20, seed=0, max_iter=2, device="cpu", threads=n, **method) for n in (1, 5, 5)]
    assert X._device_copies["cpu"][1].plan.parts == 5
    assert fits[0].objective == pytest.approx(fits[1].objective, rel=1e-9)
    for once, again in zip(fits[1].model.factors, fits[2].model.factors, strict=True):
        np.testing.assert_array_equal(once, again)


def test_a_long_mode_gets_no_copy_per_thread():
    X = event_tensor((200_000, 300, 300), events=2_000_000)
    layout = CpuKernels(X, 32, "float64", 64).layout
    assert layout.plan.parts == 64
    assert layout.side_of(0).outputs.targets.bounds[0, -1] <= X.shape[0] + 64


@pytest.mark.slow_if(lambda method, device: method not in ("mu", "als", "pdnr") or device == "cuda")
def test_nothing_is_of_size_nonzeros_times_rank(method, device):
    X, rank = event_tensor((200, 100, 150, 120), events=100_000), 64
    options = {"seed": 0, "max_iter": 1, "device": device, "threads": 2, **method}
    gpucp.decompose(np.ones((2, 2, 2, 2)), rank, **options)  # The compiler's memory is not the fit's.
    fit = partial(gpucp.decompose, X, rank, **options)
    if device == "cuda":
        peak = pool_peaks(fit).used
    else:
        tracemalloc.start()
        fit()
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert peak < X.nnz * rank * 8 / 2


def test_row_offsets_pass_32_bits():
    """Row 70,000,000 at rank 32. The pool is untouched zero pages but for two rows, so it costs no memory."""
    work = CpuKernels(gpucp.as_tensor(np.eye(2)), 32, "float32", 1).work
    try:
        pool = np.zeros((70_000_001, 32), np.float32)
    except MemoryError:
        pytest.skip("9 GB of address space can't be reserved")
    pool[3], pool[-1], out = 2, np.arange(32), np.empty((1, 32), np.float32)
    work.multiply_rows(np.array([[3, 70_000_000]], np.uint32), pool, out)
    np.testing.assert_array_equal(out[0], 2 * np.arange(32))


def test_kernels_leave_denormals_working():
    gpucp.decompose(np.eye(3), 2, device="cpu")
    assert np.float64(1e-308) / 1000 * 1000 > 0


def test_an_error_in_a_worker_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        run_together(divmod, [(1, 1), (1, 0)])
    assert run_together(divmod, [(7, 2), (9, 4), (1, 1)]) == [(3, 1), (2, 1), (1, 0)]


KERNEL = """
import numba, numpy as np
from gpucp.backends.cpu.compiling import compile_kernel
from gpucp.backends.cpu.probe import probe
kernel = compile_kernel(probe, (numba.float64,), "test")
print(kernel(0.0), sum(kernel.stats.cache_hits.values()))
"""


@pytest.fixture
def install(tmp_path):
    """A copy of the package with one tiny kernel, whose helper is in another file, and a way to run it."""
    shutil.copytree(Path(gpucp.__file__).parent, tmp_path / "gpucp", ignore=shutil.ignore_patterns("__pycache__"))
    folder = tmp_path / "gpucp/backends/cpu"
    (folder / "probe.py").write_text("from .part import part\ndef probe(x): return part(x)\n")
    (folder / "part.py").write_text("from .compiling import helper\n@helper\ndef part(x): return x + 1\n")

    def run(before="", **settings):
        environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | settings
        command = [sys.executable, "-B", "-c", before + KERNEL]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    return folder, run


def test_the_cache_is_used_and_follows_changes_to_helpers(install):
    folder, run = install
    assert (run(), run()) == (["1.0", "0"], ["1.0", "1"])
    (folder / "part.py").write_text((folder / "part.py").read_text().replace("x + 1", "x + 2"))
    assert run() == ["2.0", "0"]


EVERY_KERNEL = """
import sys, numpy as np, gpucp
from gpucp.backends.cpu.signatures import Compiled, compiled
counts = np.random.default_rng(0).poisson(0.7, (6, 5, 4))
for method in "als dgn mu popt pdnr ggn gcp-adam mirror".split():
    print(gpucp.decompose(counts, 2, method=method, device="cpu", threads=1, seed=0, max_iter=2).objective.hex())
for name in dir(Compiled):
    getattr(compiled("float64"), name)
print("numba.np.arraymath" in sys.modules)
import numba
assert numba.njit(lambda n: np.cumsum(np.ones(n))[-1])(3) == 3
"""


@pytest.mark.slow
def test_cached_kernels_run_without_numbas_compiler_which_still_works_afterwards():
    first, second = (subprocess.check_output([sys.executable, "-c", EVERY_KERNEL], text=True).split() for _ in range(2))
    assert second == [*first[:8], "False"]


def test_the_bar_says_when_kernels_are_compiled(tmp_path):
    script = "import gpucp; gpucp.decompose([[1, 2], [3, 4]], 1, method='als', progress=True)"
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True, "text": True}
    cold, warm = (subprocess.run([sys.executable, "-c", script], check=True, **options) for _ in range(2))
    assert "compiling" in cold.stderr and "compiling" not in warm.stderr


def test_the_clock_stands_still_while_a_kernel_is_compiled(monkeypatch):
    now, plain = [0.0], compiling._cached_if_possible

    def slow(*arguments):
        now[0] += 100
        return plain(*arguments)

    monkeypatch.setattr(compilation, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(compiling, "_cached_if_possible", slow)
    monkeypatch.setattr(signatures, "_libraries", {})
    result = gpucp.decompose(np.eye(3) + 1, 2, method="mu", device="cpu", max_iter=3, tol=0, max_time=1)
    assert now[0] > 0 and result.iterations == 3 and result.seconds == pytest.approx(0, abs=1e-9)


def test_a_damaged_cache_is_compiled_again_and_replaced(install):
    folder, run = install
    run()
    for file in folder.glob("__pycache__/probe*"):
        file.write_bytes(file.read_bytes()[:40])
    assert (run(), run()) == (["1.0", "0"], ["1.0", "1"])
    # Damage to the machine code leaves the pickle around it whole.
    (file,) = folder.glob("__pycache__/probe*.nbc")
    content = file.read_bytes()
    file.write_bytes(content[:300] + b"\xff" * 400 + content[700:])
    assert run() == ["1.0", "0"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "removal",
    [
        "del numba.core.runtime.rtsys",
        "del numba.core.cpu.CPUTargetOptions, numba.core.event; sys.modules['numba.core.event'] = None",
        "from numba.core.caching import Cache; Cache.load_overload = Cache._load_overload; del Cache._load_overload",
    ],
)
def test_a_numba_without_a_private_part_still_compiles_and_caches(install, removal):
    _, run = install
    compiler = "import sys, numba; numba.njit(lambda: 0)(); numba.core.registry.cpu_target.target_context.refresh()"
    assert [run(f"{compiler}; {removal}") for _ in range(2)] == [["1.0", "0"], ["1.0", "1"]]


@pytest.mark.parametrize("stops", [True, False])
def test_ctrl_c_is_not_lost_where_the_compiler_swallows_errors(monkeypatch, stops):
    class Finalizer:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def handle(*_):
        handled.append(1)
        if stops:
            raise KeyboardInterrupt

    def compile_it(named, signature):
        if not handled:
            Finalizer()
        compiled.append(numba.njit([signature])(named))
        return compiled[-1]

    handled, compiled, before = [], [], signal.signal(signal.SIGINT, handle)
    monkeypatch.setattr(compiling, "_through_cache", compile_it)
    try:
        with pytest.raises(KeyboardInterrupt) if stops else nullcontext():
            assert compiling.compile_kernel(lambda x: x + 1, (numba.float64,), "test")(1) == 2
    finally:
        signal.signal(signal.SIGINT, before)
    assert (len(handled), len(compiled)) == (1, 0 if stops else 1)


def test_an_install_that_cannot_be_written_uses_the_users_cache_or_none(install, tmp_path):
    folder, run = install
    (folder / "__pycache__").touch()  # A file in the way stops root too, which permissions would not.
    home = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    assert (run(**home), run(**home)) == (["1.0", "0"], ["1.0", "1"])
    assert run(**dict.fromkeys(home, str(folder / "__pycache__"))) == ["1.0", "0"]


def test_without_numba_auto_warns_once_and_cpu_is_an_error():
    script = """
import sys, warnings
sys.modules["numba"] = None
import gpucp
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    print([gpucp.decompose([[1, 2], [3, 4]], 1).device for _ in range(2)], len(caught))
try:
    gpucp.decompose([[1, 2], [3, 4]], 1, device="cpu")
except gpucp.InputError as error:
    print(error)
"""
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert lines[0] == "['numpy', 'numpy'] 1" and "Numba failed to load" in lines[1]


@pytest.mark.parametrize("threads", [1, 2, 7])
@pytest.mark.parametrize("bound", [1, 5, 10**6, 2**60])
def test_a_sort_on_several_threads_is_the_stable_one(threads, bound):
    keys = (bound * np.random.default_rng(0).random(500_001) ** 8).astype(np.int64)
    order = chunked.stable_order(keys.__getitem__, len(keys), bound, threads)
    np.testing.assert_array_equal(order, np.argsort(keys, kind="stable"))
    np.testing.assert_array_equal(chunked.sorted_keys(keys.copy(), threads), keys[order])
    np.testing.assert_array_equal(chunked.row_counts(keys % 9, 9, threads), np.bincount(keys % 9, minlength=9))
