import sys

import numpy as np
import pytest
import pyttb

from gpucp import CPModel, InputError, SparseTensor, as_tensor, decompose, objective
from gpucp.model import from_peer
from tests import dense
from tests.io.helpers import assert_same_model, entries

ARRAY = np.pad(dense.random_counts((3, 4, 2)), (0, 1))
MODEL = CPModel([2, -0.5], dense.random_factors((3, 4, 2), 2))
EMPTY = SparseTensor([], [], (2, 3))


def assert_converts(obj, expected=ARRAY):
    np.testing.assert_array_equal(dense.to_array(as_tensor(obj)), expected)


def test_pyttb_tensors():
    assert_converts(pyttb.tensor(ARRAY))
    assert_converts(pyttb.tensor(ARRAY).to_sptensor())
    theirs = as_tensor(ARRAY).to_pyttb()
    np.testing.assert_array_equal(theirs.full().data, ARRAY)
    theirs[0, 0, 0] = 99  # It is a copy that can be written to.
    assert entries(as_tensor(EMPTY.to_pyttb())) == entries(EMPTY)


def test_pyttb_models():
    theirs = MODEL.to_pyttb()
    np.testing.assert_allclose(theirs.full().data, dense.model_array(MODEL), atol=1e-15)
    assert_same_model(from_peer(theirs), *MODEL)
    assert not np.shares_memory(theirs.weights, MODEL.weights)


@pytest.mark.parametrize("backend", ["numpy", "pytorch"])
def test_tensorly_models(backend):
    tensorly = pytest.importorskip("tensorly")
    pytest.importorskip(backend.removeprefix("py"))
    with tensorly.backend_context(backend):
        theirs = MODEL.to_tensorly()
        np.testing.assert_allclose(tensorly.to_numpy(theirs.to_tensor()), dense.model_array(MODEL), atol=1e-15)
    assert_same_model(from_peer(theirs), *MODEL)
    assert_same_model(CPModel(*theirs), *MODEL)


def test_tensorly_vectors_as_factors():
    theirs = pytest.importorskip("tensorly").cp_tensor.CPTensor((None, [np.array([1.0, 2]), np.array([3.0])]))
    assert_same_model(from_peer(theirs), [1], [[[1], [2]], [[3]]])


def test_pydata_sparse():
    sparse = pytest.importorskip("sparse")
    assert_converts(sparse.COO.from_numpy(ARRAY))
    assert_converts(sparse.DOK.from_numpy(ARRAY.astype(np.uint8)))
    np.testing.assert_array_equal(as_tensor(ARRAY).to_pydata().todense(), ARRAY)
    assert entries(as_tensor(EMPTY.to_pydata())) == entries(EMPTY)
    with pytest.raises(InputError, match=r"fill value 1\.0"):
        as_tensor(sparse.COO.from_numpy(ARRAY, fill_value=1.0))
    holed = as_tensor(sparse.COO.from_numpy(np.array([[0, np.nan], [np.nan, 2]]), fill_value=np.nan))
    assert (entries(holed), holed.unlisted) == (((2, 2), [[0, 0], [1, 1]], [0, 2]), "missing")


@pytest.mark.slow
def test_pydata_compressed_arrays():
    assert_converts(pytest.importorskip("sparse").GCXS.from_numpy(ARRAY))


@pytest.mark.filterwarnings("ignore:Sparse")
def test_torch():
    torch = pytest.importorskip("torch")
    full = torch.tensor(ARRAY, requires_grad=True)
    for theirs in full, full.bfloat16(), full.to_sparse(), full.to_sparse(1), full.bfloat16().to_sparse(2):
        assert_converts(theirs)
    matrix = full.detach()[0, :4, :2]
    for theirs in matrix.to_sparse_csr(), matrix.to_sparse_csc(), matrix.to_sparse_bsr((2, 2)):
        assert_converts(theirs, ARRAY[0, :4, :2])
    assert_converts(torch.sparse_coo_tensor([[0, 0], [1, 1]], [2, 3], (1, 2)), [[0, 5]])
    ours = as_tensor(ARRAY).to_torch()
    assert ours.is_coalesced() and torch.equal(ours.to_dense(), full)
    assert entries(as_tensor(EMPTY.to_torch())) == entries(EMPTY)
    for theirs, message in ((matrix * 1j).to_sparse(), "complex"), (matrix.to("meta"), "can't be read"):
        with pytest.raises(InputError, match=message):
            as_tensor(theirs)


def test_more_cells_than_a_peer_can_count():
    huge = SparseTensor([[0, 1, 2], [2_999_999] * 3], [1, 2])
    assert entries(as_tensor(huge.to_pyttb())) == entries(huge)
    for convert in huge.to_pydata, huge.to_torch:
        with pytest.raises(InputError, match=r"2\^63 cells"):
            convert()


def test_a_missing_peer_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorly", None)
    with pytest.raises(InputError, match="pip install tensorly"):
        MODEL.to_tensorly()


def test_fits_take_a_peers_tensor_and_model():
    tensor, start = pyttb.tensor(ARRAY).to_sptensor(), dense.random_model(ARRAY.shape, 2)
    ours, theirs = (decompose(tensor, 2, init=init, max_iter=2, device="numpy") for init in (start, start.to_pyttb()))
    assert ours.objective == theirs.objective
    assert objective(tensor, ours.model.to_pyttb(), "poisson") == pytest.approx(ours.objective)
