"""`gpucp fit` of a dense array."""

import numpy as np
import pytest

import gpucp
from gpucp.cli import main
from gpucp.tensor import DenseData

X = np.random.default_rng(0).normal(size=(7, 6, 5))


@pytest.mark.parametrize("method", ["als", "admm", "gcp-lbfgs", "ggn"])
def test_a_npy_file_is_fitted_in_place(tmp_path, monkeypatch, method):
    exact = gpucp.decompose(gpucp.as_tensor(X), 2, method=method, init="svd", max_iter=3, seed=0)
    np.save(path := tmp_path / "x.npy", X)
    monkeypatch.setattr(DenseData, "as_coordinates", None)
    monkeypatch.setattr("gpucp.tensor.data.SparseData.__init__", None)
    flags = ["--rank", "2", "--method", method, "--init", "svd", "--max-iter", "3", "--seed", "0"]
    assert main(["fit", str(path), *flags, "--checkpoint", str(tmp_path / "c"), "-o", str(tmp_path / "m.npz")]) == 0
    np.testing.assert_allclose(gpucp.load_model(tmp_path / "m.npz").to_array(), exact.model.to_array(), atol=1e-8)
