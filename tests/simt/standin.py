"""A strict stand-in for `cupy` on NumPy, whose RawKernel runs in the emulator.

It has only the functions and keywords that gpucp uses; `test_standin.py` holds each against the real CuPy's.
"""

import sys
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import numpy as np
import scipy.linalg

from tests.simt import machine
from tests.simt.arrays import UFUNCS, Device, compute, inside, ndarray, on_device, produced
from tests.simt.emulator import KernelFault, Module

_DEFAULT_SHARED_BYTES = 48 * 1024


class RawKernel:
    def __init__(self, code, name, options=()):
        self.code, self.name, self.options, self._shared_limit = code, name, options, _DEFAULT_SHARED_BYTES

    @property
    def max_dynamic_shared_size_bytes(self):
        return self._shared_limit

    @max_dynamic_shared_size_bytes.setter
    def max_dynamic_shared_size_bytes(self, size):
        if size > machine.now.attributes["MaxSharedMemoryPerBlockOptin"]:
            raise KernelFault(f"{self.name}: the card doesn't have {size} bytes of shared memory")
        self._shared_limit = size

    def __call__(self, grid, block, args, *, shared_mem=0):
        (threads,) = block
        if not all(type(size) is int for size in (*grid, threads)) or type(args) is not tuple:
            raise TypeError("A launch takes tuples, and sizes as Python integers.")
        # CuPy would launch one block for a grid of none.
        if min(grid) < 1 or grid[0] >= 2**31 or max(grid[1:], default=1) >= 2**16 or not 0 < threads <= 256:
            raise KernelFault(f"{self.name}: a grid of {grid} with {threads} threads")
        if shared_mem > self._shared_limit:
            raise KernelFault(f"{self.name}: {shared_mem} bytes of shared memory, without asking for them")
        machine.now.launches.append((self.name, machine.now.current.card, machine.now.current.stream))
        machine.now.operate("kernels", *(passed := list(map(_as_passed, args))))
        Module(self.code).launch(self.name, grid, threads, passed, shared_mem)


def _as_passed(value):
    """A Python int arrives as `long long` and a float as `double`."""
    return None if value is None else {int: np.int64, float: np.float64}.get(type(value), inside)(value)


class Stream:
    def __enter__(self):
        self._before, machine.now.current.stream = machine.now.current.stream, self
        return self

    def __exit__(self, *error):
        machine.now.current.stream = self._before

    def synchronize(self):
        machine.now.counts["sync"] += 1
        machine.now.synchronised_at = machine.now.work.copy()


def _device_count():
    if machine.now.status:
        raise machine.CUDARuntimeError(machine.now.status)
    return machine.now.cards


def _array(value):
    return inside(value, scalars=False)


def _allocate(shape, dtype, byte):
    machine.now.reserve(int(np.prod(shape)) * np.dtype(dtype).itemsize)
    array = np.empty(shape, dtype)
    array.reshape(-1).view(np.uint8).fill(byte)
    return ndarray(array) if byte else produced(array)


def _asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        raise TypeError("This array is on the device already.")
    machine.now.transfer("upload", array := np.array(a, dtype, order=order or "K"))
    return ndarray(array)


def _argsort(a, *, kind=None):
    # CuPy copies the keys and makes 64-bit positions, and the radix sort doubles both.
    machine.now.reserve(2 * a.size * (a.dtype.itemsize + 8))
    return on_device(np.argsort(_array(a), kind="stable"))


def _waiting(function, *operands, **options):
    """For a result whose size depends on the data."""
    machine.now.counts["sync"] += 1
    return compute(function, *operands, **options)


def _ufunc(function):
    def apply(*operands, out=None):
        return compute(function, *operands, out=None if out is None else _array(out))

    apply.is_ufunc = True
    return apply


def _quietly(function, matrices):
    """CuPy's solvers raise nothing for a bad matrix unless told to."""
    results = np.full(matrices.shape, np.nan)
    for index in np.ndindex(matrices.shape[:-2]):
        with suppress(*[np.linalg.LinAlgError] * (machine.now.current.linalg_errors == "ignore")):
            results[index] = function(matrices[index])
    return results


def _cholesky(matrix):
    """As cuSOLVER, which stops at a bad pivot and leaves it on the diagonal, with the rest half done."""
    lower, failed_at = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    if failed_at and machine.now.current.linalg_errors == "raise":
        raise np.linalg.LinAlgError("not positive definite")
    return lower


def _solve_triangular(a, b, trans=0, lower=False):
    solve = scipy.linalg.solve_triangular
    pairs = zip(_array(a), _array(b), strict=True)
    return on_device(np.array([solve(matrix, rhs, trans, lower, check_finite=False) for matrix, rhs in pairs]))


@contextmanager
def _errstate(*, linalg=None):
    before, machine.now.current.linalg_errors = machine.now.current.linalg_errors, linalg
    try:
        yield
    finally:
        machine.now.current.linalg_errors = before


class csr_matrix:
    def __init__(self, host):
        self._host = host

    def get(self):
        return self._host.copy()


cupy = SimpleNamespace(
    __version__="14.2.0",
    ndarray=ndarray,
    RawKernel=RawKernel,
    get_default_memory_pool=lambda: SimpleNamespace(free_bytes=int, get_limit=int),
    asarray=_asarray,
    ascontiguousarray=lambda a, dtype=None: produced(np.ascontiguousarray(_array(a), dtype), _array(a), view=True),
    empty=lambda shape, dtype=float: _allocate(shape, dtype, 0xFF),  # NaNs, or -1.
    zeros=lambda shape, dtype=float: _allocate(shape, dtype, 0),
    ones=lambda shape, dtype=float: produced(np.ones(shape, dtype)),
    zeros_like=lambda a: produced(np.zeros_like(_array(a))),
    ones_like=lambda a: produced(np.ones_like(_array(a))),
    eye=lambda N: produced(np.eye(N)),
    concatenate=lambda tup: produced(np.concatenate(list(map(_array, tup)))),
    where=lambda condition, x, y: produced(
        np.where(_array(condition), inside(x), inside(y)), *map(inside, (condition, x, y))
    ),
    cumsum=lambda a: produced(np.cumsum(_array(a))),
    argsort=_argsort,
    argwhere=lambda a: _waiting(np.argwhere, a),
    bincount=lambda x, *, minlength=0: _waiting(np.bincount, x, minlength=minlength),
    flatnonzero=lambda a: _waiting(np.flatnonzero, a),
    arange=lambda start: produced(np.arange(start)),
    abs=_ufunc(np.abs),
    **{ufunc.__name__: _ufunc(ufunc) for ufunc in UFUNCS},
    linalg=SimpleNamespace(
        inv=lambda a: produced(_quietly(np.linalg.inv, _array(a))),
        eigh=lambda a: produced(tuple(np.linalg.eigh(_array(a)))),
        qr=lambda a, mode: produced(np.linalg.qr(_array(a), mode)),
        svd=lambda a, *, compute_uv: produced(np.linalg.svd(_array(a), compute_uv=compute_uv)),
        cholesky=lambda a: produced(_quietly(_cholesky, _array(a))),
    ),
    cuda=SimpleNamespace(
        Device=Device,
        Stream=Stream,
        get_current_stream=lambda: Stream(),
        memory=SimpleNamespace(OutOfMemoryError=machine.OutOfMemoryError),
        runtime=SimpleNamespace(
            getDeviceCount=_device_count,
            driverGetVersion=lambda: machine.now.driver,
            getDeviceProperties=lambda device: {
                "name": b"Stand-in",
                "major": 7,
                "minor": 5,
                "totalGlobalMem": machine.now.memory,
            },
        ),
    ),
)

MODULES = {
    "cupy": cupy,
    "cupyx": SimpleNamespace(errstate=_errstate),
    "cupyx.scipy.linalg": SimpleNamespace(solve_triangular=_solve_triangular),
    "cupyx.scipy.sparse": SimpleNamespace(csr_matrix=csr_matrix, issparse=lambda x: isinstance(x, csr_matrix)),
}


def install(monkeypatch):
    """Put a fresh machine behind `import cupy`, for as long as `monkeypatch` lasts."""
    monkeypatch.setattr(machine, "now", machine.Machine())
    for name, module in MODULES.items():
        monkeypatch.setitem(sys.modules, name, module)
    return machine.now
