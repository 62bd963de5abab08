import pickle
from collections import Counter

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import gpucp
from gpucp import InputError, SparseTensor, as_tensor
from tests import dense


@given(st.data(), st.integers(2, 8), st.sampled_from([2, 10**6, 2**40]))
def test_entries_are_sorted_summed_and_free_of_zeros(data, order, length):
    cell = st.tuples(*[st.sampled_from([0, 1, length - 1])] * order)
    entries = data.draw(st.lists(st.tuples(cell, st.integers(-2, 2)), min_size=1, max_size=30))
    sums = Counter()
    for index, value in entries:
        sums[index] += value
    X = SparseTensor(*zip(*entries, strict=True), (length,) * order)
    assert list(zip(map(tuple, X.indices.tolist()), X.values, strict=True)) == sorted(e for e in sums.items() if e[1])


def test_is_immutable_and_independent_of_the_callers_arrays():
    indices, values = np.array([[0, 0], [1, 1]], np.int32), np.array([1.0, 2.0])
    X = SparseTensor(indices, values)
    indices[:], values[:] = 0, 0
    assert X.indices.tolist() == [[0, 0], [1, 1]] and X.values.tolist() == [1, 2]
    for tensor in X, pickle.loads(pickle.dumps(X)):
        for array in tensor.indices, tensor.values:
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 5
    with pytest.raises(AttributeError):
        X.shape = (3, 3)


@pytest.mark.parametrize("kind", [bool, np.uint8, np.int64, np.float16, np.float32])
def test_narrow_values_are_widened_before_they_are_summed(kind):
    X = SparseTensor(np.zeros((3000, 2), np.uint8), np.ones(3000, kind))
    assert X.values.tolist() == [3000]


def test_unsigned_indices_at_the_end_of_their_range():
    assert SparseTensor(np.array([[255, 0]], np.uint8), [1]).shape == (256, 1)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([[0, 1]], [np.nan]), {}, r"\(0, 1\) is NaN"),
        (([[0, 1]], [-np.inf]), {}, r"\(0, 1\) is infinite"),
        (([[0, 1], [0, 1]], [1e308, 1e308]), {}, "is infinite"),
        (([[0, 0], [0, -1]], [1, 1]), {}, "Row 1.*-1 in mode 1 is negative"),
        (([[0.5, 1]], [1]), {}, "0.5 in mode 0 is not a whole number"),
        (([[np.nan, 1]], [1]), {}, "not a whole number"),
        (([[0, 2]], [1], (2, 2)), {}, r"2 in mode 1 is beyond the shape \(2, 2\)"),
        (([[0, 1e30]], [1]), {}, "longer than"),
        (([[0, 1]], [1], (2, 2, 2)), {}, r"shape \(count, 3\)"),
        (([[0, 1]], [1], (2, 0)), {}, "length of mode 1"),
        (([[0, 1]], [1, 2]), {}, "one for each row"),
        (([[0, 1], [0]], [1, 2]), {}, "rectangular"),
        (([[0, 1]], [1j]), {}, "complex"),
        (([[0, 1]], ["1"]), {}, "real numbers"),
        (([[0, 1]], [None]), {}, "real numbers"),
        (([[0], [1]], [1, 2]), {}, "at least 2 modes"),
        (([], []), {}, "empty"),
        (([[0, 1]], [1]), {"labels": [["a"], ["b"]]}, "Mode 1 has length 2 but 1 labels"),
        (([[0, 1]], [1]), {"labels": [["a"], "bc"]}, "must be a sequence"),
        (([[0, 1]], [1]), {"labels": [[object()], None]}, "A label must be"),
        (([[0, 1]], [1]), {"mode_names": ["a"]}, "each of the 2 modes"),
    ],
)
def test_bad_input_names_its_cause(arguments, options, message):
    with pytest.raises(InputError, match=message):
        SparseTensor(*arguments, **options)


def test_dense_arrays_in_any_memory_order():
    array = dense.random_counts((4, 5, 6))
    for view in array, array.T, array[::2, ::-1], np.broadcast_to(array[0], (3, 5, 6)), array > 0:
        np.testing.assert_array_equal(dense.to_array(as_tensor(view)), view)


@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "lil", "dok", "bsr"])
@pytest.mark.parametrize("flavour", ["array", "matrix"])
def test_scipy_sparse(layout, flavour):
    array = np.pad(dense.random_counts((4, 5)), (0, 1))
    matrix = getattr(scipy.sparse, f"{layout}_{flavour}")(array)
    np.testing.assert_array_equal(dense.to_array(as_tensor(matrix)), array)


def test_scipy_duplicates_are_summed_in_our_copy_only():
    matrix = scipy.sparse.coo_array(([1, 2], ([0, 0], [1, 1])), shape=(2, 2))
    assert as_tensor(matrix).values.tolist() == [3] and matrix.nnz == 2


@pytest.mark.parametrize(
    ("obj", "message"),
    [
        ("flows.tns", "read_tensor"),
        (np.ones(3), "at least 2 modes"),
        (np.ones((0, 3)), "empty"),
        (np.array([[np.nan, np.inf]]), "infinite"),
    ],
)
def test_as_tensor_refuses(obj, message):
    with pytest.raises(InputError, match=message):
        as_tensor(obj)


def test_a_device_copy_is_reused_until_released_and_is_not_pickled():
    X = as_tensor(dense.random_counts((9, 9, 9)))
    size = len(pickle.dumps(X))
    first = gpucp.decompose(X, 2, seed=0, max_iter=2, device="cpu")
    held = X._device_copies["cpu"]
    gpucp.decompose(X, 2, method="als", max_iter=2, device="cpu")
    assert X._device_copies["cpu"] is held and len(pickle.dumps(X)) == size
    X.release()
    assert not X._device_copies
    assert gpucp.decompose(X, 2, seed=0, max_iter=2, device="cpu").objective == first.objective
