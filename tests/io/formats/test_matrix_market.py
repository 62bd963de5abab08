import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from gpucp import InputError
from tests import dense
from tests.io.helpers import entries


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@settings(max_examples=15)
@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2, min_side=2, max_side=4), elements=st.integers(0, 3)),
    st.sampled_from(["array", "real", "integer", "pattern"]),
)
def test_what_scipy_writes_reads_as_scipy_reads_it(read, symmetry, array, field):
    array[1, 0] = 7
    if symmetry != "general":
        square = array[: min(array.shape), : min(array.shape)]
        array = square + square.T * (1 if symmetry == "symmetric" else -1)
    file = io.BytesIO()
    if field == "array":
        scipy.io.mmwrite(file, array, symmetry=symmetry)
    else:
        scipy.io.mmwrite(file, scipy.sparse.coo_array(array), "a\ncomment", field, symmetry=symmetry)
    expected = scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(file.getvalue()))).toarray()
    np.testing.assert_array_equal(dense.to_array(read(file.getvalue())), expected)


def test_tensors_and_files_that_count_from_0(read):
    text = "%%MatrixMarket tensor coordinate pattern general\n3 4 5 2\n1  2 3\n2 2 2\n"
    assert entries(read(text)) == ((3, 4, 5), [[0, 1, 2], [1, 1, 1]], [1, 1])
    assert read(text, index_base=0).indices.tolist() == [[1, 2, 3], [2, 2, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coordinate complex general\n2 2 1\n1 1 1 1", "line 1: 'complex' can't be read"),
        ("coordinate real\n2 2 1\n1 1 1", "line 1: expected a banner"),
        ("array pattern general\n2 2", "line 1: an array can't be a pattern"),
        ("coordinate real general\n2 2\n1 1 1", "line 2: expected the shape and the number of entries"),
        ("coordinate real general\n2 2 2\n1 1 1", "declares 2 entries, but the file has 1"),
        ("coordinate real symmetric\n2 2 2\n2 1 1", "declares 2 entries, but the file has 1"),
        ("coordinate real general\n2 2 1\n3 1 1", "line 3: index 3 in mode 0 .* has length 2"),
        ("coordinate real general\n2 2 1\n0 1 1", "line 3: index 0 .* pass --index-base 0"),
        ("coordinate real general\n2 2 1\n1 1 1,5", "line 3: the value '1,5'"),
        ("coordinate pattern general\n2 2 1\n1 1 5", "line 3: 3 fields, but the header calls for 2"),
        ("coordinate real symmetric\n2 3 1\n1 1 1", "line 2: a symmetric matrix must be square"),
        ("coordinate real symmetric\n2 2 3\n1 1 1\n2 1 5\n1 2 5", "line 5: .* both sides of the diagonal"),
        ("coordinate real skew-symmetric\n2 2 1\n1 1 1", "line 3: .* entries on the diagonal"),
        ("array real symmetric\n2 2\n1\n2\n2\n3", "line 6: more values than the 3"),
    ],
)
def test_faults(read, text, message):
    with pytest.raises(InputError, match=r"t\.tns.*" + message):
        read("%%MatrixMarket matrix " + text)
