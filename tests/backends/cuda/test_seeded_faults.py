"""The checks can fail: each fault here is put into the real source or launcher, and must be caught."""

import importlib
import re

import numpy as np
import pytest

import gpucp
from gpucp.backends.cuda import activation, launching, sources
from tests import dense
from tests.simulated_gpu.kernels import KernelFault

FAULTS = {
    "no barrier before merging runs": (
        "carry_rows[blockIdx.x] = row;\n    __syncthreads();",
        "carry_rows[blockIdx.x] = row;",
        "race|uninitialised",
    ),
    "no barrier before reusing shared memory": ("__syncthreads();  \n  return total;", "return total;", "race"),
    "no barrier in Cholesky": ("/= lower[packed(j, j)];\n    __syncthreads();", "/= lower[packed(j, j)];", "race"),
    "a shared atomic made plain": (
        "atomicAdd(sums + (mode * SLOTS + target % SLOTS) * LANES + lane(), value);",
        "sums[(mode * SLOTS + target % SLOTS) * LANES + lane()] += value;",
        "sampled_mttkrp: race",
    ),
    "a global atomic made plain": ("atomicAdd(entry, value);", "*entry += value;", "row_hessians: race"),
    "one nonzero too many": ("first + done < nonzeros.count", "first + done <= nonzeros.count", "out of bounds"),
    "one shared entry too many": ("leads && end < GROUPS &&", "leads && end <= GROUPS &&", "out of bounds.*last_rows"),
    "no barrier between two stretches of columns": (
        "out[offset(blockIdx.x) * columns + own] = sum;\n    }\n    __syncthreads();",
        "out[offset(blockIdx.x) * columns + own] = sum;\n    }\n    sums[threadIdx.x] = 0;",
        "column_sums_float64: race",
    ),
    "shared memory not cleared": ("at += BLOCK) sums[at] = 0;", "at += BLOCK) {}", "uninitialised shared"),
    "a barrier that some threads skip": (
        "const int row = carry_rows[blockIdx.x];",
        "const int row = carry_rows[blockIdx.x]; if (threadIdx.x >= 32) return;",
        "divergent barrier",
    ),
    "a shuffle that some lanes skip": (
        "if (lane() == source) kept = result;",
        "if (lane() == source) kept = from_lane(result, source);",
        "divergent shuffle",
    ),
}


@pytest.fixture
def seed_fault(simulated, monkeypatch):
    monkeypatch.setattr(activation, "_passed", set())

    def seed(right, wrong):
        text = sources.joined_files()
        assert text.count(right) == 1
        monkeypatch.setattr(sources, "joined_files", lambda: text.replace(right, wrong))

    return seed


def run_every_kernel(precision="float64"):
    return activation.deviations(importlib.import_module("cupy"), 3, 5, precision)


def test_the_unchanged_source_passes_and_every_kernel_of_it_runs(simulated):
    assert all(deviation.passed for deviation in [*run_every_kernel(), *run_every_kernel("float32")])
    kernels = set(sources.signatures(sources.variant_for(3, 5, "float64")))
    assert kernels - {launch.kernel for launch in simulated.launches} == set()


@pytest.mark.parametrize("fault", FAULTS)
def test_the_simulated_gpu_catches(fault, seed_fault, cupy):
    right, wrong, message = FAULTS[fault]
    seed_fault(right, wrong)
    with pytest.raises(cupy.cuda.driver.CUDADriverError, match=message) as caught:
        run_every_kernel()
    assert re.search(r"at \w+\.cuh?:\d+", str(caught.value))


def test_a_python_int_for_an_int_is_caught(simulated, monkeypatch):
    monkeypatch.setattr(launching.Program, "_typed", lambda self, kernel, parameter, value: value)
    with pytest.raises(KernelFault, match=r"argument 3 has the wrong type: int64 for \.u32"):
        run_every_kernel()


def test_a_misread_signature_is_caught(simulated, monkeypatch):
    monkeypatch.setitem(sources._C_TYPES, "long long", "int32")
    with pytest.raises(KernelFault, match=r"wrong type: int32 for \.u64"):
        run_every_kernel()


@pytest.mark.parametrize(
    "spoil", [lambda pool: pool.astype(np.float32), lambda pool: pool[:, ::2], lambda pool: pool.get()]
)
def test_the_launcher_refuses_an_array_that_the_kernel_would_misread(simulated, spoil):
    work = activation.open_kernels(gpucp.as_tensor(np.ones((2, 2, 2))), 5, "cuda", np.dtype("float64")).work
    with pytest.raises(TypeError, match="mttkrp needs pool as a contiguous float64 array on the device"):
        work.sum_rows("mttkrp", 0, work.new_sums(0), weights=work.values, pool=spoil(work.pool))


LOST_CARRY = "blockIdx.x + group(); block <", "blockIdx.x + group() + 1; block <"


def test_a_wrong_sum_stops_a_fit_on_cuda_before_it_starts(seed_fault):
    seed_fault(*LOST_CARRY)
    with pytest.raises(gpucp.InputError, match=r"self-check failed: mttkrp, phi, .* gave wrong results"):
        gpucp.decompose(dense.planted_counts(), 3, device="cuda")


def test_a_fault_in_one_variant_alone_is_caught_at_its_first_use(seed_fault):
    seed_fault("c = 1; c < COLUMNS; ++c) total +=", "c = 1; c < COLUMNS && c < 2; ++c) total +=")
    assert gpucp.decompose(dense.planted_counts(), 5, device="cuda", max_iter=0).device == "cuda"
    with pytest.raises(gpucp.InputError, match=r"self-check failed: model_values, .* at order 3, rank 10, float64"):
        gpucp.decompose(dense.planted_counts(), 10, device="cuda")


def test_doctor_names_wrong_kernels_and_fails(seed_fault, capsys):
    from gpucp.cli import main

    seed_fault(*LOST_CARRY)
    assert main(["doctor", "--order", "3", "--ranks", "5"]) == 1
    assert "WRONG: mttkrp" in (out := capsys.readouterr().out) and "'auto' takes cpu" in out
