"""The kernels of a dense array, against einsum, whatever the array's layout and whichever tree is taken."""

import itertools
import threading
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpucp import as_tensor, losses
from gpucp.backends import host
from gpucp.backends.cuda.device import CudaDevice
from gpucp.backends.dense import contraction, kernels
from gpucp.backends.devices import open_data
from gpucp.backends.protocols import unstack
from gpucp.tensor import DenseData, SparseData
from gpucp.tensor import dense as storage
from tests import dense

KINDS = ["f8", "f8", "f8", "f4", "f2", "i8", "u1", "?", ">f8"]


def laid_out(values, order, step=1):
    """The same values, with the modes in this order in memory, and every `step`-th cell of the last of them used."""
    shape = [values.shape[mode] for mode in order]
    array = np.zeros([*shape[:-1], shape[-1] * abs(step)], values.dtype)[..., ::step].transpose(np.argsort(order))
    array[...] = values
    return array


@st.composite
def arrays(draw):
    order = draw(st.integers(2, 8))
    shape = draw(st.lists(st.integers(1, max(2, 14 - 2 * order)), min_size=order, max_size=order))
    shape[draw(st.integers(0, order - 1))] *= draw(st.sampled_from([1, 1, 9]))
    values = np.random.default_rng(shape).choice([0, 1, 2, 5.5, 100], shape).astype(draw(st.sampled_from(KINDS)))
    return laid_out(values, draw(st.permutations(range(order))), draw(st.sampled_from([1, 1, 1, 2, -1])))


def check(array, rank, modes, device, dtype="float64", given=None):
    """Sweeps as ALS makes them, with each factor replaced as soon as its MTTKRP is there."""
    own = open_data(DenseData(array if given is None else given), rank, device, np.dtype(dtype), 3)
    generator, exact, tolerance = np.random.default_rng(0), array.astype(float), 1e-12 if dtype == "float64" else 1e-4

    def drawn(rows):
        return generator.uniform(0.1, 1, (rows, rank)).astype(dtype)

    factors = list(map(drawn, array.shape))
    placed = list(map(own.upload, factors))
    for turn in range(4):
        own.begin_iteration(turn)
        for mode, result in zip(modes, own.mttkrp_sweep(placed, modes), strict=True):
            assert result.dtype == dtype and result.flags.c_contiguous
            np.testing.assert_allclose(own.download(result), dense.mttkrp(exact, factors, mode), rtol=tolerance)
            result[...] = np.nan  # It is the caller's to overwrite.
            placed[mode] = own.upload(new := drawn(len(result)))
            factors[mode] = new
        if turn == 2:  # Between sweeps any factor may change, even in place.
            for both in *factors, *placed:
                both *= 2
    direction = drawn(sum(array.shape))
    coefficients = own.download(own.line_polynomial(placed, own.upload(direction)))
    assert coefficients.shape == (array.ndim + 1,) and coefficients.dtype == np.float64
    for step in np.linspace(0, 2, array.ndim + 1):
        moved = [f + step * block for f, block in zip(factors, unstack(direction, array.shape), strict=True)]
        assert np.polyval(coefficients[::-1], step) == pytest.approx((exact * dense.full(moved)).sum(), rel=tolerance)
    wide = [factor.astype(float) for factor in factors]
    residuals = own.residuals(losses.Gaussian(), False)(list(map(own.upload, wide)))
    assert residuals == pytest.approx(dense.loss(exact, dense.full(wide), "gaussian"), rel=1e-12)


@pytest.mark.parametrize("device", ["cpu", "numpy"])
@settings(max_examples=120)
@given(array=arrays(), rank=st.integers(1, 5), dtype=st.sampled_from(["float64", "float32"]), choices=st.data())
def test_any_shape_layout_and_type(device, array, rank, dtype, choices):
    """The limits are shrunk, so that small arrays take the paths of large ones."""
    modes = sorted(choices.draw(st.sets(st.integers(0, array.ndim - 1), max_size=array.ndim - 1)))
    free = [mode for mode in range(array.ndim) if mode not in modes]
    cells, room = (choices.draw(st.sampled_from(own)) for own in ([16, 150, 2**20], [1, 200, 2**20]))
    with (
        mock.patch.object(host.HostDevice, "product_cells", (cells, cells)),
        mock.patch.object(host, "_STRIP_STEP", 1),
        mock.patch.object(host, "_SMALL_PRODUCT", 100),
        mock.patch.object(contraction, "_CELLS_PER_THREAD", 4),
        mock.patch.object(kernels, "room_for", lambda *_: room),
    ):
        check(array, rank, free, device, dtype)


@pytest.mark.parametrize("shape", [(70, 90, 100), (200_000, 2, 2), (3, 2, 100_000), (900, 700), (3, 300, 3, 200)])
def test_at_the_real_limits(shape):
    check(np.random.default_rng(0).random(shape), 2, range(len(shape)), "cpu")


@pytest.mark.parametrize("where", ["host", "gpu"])
@pytest.mark.parametrize(
    ("shape", "order", "kind", "dtype", "room"),
    [
        ((6, 5, 4), (0, 1, 2), "f8", "float64", 2**20),
        ((4, 3, 5, 3), (3, 2, 1, 0), "f4", "float32", 2**20),
        ((6, 5, 7), (1, 0, 2), "i4", "float64", 1),
        ((7, 4), (1, 0), "f8", "float32", 2**20),
    ],
)
def test_on_a_gpu(cupy, monkeypatch, where, shape, order, kind, dtype, room):
    monkeypatch.setattr(kernels, "room_for", lambda *_: room)
    monkeypatch.setattr(CudaDevice, "product_cells", (2**62, 60))
    array = laid_out(np.random.default_rng(0).integers(0, 9, shape).astype(kind), order)
    on_gpu = cupy.asarray(array.transpose(order)).transpose(np.argsort(order).tolist())
    check(array, 2, range(len(shape)), "cuda", dtype, on_gpu if where == "gpu" else None)


def test_a_group_in_the_middle_on_a_gpu(cupy):
    own = open_data(DenseData(np.ones((2, 2, 2))), 2, "cuda", np.dtype(float), 1)._device
    table, tile, out = np.arange(8.0).reshape(2, 4), np.arange(60.0).reshape(3, 4, 5), cupy.empty((2, 3, 5))
    own.multiply(cupy.asarray(table), cupy.asarray(tile), out)
    np.testing.assert_array_equal(out.get(), np.einsum("rk,pkq->rpq", table, tile))


@pytest.mark.parametrize(("shape", "passes"), [((200, 200, 200), 1.5), ((60, 60, 60, 60), 2)])
def test_sweeps_share_their_passes(monkeypatch, shape, passes):
    own, seen = open_data(DenseData(np.broadcast_to(1.0, shape)), 8, "numpy", np.dtype(float), 1), []
    monkeypatch.setattr(contraction.Contractions, "contract", lambda *given: seen.append(given[-1].fill(1)))
    factors, fresh = dense.random_factors(shape, 8), itertools.count(2)
    for turn in range(6):
        own.begin_iteration(turn)
        for mode, _ in enumerate(own.mttkrp_sweep(factors, range(len(shape)))):
            factors[mode] = factors[mode] + next(fresh)
    assert len(seen) <= 6 * passes


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_as_many_threads_work_as_were_asked_for(monkeypatch, threads):
    seen, together = set(), threading.Barrier(threads, timeout=60)

    def multiply(*_):
        if threading.get_ident() not in seen:
            seen.add(threading.get_ident())
            together.wait()

    monkeypatch.setattr(host.HostDevice, "multiply", multiply)
    own = open_data(DenseData(np.ones((100, 100, 100))), 2, "cpu", np.dtype(float), threads)
    with np.errstate(all="ignore"):
        next(own.mttkrp_sweep(dense.random_factors((100, 100, 100), 2), [0]))
    assert len(seen) == threads


def facts(data):
    occupied = [data.occupied(mode).tolist() for mode in range(data.ndim)]
    sizes = abs(data.extremes.values)
    ends = (sizes.min(), data.extremes.values.min(), data.extremes.values.max()) if data.nnz else ()
    sums = data.nnz, data.total, data.magnitude, data.squared_norm
    return sums, occupied, data.first_zero(), data.fingerprint, ends and (ends[0], min(ends[1], 0), max(ends[2], 0))


@given(array=arrays(), cells=st.sampled_from([3, 20, 2**16]), signed=st.booleans())
def test_statistics_are_those_of_the_nonzeros(array, cells, signed):

    array[(slice(None),) * (array.ndim - 1) + (0,)] = 0
    if signed and array.dtype.kind in "fi":
        array[0] *= -1
    with mock.patch.object(storage, "_SLAB_CELLS", cells):
        data, tensor = DenseData(array), as_tensor(array)
        assert facts(data) == facts(SparseData(tensor))
        listed = data.as_coordinates()
    assert (array[tuple(data.extremes.indices.T)] == data.extremes.values).all()
    assert (data.extremes.values % 1).any() == (tensor.values % 1).any()
    assert listed.indices.tolist() == tensor.indices.tolist() and listed.values.tolist() == tensor.values.tolist()


def test_statistics_on_a_gpu(cupy):
    array = np.asfortranarray(np.random.default_rng(0).choice([0, 0, 1, -2, 0.5], (4, 3, 5)) * [1, 0, 1, 1, 1])
    assert facts(DenseData(cupy.asarray(array))) == facts(DenseData(array))


@pytest.mark.parametrize("order", "CF")
def test_only_nan_is_told_apart(order):
    array = np.ones((300, 300, 2), order=order)
    array[3, 2, 1] = -np.inf
    with pytest.raises(ValueError, match=r"\(3, 2, 1\) is infinite") as caught:
        DenseData(array)
    assert not isinstance(caught.value, storage.HoldsNaN)
    array[299, 7, 1] = np.nan
    with pytest.raises(storage.HoldsNaN, match=r"\(299, 7, 1\) is NaN"):
        DenseData(array)
