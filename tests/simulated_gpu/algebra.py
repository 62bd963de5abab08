"""The routines of cuBLAS and cuSOLVER behind CuPy's products and `linalg`, done by SciPy.

Matrices are stored by columns. Of cuSPARSE there is just enough to make a sparse matrix and read it back.
"""

import ctypes
from functools import partial

import numpy as np
import scipy.linalg

from tests.simulated_gpu.linking import Address, AddressOut, Int, IntOut, Size, entry
from tests.simulated_gpu.machine import INVALID_VALUE, CudaError, machine
from tests.simulated_gpu.runtime import cudaGetErrorString, new_handle, succeed

_TYPES = {0: np.float32, 1: np.float64}  # By their numbers in cudaDataType.
_LETTERS = {"S": np.float32, "D": np.float64}
_WORKSPACE = 256  # The real libraries ask for amounts that depend on the GPU.


def on_host(first: int, count: int, dtype) -> np.ndarray:
    return np.frombuffer((ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(first), dtype)


def vector(first: int, count: int, dtype) -> np.ndarray:
    machine.require(first, count * np.dtype(dtype).itemsize)
    return on_host(first, count, dtype)


def _matrix(first: int, rows: int, columns: int, leading: int, dtype, transposed: int = 0) -> np.ndarray:
    """`rows` and `columns` are those after the transposition."""
    if transposed:
        return _matrix(first, columns, rows, leading, dtype).T
    if leading < max(rows, 1):
        raise CudaError(INVALID_VALUE, f"a leading dimension of {leading} for {rows} rows")
    entries = vector(first, leading * (columns - 1) + rows, dtype)
    return np.lib.stride_tricks.as_strided(entries, (rows, columns), (entries.itemsize, entries.itemsize * leading))


def _scalar(address: int, dtype):
    return on_host(address, 1, dtype)[0]


def _lapack(name: str, dtype):
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


def routine(name: str):
    """Registers a routine for both precisions. The name has {} for the letter, and the function gets `dtype`."""

    def register(function):
        for letter, dtype in _LETTERS.items():
            entry(name.format(letter))(partial(function, dtype=dtype))
        return function

    return register


entry("cublasCreate_v2", "cusolverDnCreate", "cusolverDnCreateParams")(new_handle)
entry("cublasDestroy_v2", "cublasSetStream_v2", "cublasSetPointerMode_v2", "cublasSetMathMode")(succeed)
entry("cusolverDnDestroy", "cusolverDnDestroyParams", "cusolverDnSetStream")(succeed)
entry("cusparseCreate", "cusparseCreateMatDescr")(new_handle)
entry("cusparseDestroy", "cusparseDestroyMatDescr")(succeed)
entry("cusparseGetErrorName", "cusparseGetErrorString")(cudaGetErrorString)


@entry("cublasGetPointerMode_v2", "cublasGetMathMode")
def _default_mode(handle: Address, mode: IntOut):
    mode[0] = 0


@entry()
def cusolverGetProperty(which: Int, value: IntOut):
    value[0] = (12, 0, 0)[which]


@np.errstate(all="ignore")
def _multiply(out: np.ndarray, alpha: int, a: np.ndarray, b: np.ndarray, beta: int) -> None:
    scale = _scalar(beta, out.dtype)
    out[...] = _scalar(alpha, out.dtype) * (a @ b) + (scale * out if scale else 0)


@entry()
def cublasGemmEx(
    handle: Address, turn_a: Int, turn_b: Int, m: Int, n: Int, k: Int, alpha: Address,
    a: Address, a_type: Int, lda: Int, b: Address, b_type: Int, ldb: Int,
    beta: Address, c: Address, c_type: Int, ldc: Int,
):  # fmt: skip
    machine.queue("library")
    left, right = _matrix(a, m, k, lda, _TYPES[a_type], turn_a), _matrix(b, k, n, ldb, _TYPES[b_type], turn_b)
    _multiply(_matrix(c, m, n, ldc, _TYPES[c_type]), alpha, left, right, beta)


@entry()
def cublasGemmStridedBatchedEx(
    handle: Address, turn_a: Int, turn_b: Int, m: Int, n: Int, k: Int, alpha: Address,
    a: Address, a_type: Int, lda: Int, a_stride: Size, b: Address, b_type: Int, ldb: Int, b_stride: Size,
    beta: Address, c: Address, c_type: Int, ldc: Int, c_stride: Size, count: Int,
):  # fmt: skip
    machine.queue("library")
    dtype = np.dtype(_TYPES[c_type])
    for step in range(0, count * dtype.itemsize, dtype.itemsize):
        left = _matrix(a + step * a_stride, m, k, lda, dtype, turn_a)
        right = _matrix(b + step * b_stride, k, n, ldb, dtype, turn_b)
        _multiply(_matrix(c + step * c_stride, m, n, ldc, dtype), alpha, left, right, beta)


@routine("cublas{}gemmBatched")
def _products(
    handle: Address, turn_a: Int, turn_b: Int, m: Int, n: Int, k: Int, alpha: Address, lefts: Address, lda: Int,
    rights: Address, ldb: Int, beta: Address, results: Address, ldc: Int, count: Int, *, dtype,
):  # fmt: skip
    machine.queue("library")
    for a, b, c in zip(*(vector(first, count, np.uint64).tolist() for first in (lefts, rights, results)), strict=True):
        left, right = _matrix(a, m, k, lda, dtype, turn_a), _matrix(b, k, n, ldb, dtype, turn_b)
        _multiply(_matrix(c, m, n, ldc, dtype), alpha, left, right, beta)


@routine("cublas{}geam")
def _add(
    handle: Address, turn_a: Int, turn_b: Int, m: Int, n: Int, alpha: Address, a: Address, lda: Int,
    beta: Address, b: Address, ldb: Int, c: Address, ldc: Int, *, dtype,
):  # fmt: skip
    machine.queue("library")
    total = _scalar(alpha, dtype) * _matrix(a, m, n, lda, dtype, turn_a)
    if scale := _scalar(beta, dtype):
        total += scale * _matrix(b, m, n, ldb, dtype, turn_b)
    _matrix(c, m, n, ldc, dtype)[...] = total


@routine("cublas{}trsmBatched")
def _solve_triangles(
    handle: Address, on_right: Int, upper: Int, turn: Int, unit: Int, m: Int, n: Int, alpha: Address,
    triangles: Address, lda: Int, sides: Address, ldb: Int, count: Int, *, dtype,
):  # fmt: skip
    machine.queue("library")
    solve, order = scipy.linalg.get_blas_funcs("trsm", dtype=dtype), n if on_right else m
    for a, b in zip(*(vector(first, count, np.uint64).tolist() for first in (triangles, sides)), strict=True):
        triangle, side = _matrix(a, order, order, lda, dtype), _matrix(b, m, n, ldb, dtype)
        side[...] = solve(_scalar(alpha, dtype), triangle, side, on_right, not upper, turn, unit)


@routine("cusolverDn{}getrf_bufferSize")
@routine("cusolverDn{}geqrf_bufferSize")
def _factoring_workspace(handle: Address, m: Int, n: Int, a: Address, lda: Int, size: IntOut, *, dtype):
    size[0] = _WORKSPACE


@routine("cusolverDn{}gesvd_bufferSize")
def _svd_workspace(handle: Address, m: Int, n: Int, size: IntOut, *, dtype):
    size[0] = _WORKSPACE


@entry()
def cusolverDnXsyevd_bufferSize(
    handle: Address, options: Address, job: Int, upper: Int, n: Size, a_type: Int, a: Address, lda: Size,
    w_type: Int, w: Address, work_type: Int, device_bytes: AddressOut, host_bytes: AddressOut,
):  # fmt: skip
    device_bytes[0] = host_bytes[0] = _WORKSPACE


def _report(info: int, *statuses: int) -> None:
    """A cuSOLVER routine ends by leaving LAPACK's status on the device, and raises nothing."""
    machine.queue("library")
    vector(info, len(statuses), np.int32)[:] = statuses


@routine("cusolverDn{}getrf")
def _lu(handle: Address, m: Int, n: Int, a: Address, lda: Int, work: Address, pivots: Address, info: Address, *, dtype):
    matrix = _matrix(a, m, n, lda, dtype)
    matrix[...], rows, status = _lapack("getrf", dtype)(matrix)
    vector(pivots, min(m, n), np.int32)[:] = rows + 1
    _report(info, status)


@routine("cusolverDn{}getrs")
def _solve_by_lu(
    handle: Address, turn: Int, n: Int, count: Int, a: Address, lda: Int, pivots: Address, b: Address, ldb: Int,
    info: Address, *, dtype,
):  # fmt: skip
    sides, rows = _matrix(b, n, count, ldb, dtype), vector(pivots, n, np.int32) - 1
    sides[...], status = _lapack("getrs", dtype)(_matrix(a, n, n, lda, dtype), rows, sides, turn)
    _report(info, status)


@routine("cusolverDn{}geqrf")
def _qr(
    handle: Address, m: Int, n: Int, a: Address, lda: Int, tau: Address, work: Address, size: Int, info: Address,
    *, dtype,
):  # fmt: skip
    matrix = _matrix(a, m, n, lda, dtype)
    matrix[...], vector(tau, min(m, n), dtype)[:], _, status = _lapack("geqrf", dtype)(matrix)
    _report(info, status)


@routine("cusolverDn{}gesvd")
def _singular_values(
    handle: Address, job_u: ctypes.c_char, job_v: ctypes.c_char, m: Int, n: Int, a: Address, lda: Int, values: Address,
    u: Address, ldu: Int, v: Address, ldv: Int, work: Address, size: Int, real_work: Address, info: Address, *, dtype,
):  # fmt: skip
    if m < n or job_u + job_v != b"NN":
        raise CudaError(INVALID_VALUE, "only the singular values of a tall matrix are simulated")
    _, vector(values, n, dtype)[:], _, status = _lapack("gesvd", dtype)(_matrix(a, m, n, lda, dtype), compute_uv=0)
    _report(info, status)


@routine("cusolverDn{}potrfBatched")
def _choleskys(handle: Address, upper: Int, n: Int, matrices: Address, lda: Int, info: Address, count: Int, *, dtype):
    """One that fails is left half done, with the bad pivot on its diagonal."""
    statuses = []
    for first in vector(matrices, count, np.uint64).tolist():
        matrix = _matrix(first, n, n, lda, dtype)
        matrix[...], status = _lapack("potrf", dtype)(matrix, lower=not upper, clean=False)
        statuses.append(status)
    _report(info, *statuses)


@entry()
def cusolverDnXsyevd(
    handle: Address, options: Address, job: Int, upper: Int, n: Size, a_type: Int, a: Address, lda: Size,
    w_type: Int, w: Address, work_type: Int, device_work: Address, device_bytes: Size, host_work: Address,
    host_bytes: Size, info: Address,
):  # fmt: skip
    matrix = _matrix(a, n, n, lda, _TYPES[a_type])
    vector(w, n, _TYPES[w_type])[:], matrix[...], status = _lapack("syevd", matrix.dtype)(matrix, lower=not upper)
    _report(info, status)
