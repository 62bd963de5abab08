import json
import re
import tracemalloc

import numpy as np
import pytest

import gpucp
from gpucp import InputError, decompose
from gpucp.cli import main
from gpucp.fitting import checks
from gpucp.fitting.memory import check as memory
from gpucp.fitting.memory import limits
from gpucp.fitting.memory.estimate import Estimate
from gpucp.solvers.base import SOLVERS
from gpucp.tensor import SparseData
from tests.mpi import on_processes


def made_up(shape, nnz):
    generator = np.random.default_rng(0)
    indices = np.column_stack([generator.permutation(nnz) % size for size in shape])
    return gpucp.SparseTensor(indices, generator.integers(1, 5, nnz), shape)


LONG = (20_000, 3000, 500), 30_000


def estimate_of(tensor, rank, method, device="cpu", dtype="float64", threads=1):
    solver, loss, nonnegative = checks.choose_method(SparseData(tensor), checks.checked_solver(method), None, None)
    options = {"solver": solver, "loss": loss, "nonnegative": nonnegative, "dtype": np.dtype(dtype)}
    return Estimate(data=SparseData(tensor), rank=rank, device=device, threads=threads, **options)


def allocated(tensor, rank, **options):
    decompose(np.eye(3) + 1, 2, device="cpu", **options)
    tracemalloc.start()
    try:
        decompose(tensor, rank, seed=0, tol=0, device="cpu", threads=1, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "hybrid"])
def test_the_estimate_follows_each_solvers_arrays(name):
    method = SOLVERS[name](epoch_steps=1) if SOLVERS[name].only_samples else name
    iterations = {"pdnr": 1, "qnr": 12, "gcp-lbfgs": 12, "search": 14}.get(name, 3)
    tensor = made_up(*LONG)
    peak = allocated(tensor, 32, method=method, max_iter=iterations)
    tensor.release()
    assert estimate_of(tensor, 32, method).on_host().total == pytest.approx(peak, rel=0.25)


@pytest.mark.parametrize("method", ["als", "dgn", "pdnr"])
def test_the_estimate_follows_a_rank_above_the_modes_lengths(method):
    tensor = made_up((30, 20, 10), 2000)
    peak = allocated(tensor, 400, method=method, max_iter=1)
    # LAPACK's own buffers aren't traced, so this holds only one side.
    assert 0.75 * peak < estimate_of(tensor, 400, method).on_host().total < estimate_of(tensor, 400, method).rough_bound


@pytest.mark.parametrize("shape", [(300, 24, 60, 50), (2000, 1500, 1000)])
@pytest.mark.parametrize(("method", "dtype"), [("als", "float32"), ("popt", "float64"), ("pdnr", "float64")])
def test_the_estimate_follows_the_nonzeros(shape, method, dtype):
    tensor = made_up(shape, 1_000_000)
    peak = allocated(tensor, 4, method=method, max_iter=1, dtype=dtype)
    tensor.release()
    needs = estimate_of(tensor, 4, method, dtype=dtype)
    assert needs.on_host().total == pytest.approx(peak, rel=0.25)
    assert needs.rough_bound > needs.on_host(closely=False).total > 0.9 * needs.on_host().total


def test_a_hopeless_fit_is_refused_before_any_work_and_a_tight_one_is_warned_of(monkeypatch):
    tensor = made_up(*LONG)
    monkeypatch.setattr(limits, "in_use", lambda: 1e8)
    monkeypatch.setenv("GPUCP_MEMORY_GB", "0.25")
    message = (
        r"'popt' at rank 100 needs about 4\d\d.\d MB \(.* nonzeros, .* factors .*\), but this machine has 250.0 MB"
    )
    with pytest.raises(InputError, match=message + ".*a rank of at most about .*'mu'.*'float32'") as caught:
        decompose(tensor, 100, method="popt", device="cpu")
    assert isinstance(caught.value, MemoryError) and not tensor._device_copies
    decompose(tensor, int(re.search(r"about (\d+),", str(caught.value))[1]), method="popt", max_iter=0, device="cpu")
    tensor.release()
    monkeypatch.setenv("GPUCP_MEMORY_GB", "0.39")
    with pytest.warns(UserWarning, match="It may run out"):
        decompose(tensor, 100, method="popt", device="cpu", max_iter=0)
    monkeypatch.setenv("GPUCP_MEMORY_GB", "lots")
    with pytest.raises(InputError, match="GPUCP_MEMORY_GB must be a number"):
        decompose(tensor, 100)


def test_auto_searches_only_with_room_to_spare(monkeypatch):
    tensor = made_up(*LONG)
    monkeypatch.setattr(limits, "in_use", lambda: 0)
    monkeypatch.setenv("GPUCP_MEMORY_GB", "1")
    assert decompose(tensor, 100, max_iter=0, device="cpu").method == "search"
    monkeypatch.setenv("GPUCP_MEMORY_GB", "0.25")
    with pytest.warns(UserWarning, match="short for a search, so 'auto' takes 'mu'"):
        assert decompose(tensor, 100, max_iter=0, device="cpu").method == "mu"


@on_processes(2)
def test_the_processes_of_a_machine_count_together(comm, _):
    limits.in_use, limits.host_limit = lambda: 0, lambda: 4e8
    with pytest.raises(MemoryError, match=r"needs about [67]\d\d.\d MB.*for its 2 processes"):
        decompose(made_up(*LONG), 100, method="popt", device="cpu", comm=comm)


def test_the_lowest_limit_of_a_container_or_a_job_counts(tmp_path):
    for name, content in {
        "two": "0::/job/step\n",
        "job/memory.max": "3000\n",
        "job/step/memory.max": "max\n",
        "one": "5:cpu:/a\n4:memory:/a\n",
        "memory/a/memory.limit_in_bytes": "2000\n",
        "memory/memory.limit_in_bytes": "9000\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert [limits.cgroup_limit(tmp_path / name, tmp_path) for name in ("two", "one", "none")] == [3000, 2000, np.inf]


def test_info_gives_the_estimates(tmp_path, capsys, monkeypatch):
    gpucp.write_tensor(made_up(*LONG), path := tmp_path / "t.npz")
    assert main(["info", str(path), "--rank", "1000", "--json"]) == 0
    methods = json.loads(capsys.readouterr().out)["memory"]["methods"]
    one_copy = 8 * 1000 * sum(LONG[0])
    assert methods["popt"]["host"] > methods["popt"]["device"] > methods["mu"]["device"] > 4 * one_copy
    monkeypatch.setenv("GPUCP_MEMORY_GB", "1")
    assert main(["info", str(path), "--rank", "1000", "--method", "dgn", "--dtype", "float32"]) == 0
    assert re.search(r"rank 1000 in float32.*\n.*\n  dgn .* GB .*too much", capsys.readouterr().out)
    for flags in ["--rank", "0"], ["--method", "mu"], ["--rank", "2", "--method", "nope"]:
        assert main(["info", str(path), *flags]) == 2


def test_info_estimates_for_modes_of_any_length(tmp_path, capsys):
    (tmp_path / "t.tns").write_text(f"1 1 1 1\n{2**60} {2**40} 3 -2\n")
    assert main(["info", str(tmp_path / "t.tns"), "--rank", "2", "--json"]) == 0
    methods = json.loads(capsys.readouterr().out)["memory"]["methods"]
    assert list(methods) == ["auto", "als", "dgn"] and methods["als"]["host"] > 2**60


def test_small_fits_are_spared_the_estimate(monkeypatch):
    monkeypatch.setattr(memory, "_on_machine", None)
    assert decompose(np.eye(3), 2, max_iter=0).method == "search"
