"""Objectives that are summed cell by cell, and the loop's remedies, with the nonzeros spread over processes."""

import numpy as np
import pytest

from gpucp import SparseTensor, decompose
from tests import dense
from tests.fitting.test_degeneracy import BORDER
from tests.mpi import on_processes


def share(array, comm, shape=None):
    own = slice(comm.rank, None, comm.size)
    return SparseTensor(np.argwhere(array)[own], array[array != 0][own], shape or array.shape)


@on_processes(2)
def test_close_fits_and_degenerate_ones_get_the_same_verdicts(comm, _):
    array = dense.full([factor - 0.5 for factor in dense.random_factors((6, 5, 4), 2)])
    options = {"seed": 0, "device": "numpy", "comm": comm}
    for shape in array.shape, (900, 800, 700):
        result = decompose(share(array, comm, shape), 2, method="dgn", dtype="float32", **options)
        factors = [factor[:size] for factor, size in zip(result.model.factors, array.shape, strict=True)]
        own = dense.loss(array, dense.full(factors, result.model.weights), "gaussian")
        assert result.stop_reason == "exact" and own < 2e-12 * (array**2).sum()
        assert result.objective == pytest.approx(own, abs=1e-15 * (array**2).sum())
    cured = decompose(share(BORDER, comm), 2, **options)
    assert cured.converged and cured.ridge and len(set(comm.allgather((cured.ridge, cured.objective)))) == 1
