"""The estimate of a fit's memory on a GPU is within 15% of the most that its arrays hold of CuPy's pool."""

import numpy as np
import pytest

import gpucp
from gpucp import decompose, solvers
from gpucp.fitting.memory import check as memory
from gpucp.fitting.memory import gpu
from gpucp.solvers.base import SOLVERS
from tests.backends.cuda.pool import pool_peaks
from tests.fitting.test_memory import made_up

slow = pytest.mark.slow
FEW = {"epoch_steps": 2}

# Enough iterations to fill L-BFGS's memory, and for a search to reach every stage.
METHODS = {
    **{name: {"method": name} for name in SOLVERS},
    **{f"{name}+": {"method": name, "nonnegative": True} for name in ("als", "dgn")},
    "qnr": {"method": "qnr", "max_iter": 10},
    "qnr+": {"method": "qnr", "max_iter": 10, "nonnegative": True},
    "gcp-lbfgs": {"method": "gcp-lbfgs", "max_iter": 14},
    "gcp-adam": {"method": solvers.GCPAdam(**FEW)},
    "gcp-adagrad": {"method": solvers.GCPAdagrad(**FEW)},
    "gcp-sgd": {"method": solvers.GCPSGD(**FEW)},
    "mirror": {"method": solvers.Mirror(epoch_steps=4, fibres=8)},
    "hybrid": {"method": solvers.Hybrid(first=solvers.GCPAdam(**FEW), first_iter=1)},
    "search": {"max_iter": 28},
    "search of squares": {"max_iter": 48, "loss": "gaussian"},
    "search of squares+": {"max_iter": 48, "loss": "gaussian", "nonnegative": True},
}


@pytest.fixture
def ratio(cupy, monkeypatch):
    """Of the peak to the estimate that the fit itself made."""
    estimates, check = [], memory.check
    monkeypatch.setattr(memory, "check", lambda needs, *more: estimates.append(needs) or check(needs, *more))

    def measure(data, rank, **options):
        options = {"device": "cuda", "seed": 0, "max_iter": 3, **options}
        # The first use of each variant checks it, on a tensor of its own.
        small = np.arange(1, 1 + 2**data.ndim).reshape((2,) * data.ndim)
        decompose(small, rank, **options | {"max_iter": min(options["max_iter"], 20), "tol": 0})
        peak = pool_peaks(lambda: decompose(data, rank, **options)).used
        return peak / gpu.gpu_bytes(estimates[-1]).total

    return measure


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize(
    ("shape", "nnz", "rank", "dtype"),
    [
        ((1200, 500, 100), 1500, 12, "float64"),
        pytest.param((700, 700, 600, 24), 1500, 20, "float32", marks=slow),
        pytest.param((3000, 24, 77), 10_000, 5, "float64", marks=slow),
        pytest.param((40, 31, 53), 20_000, 3, "float64", marks=slow),
    ],
)
def test_each_method(ratio, name, shape, nnz, rank, dtype):
    assert ratio(made_up(shape, nnz), rank, dtype=dtype, **METHODS[name]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "mu", "starts": 3},
        {"method": "admm", "constraints": ["nonnegative", "smooth"]},
        {"method": solvers.MU(inner=2), "constraints": {0: "l1"}},
        {"method": solvers.QNR(memory=2), "max_iter": 8},
        {"method": solvers.PQNR(memory=1)},
        {"method": solvers.GCPAdam(**FEW, zeros=20_000)},
        {"method": solvers.GCPAdam(**FEW, check_samples=50_000)},
    ],
    ids=["starts", "admm", "penalised", "qnr", "pqnr", "zeros", "check"],
)
def test_options_that_change_it(ratio, options):
    assert ratio(made_up((1200, 500, 100), 1500), 12, **options) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("method", ["pdnr", "pqnr", "mu"])
@pytest.mark.parametrize("spacing", [2, 20])
def test_a_mode_whose_rows_are_mostly_empty(ratio, method, spacing):
    packed = made_up((2000 // spacing, 90, 50), 1500)
    tensor = gpucp.SparseTensor(packed.indices * [spacing, 1, 1], packed.values)
    assert ratio(tensor, 12, method=method) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("method", ["gcp-lbfgs", "ggn", solvers.GCPAdam(**FEW)], ids=["lbfgs", "ggn", "adam"])
@pytest.mark.parametrize(
    "loss", ["beta:0.5", pytest.param("huber", marks=slow), pytest.param("negative-binomial", marks=slow)]
)
def test_a_loss_that_visits_every_cell(ratio, method, loss):
    assert ratio(made_up((50, 41, 37), 3000), 5, method=method, loss=loss, max_iter=2) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("method", [solvers.GCPAdam(**FEW), solvers.Mirror(**FEW)], ids=["adam", "mirror"])
def test_a_dense_array(ratio, method):
    array = np.random.default_rng(0).uniform(1, 2, (70, 60, 50))
    assert ratio(array, 5, method=method, loss="beta:0.5") == pytest.approx(1, abs=0.15)
