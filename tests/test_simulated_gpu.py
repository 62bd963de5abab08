"""The simulated GPU itself: CuPy on it agrees with NumPy, and it refuses what a GPU would get wrong."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.special

from tests.simulated_gpu.kernels import KernelFault

ROOT = Path(__file__).parents[1]
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, 2.5, -3.5, 1e-30, 1e30, np.inf, -np.inf, np.nan]


@pytest.fixture
def kernel(simulated, cupy):
    def make(parameters, body):
        return cupy.RawKernel(f'extern "C" __global__ void own({parameters}) {{ int t = threadIdx.x; {body} }}', "own")

    return make


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_cudas_own_mathematics_agrees_with_numpys(cupy, dtype):
    """Its functions are long runs of integer and floating-point instructions, so few errors could pass."""
    generator, names = (
        np.random.default_rng(0),
        ["exp", "expm1", "log", "log1p", "sqrt", "tanh", "rint", "floor", "erf"],
    )
    x = np.concatenate([generator.normal(size=500) * 10 ** generator.uniform(-6, 1.2, 500), SPECIAL]).astype(dtype)
    body = "".join(f"y{k} = {name}(x);" for k, name in enumerate(names)) + "power = pow(abs(x), (T)1.7);"
    outputs = ", ".join(f"T y{k}" for k in range(len(names)))
    results = cupy.ElementwiseKernel("T x", f"{outputs}, T power", body, "mathematics")(cupy.asarray(x))
    with np.errstate(all="ignore"):
        expected = [getattr(np, name, scipy.special.erf)(x) for name in names] + [np.abs(x) ** x.dtype.type(1.7)]
    for own, right in zip(results, expected, strict=True):
        np.testing.assert_allclose(own.get(), right, rtol=8 * np.finfo(dtype).eps, atol=np.finfo(dtype).tiny)


@pytest.mark.parametrize("dtype", ["int8", "uint16", "int32", "uint32", "int64", "uint64"])
def test_integers_wrap_divide_and_shift_as_numpys(cupy, dtype):
    limits = np.iinfo(dtype)
    a, b = np.random.default_rng(0).integers(limits.min, limits.max, (2, 300), dtype, endpoint=True)
    b = np.abs(b >> 3) + 1
    body = "p = a * b - a; q = a / b; r = a >> (b & 7); s = max(a, b) ^ ~a; f = a;"
    mixed = cupy.ElementwiseKernel("T a, T b", "T p, T q, T r, T s, float64 f", body, "integers")
    expected = a * b - a, (a - np.fmod(a, b)) // b, a >> (b & 7), np.maximum(a, b) ^ ~a, a.astype(float)
    for own, right in zip(mixed(cupy.asarray(a), cupy.asarray(b)), expected, strict=True):
        np.testing.assert_array_equal(own.get(), right)


@pytest.mark.parametrize(
    "formula",
    [
        lambda xp, a: a.sum(axis=0) + a.max(axis=1)[:40] + a.argmin() + a.argmax(axis=0),
        lambda xp, a: a[a > 0].cumsum(),
        lambda xp, a: xp.sort(a)[:, 3] + xp.argsort(a[:, 0]) + xp.bincount((a > 0).sum(axis=1), minlength=50),
        lambda xp, a: xp.linalg.solve(a.T @ a, a[0]) + xp.linalg.eigvalsh(a.T @ a),
        lambda xp, a: xp.linalg.svd(a, compute_uv=False) + abs(xp.linalg.qr(a, "r")).diagonal(),
        lambda xp, a: xp.einsum("ij,ik->jk", a, a) + (a.reshape(2, 25, 40).transpose(0, 2, 1) @ a[:25]).sum(axis=0),
    ],
    ids=["reductions", "scans", "sorting", "solving", "factoring", "products"],
)
def test_array_functions_agree_with_numpys(cupy, formula):
    array = np.random.default_rng(0).normal(size=(50, 40))
    np.testing.assert_allclose(formula(cupy, cupy.asarray(array)).get(), formula(np, array), rtol=1e-9)


def test_lanes_that_part_meet_again_at_shuffles_votes_and_barriers(kernel, cupy):
    body = """int own = 0; for (int k = 0; k < t % 7; ++k) own += in[k];
        if (t % 32 < 16) own += __shfl_down_sync(0xffff, own, 1, 8); else own -= __shfl_up_sync(0xffff0000, own, 2, 16);
        out[t] = own + 1000 * __popc(__ballot_sync(~0u, t % 3 == 0)) + 100000 * __syncthreads_count(t < 41);"""
    out, t = cupy.empty(64, np.int32), np.arange(64)
    kernel("const int* in, int* out", body)((1,), (64,), (cupy.asarray(np.arange(1, 8, dtype=np.int32)), out))
    own = (t % 7) * (t % 7 + 1) // 2
    own += np.where(
        t % 32 < 16, own[np.where(t % 8 < 7, np.minimum(t + 1, 63), t)], -own[np.where(t % 16 > 1, t - 2, t)]
    )
    np.testing.assert_array_equal(out.get(), own + 1000 * 11 + 100000 * 41)


@pytest.mark.parametrize(
    ("body", "blocks", "fault"),
    [
        ("a[t + 1] = 1;", 1, r"out of bounds in block 0, thread 31.*byte 256 of argument 0, which has 256"),
        ("a[t] = 1;", 2, "race in block 1"),
        ("a[t] = a[t ^ 1];", 1, "race in block 0"),
        ("a[t] = __ldg(a + t) + 1;", 1, "read-only load of an array that is written"),
        ("*(double*)((char*)a + 4) = 1;", 1, "misaligned"),
        ('asm volatile("brkpt;");', 1, r"isn't simulated.*brkpt"),
    ],
)
def test_a_fault_in_a_kernel_is_named(kernel, cupy, body, blocks, fault):
    with pytest.raises(cupy.cuda.driver.CUDADriverError, match=fault):
        kernel("double* a", body)((blocks,), (32,), (cupy.zeros(100)[:32],))


def test_a_launch_that_a_gpu_would_misread_or_refuse_is_stopped(kernel, cupy):
    copy, array = kernel("double* to, const double* of, float by", "to[t] = of[t] * by;"), cupy.ones(64)
    half = np.float32(0.5)
    for arguments, fault in [
        ((array, array + 1), "2 arguments for 3"),
        ((array, array + 1, np.int32(1)), r"int32 for \.f32"),
        ((array[::2], array + 1, half), "not contiguous"),
    ]:
        with pytest.raises(KernelFault, match=fault):
            copy((1,), (32,), arguments)
    with pytest.raises(KernelFault, match="CuPy would launch one block"):
        copy((0,), (32,), (array, array + 1, half))
    with pytest.raises(cupy.cuda.driver.CUDADriverError, match="is written, and overlaps"):
        copy((1,), (8,), (array[:16], array[8:], half))
    with pytest.raises(cupy.cuda.driver.CUDADriverError, match="50000 bytes of shared memory"):
        copy((1,), (32,), (array, array + 1, half), shared_mem=50_000)
    with pytest.raises(cupy.cuda.driver.CUDADriverError, match="doesn't have 70000 bytes"):
        copy.max_dynamic_shared_size_bytes = 70_000
    with cupy.cuda.Device(1), pytest.raises(KernelFault, match="is on GPU 0, while GPU 1 is current"):
        copy((1,), (32,), (array, array, half))


def test_transfers_and_syncs_are_counted_and_fresh_memory_is_poisoned(simulated, cupy):
    array = cupy.empty(10)
    array.set(np.ones(10))
    assert float(array.sum()) == 10 and len(array.get()) == 10
    assert simulated.transfers == [("upload", 80), ("download", 8), ("download", 80)] and simulated.counts["sync"] >= 2
    del array
    assert np.isnan(cupy.empty(10).get()).all()


SCRIPT = """
import sys, cupy, gpucp
try:
    cupy.empty(60_000_000, "u1")
except MemoryError:
    print(sys.argv[1:], __name__, cupy.cuda.Device().compute_capability, cupy.cuda.Device().mem_info[1])
sys.exit(7 * (gpucp.decompose([[1, 2], [3, 5]], 1, method="als", device="cuda").device == "cuda"))
"""


@pytest.mark.parametrize("architecture", ["89", pytest.param("120", marks=pytest.mark.slow)])
def test_the_command_runs_a_script_with_its_arguments(simulated, tmp_path, architecture):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "tests.simulated_gpu", "--memory-mb", "50", "--arch", f"sm_{architecture}", script]
    done = subprocess.run([*command, "--arch", "-m"], cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (7, f"['--arch', '-m'] __main__ {architecture} 50000000\n"), done.stderr


def test_a_test_that_skips_on_the_simulated_gpu_fails(simulated, tmp_path):
    (tmp_path / "test_it.py").write_text("import pytest\n@pytest.mark.gpu\n@pytest.mark.skip\ndef test_it(): pass")
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-p",
        "tests.conftest",
        "--simulated-gpu",
        "-c",
        "pyproject.toml",
        tmp_path,
    ]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 1 and "It must not skip" in done.stdout
