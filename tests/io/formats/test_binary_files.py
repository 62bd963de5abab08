import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabObject

from gpucp import InputError, load_model, read_tensor
from tests import dense
from tests.io.helpers import assert_same_model, entries

ARRAY = dense.random_counts((2, 3, 4))
SUBS, VALS = np.array([[2.0, 3, 1], [1, 1, 2]]), np.array([[-4], [1.5]])
SPARSE = {"subs": SUBS, "vals": VALS, "size": [2.0, 3, 4]}


@pytest.fixture
def saved(tmp_path):
    """The name says nothing of the format."""

    def save(content):
        (path := tmp_path / "t.bin").write_bytes(content)
        return path

    return save


def mat(variables, **options):
    scipy.io.savemat(file := io.BytesIO(), variables, **options)
    return file.getvalue()


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def matlab_object(name, fields):
    record = np.empty((1, 1), [(field, object) for field in fields])
    record[0, 0] = tuple(fields.values())
    return MatlabObject(record, name)


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize(
    "variables",
    [
        SPARSE,
        {"Subs": SUBS.astype(np.uint8), "Vals": VALS.T, "shape": [2, 3, 4], "note": "text", "other": np.eye(3)},
        {"X": SPARSE, "other": np.eye(3)},
        {"X": matlab_object("sptensor", SPARSE)},
    ],
)
def test_subs_and_vals(saved, variables, compress):
    tensor = read_tensor(saved(mat(variables, do_compression=compress)))
    assert entries(tensor) == ((2, 3, 4), [[0, 0, 1], [1, 2, 0]], [1.5, -4])


def test_subs_without_a_size_and_from_0(saved):
    with pytest.warns(UserWarning, match="row 1: an index is 0"):
        assert read_tensor(saved(mat({"subs": SUBS - 1, "vals": VALS}))).shape == (2, 3, 2)


def test_whole_arrays(saved):
    cases = [
        *((npy(array), ARRAY) for array in (ARRAY, np.asfortranarray(ARRAY), ARRAY.astype(">i2"))),
        (mat({"A": ARRAY, "rank": 3, "times": np.arange(4)}), ARRAY),
        (mat({"A": scipy.sparse.csc_array(ARRAY[0])}), ARRAY[0]),
        (mat({"X": matlab_object("tensor", {"data": ARRAY, "size": [2, 3, 4, 1]})}), ARRAY[..., None]),
    ]
    for content, expected in cases:
        np.testing.assert_array_equal(dense.to_array(read_tensor(saved(content))), expected, strict=True)


def test_a_matlab_file_may_hold_a_tensor_and_its_model(saved):
    model, cells = dense.random_model((2, 3, 4), 2), np.empty((3, 1), object)
    cells[:, 0] = model.factors
    path = saved(mat({"X": SPARSE, "M": matlab_object("ktensor", {"lambda": [[5], [6]], "u": cells})}))
    assert_same_model(load_model(path), [5, 6], model.factors)
    assert read_tensor(path).nnz == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (mat(SPARSE | {"size": [2, 2, 4]}), "row 1: index 3 in mode 1 .* has length 2"),
        (mat(SPARSE | {"size": [2, 3]}), "3 indices, but the shape has 2 modes"),
        (mat(SPARSE | {"size": [2, 3.5, 4]}), "length of mode 1"),
        (mat(SPARSE | {"subs": SUBS.T}), r"shapes are \(3, 2\) and \(2, 1\)"),
        (mat(SPARSE | {"subs": SUBS / 2}), "row 1 of subs has 1.5"),
        (mat(SPARSE | {"vals": [1, np.nan]}), "row 2 of vals is nan"),
        (mat(SPARSE | {"vals": [1j, 1]}), "vals must be an array of real numbers"),
        (mat({"subs": SUBS}), "expected subs and vals.* but found 'subs'"),
        (mat({"A": ARRAY, "B": ARRAY}), "any of 'A', 'B' could be meant.*--variable"),
        (mat({"X": {"data": ARRAY, "size": [4, 3, 2]}}), r"but size is \(4, 3, 2\)"),
        (mat(SPARSE)[:-9], "damaged or cut off"),
        (b"MATLAB 7.3 MAT-file".ljust(600), "MATLAB file is damaged or cut off"),
        (npy(ARRAY)[:-1], "damaged or cut off"),
        (npy(ARRAY) + npy(ARRAY), "320 bytes follow the array"),
        (npy(np.array([[print, 1]])), "pickled Python objects"),
        (npy(np.ones(3)), "at least 2 modes"),
        (npy(np.zeros((2, 2))), "empty"),
        (npy(np.array([[1, np.inf]])), "infinite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults(saved, content, message):
    with pytest.raises(InputError, match=r"t\.bin.*" + message):
        read_tensor(saved(content))


@pytest.mark.parametrize("variables", [{"X": SPARSE}, {"A": scipy.sparse.csc_array(np.eye(3))}])
def test_damage_to_a_matlab_file_never_crashes_its_reader(saved, variables):
    """Without compression the format has no checksum, so a changed number can't be noticed."""
    whole, refused = mat(variables), 0
    for at in range(124, len(whole)):
        try:
            read_tensor(saved(whole[:at] + bytes([whole[at] ^ 0x5D]) + whole[at + 1 :]))
        except InputError:
            refused += 1
    assert refused > (len(whole) - 124) / 2
