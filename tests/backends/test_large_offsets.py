"""Nonzeros past number 2^31. Those before them are pages that nothing touches, and cost no memory."""

import mmap
from dataclasses import replace

import numpy as np
import pytest

import gpucp
from gpucp import InputError
from gpucp.backends.cpu import layout
from gpucp.backends.cpu.kernels import CpuKernels
from gpucp.backends.devices import open_kernels
from gpucp.backends.reference.kernels import NumpyKernels
from tests import dense

FAR = 2**31 + 2**20
COUNTS = dense.random_counts((30, 40))
FACTORS = [factor.astype(np.float32) for factor in dense.random_factors(COUNTS.shape, 3)]


def moved(array, by=FAR):
    try:
        pages = mmap.mmap(-1, (by + len(array)) * array[0].nbytes, access=mmap.ACCESS_COPY)
    except OSError:
        pytest.skip("That much address space can't be reserved")
    far = np.frombuffer(pages, array.dtype).reshape(-1, *array.shape[1:])
    far[by:] = array
    return far


def far_side(side):
    coo, batches = side.coo, FAR // side.coo.batch
    coo = coo._replace(
        cuts=coo.cuts + batches, others=moved(coo.others), first_segments=moved(coo.first_segments, batches)
    )
    places = moved(side.places + np.uint32(FAR)) if len(side.places) else side.places
    return replace(side, coo=coo, values=moved(side.values), places=places)


def results(kernels):
    direction, loss = np.concatenate(FACTORS) - 0.5, gpucp.losses.Beta(0.5)
    yield from kernels.mttkrp_sweep(FACTORS, [0, 1])
    yield from kernels.log_ratio_and_phi(FACTORS)
    yield from kernels.loss_and_gradient(FACTORS, loss)
    yield kernels.gauss_newton(FACTORS, loss).product(direction)
    yield kernels.line_polynomial(FACTORS, direction)
    (updates := kernels.updates(FACTORS, 1)).run(2)
    yield updates.factor()


def test_on_the_cpu():
    kernels = CpuKernels(gpucp.as_tensor(COUNTS), 3, "float32", 1)
    kernels.layout.sides[:] = map(far_side, kernels.layout.sides)
    kernels.work.lead, kernels.work.per_nonzero = kernels.layout.sides[0], moved(kernels.work.per_nonzero)
    for own, right in zip(results(kernels), results(NumpyKernels(gpucp.as_tensor(COUNTS), "float32")), strict=True):
        np.testing.assert_allclose(own, right, atol=1e-4 * np.abs(right).max())


def test_on_a_gpu(simulated, cupy):
    def moved_on_gpu(array):
        far = cupy.empty((FAR + len(array), *array.shape[1:]), array.dtype)
        far[FAR:] = array
        return far

    simulated.memory = 10**11
    kernels = open_kernels(gpucp.as_tensor(COUNTS), 3, "cuda", np.dtype("float32"), None)
    work = kernels.work
    work._whole.arguments["coords"], work.values = moved_on_gpu(work.copy.coords), moved_on_gpu(work.values)
    work.copy.permutations[1] += np.uint32(FAR)
    (mttkrp,) = kernels.mttkrp_sweep(list(map(kernels.upload, FACTORS)), [1])
    np.testing.assert_allclose(mttkrp.get(), dense.mttkrp(COUNTS, FACTORS, 1), rtol=1e-5)


def test_more_than_32_bits_hold_is_refused(monkeypatch):
    monkeypatch.setattr(layout, "MOST_ITEMS", 100)
    with pytest.raises(InputError, match=r"fewer than 2\^32 nonzeros.*more processes"):
        gpucp.decompose(COUNTS, 2, device="cpu")
