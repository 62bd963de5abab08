"""Each kind of storage gives a fit the same facts, which are those of the plain array."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import gpucp
from gpucp.fitting.spreading import split
from gpucp.parallel import joined
from gpucp.tensor import DenseData, SparseData
from tests.mpi import on_processes


def check(data, array):
    nonzero = array != 0
    assert (data.shape, data.nnz, data.cells) == (array.shape, nonzero.sum(), array.size)
    assert (data.total, data.magnitude, data.squared_norm) == (array.sum(), abs(array).sum(), (array**2).sum())
    for mode in range(array.ndim):
        assert (
            data.occupied(mode).tolist()
            == np.moveaxis(nonzero, mode, 0).reshape(array.shape[mode], -1).any(axis=1).tolist()
        )
        assert data.occupied_shape[mode] == data.occupied(mode).sum()
    assert data.first_zero() == next(map(tuple, np.argwhere(~nonzero).tolist()), None)
    indices, values = data.extremes
    assert (array[tuple(indices.T)] == values).all() and (values % 1).any() == (array % 1).any()
    assert (values.min(initial=0), values.max(initial=0)) == (array.min(initial=0), array.max(initial=0))
    assert data.fingerprint == SparseData(gpucp.as_tensor(array)).fingerprint


@given(arrays(float, array_shapes(min_dims=2, max_dims=4, max_side=4), elements=st.sampled_from([0, 0, 1, 3, -2, 0.5])))
def test_sparse_and_dense(array):
    check(SparseData(gpucp.as_tensor(array)), array)
    check(DenseData(array), array)


@on_processes(2)
def test_split(comm, _):
    array = np.random.default_rng(0).choice([0, 0, 0, 1, 3, -2, 0.5], (6, 3, 4))
    with joined(comm) as processes:
        check(split(gpucp.as_tensor(array * (np.arange(4) % 2 == comm.rank)), 1, processes), array)
