"""Other projects' own test files."""

import numpy as np
import pytest

from gpucp import InputError, load_model, read_tensor
from gpucp.io.files import read_tensor_or_model
from tests import dense
from tests.io.helpers import assert_same_model, entries

pytestmark = pytest.mark.filterwarnings("ignore:.*(counting from 0|row by row)")

SAME_TENSOR = [
    *("pyttb/sptensor.tns", "pyttb/sptensor_0_based.tns"),
    *("sparten/sptensor_one_based_index.tns", "sparten/sptensor_zero_based_index.tns"),
]
TENSORS = {
    **dict.fromkeys(SAME_TENSOR, ((5, 4, 3), 18, 171)),
    "pyttb/tensor.tns": ((3, 3, 3), 27, 378),
    "pyttb/matrix.tns": ((4, 2), 8, 36),
    "sparten/sptensor_zero_slice.tns": ((5, 4, 3), 14, 132),
    "sparten/tensor.txt": ((10, 10, 10), 892, 1e6),
    "genten/C_sptensor.txt": ((4, 3, 2), 5, 15),
    "genten/test_sptensor.txt": ((2, 3, 4), 11, 12),
    "genten/A_tensor.txt": ((4, 3, 2), 24, 300),
    "genten/B_matrix.txt": ((3, 2), 6, 2.1),
    "genten/D_matrix.txt": ((2, 2), 4, 1.55),
    "tensor_toolbox/sptensor_small.tns": ((3, 3, 3), 3, 6),
    "splatt/small4.tns": ((2, 2, 3, 3), 8, 25),
    "pyCP_APR/count.tns": ((10, 30, 40), 100, 5336),
    "pyCP_APR/binary.tns": ((10, 30, 40), 100, 100),
}
MODELS = {
    "pyttb/ktensor.tns": ((4, 5, 3), 2, 56_340),
    "sparten/ktensor.tns": ((5, 4, 3), 2, 171.0000011),
    "sparten/kruskalOutput.txt": ((10, 10, 10), 5, 1e6),
    "sparten/Solution.txt": ((10, 10, 10), 5, 1e6),
    "genten/E_ktensor.txt": ((2, 3, 3), 2, 4.14),
    "tensor_toolbox/ktensor_small.ktns": ((3, 4, 5), 2, 4.824427279),
}
INVALID = {
    "pyttb/invalid_dims.tns": "line 3: expected the lengths of 2 modes",
    "pyttb/invalid_type.tns": "line 1: .* found 'list'",
    "sparten/tensor_incorrect_tensor_type.tns": "line 1: .* found 'sptensor incorrect_tensor_type'",
    "sparten/ktensor_incorrect_tensor_type.tns": "line 1: .* found 'kruskaltensor'",
    "sparten/ktensor_factor_matrix_error.tns": "line 6: expected the keyword matrix.* found 'error'",
}


@pytest.mark.parametrize("name", TENSORS)
def test_tensors(data, name):
    tensor = read_tensor(data / "formats" / name)
    assert (tensor.shape, tensor.nnz, round(tensor.values.sum(), 9)) == TENSORS[name]


def test_the_base_changes_nothing(data):
    first, *others = (entries(read_tensor(data / "formats" / name)) for name in SAME_TENSOR)
    assert others == [first] * 3


def test_tensors_go_first_index_fastest_and_matrices_row_by_row(data):
    assert dense.to_array(read_tensor(data / "formats/genten/A_tensor.txt"))[:, 0, 0].tolist() == [1, 2, 3, 4]
    with pytest.warns(UserWarning, match="row by row"):
        assert dense.to_array(read_tensor(data / "formats/pyttb/matrix.tns"))[:, 0].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("name", MODELS)
def test_models(data, name):
    model, (shape, rank, total) = load_model(data / "formats" / name), MODELS[name]
    assert (model.shape, model.rank, dense.model_array(model).sum()) == (shape, rank, pytest.approx(total, 1e-9))


def test_bare_npz_models(data):
    paths = list(data.glob("formats/pyCP_APR/*.npz"))
    assert len(paths) == 5
    for path in paths:
        with np.load(path) as arrays:
            assert_same_model(load_model(path), arrays["weights"], [arrays[f"factor{mode}"] for mode in range(3)])


@pytest.mark.parametrize("name", INVALID)
def test_invalid_files(data, name):
    with pytest.raises(InputError, match=INVALID[name]):
        read_tensor_or_model(data / "formats" / name)
