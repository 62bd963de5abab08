"""Whole fits of the methods that sample, and of those built on others, on device "cuda"."""

import numpy as np
import pytest

import gpucp
from gpucp import decompose
from gpucp.solvers import GCPSGD, GCPAdagrad, GCPAdam, Hybrid, Mirror, Search, SVDrop
from tests import dense
from tests.backends.cuda.test_fits import same_model

COUNTS = dense.planted_counts((9, 7, 6), events=1000)
FEW = {"epoch_steps": 6, "nonzeros": 60}
FITS = {
    "adam": (GCPAdam(**FEW), "poisson"),
    "adagrad": (GCPAdagrad(**FEW, sampling="semi-stratified", check_samples=50), "beta:0.5"),
    "sgd": (GCPSGD(**FEW), "gaussian"),
    "mirror": (Mirror(epoch_steps=6, fibres=8), "beta:0.5"),
    "simplex": (Mirror(epoch_steps=6, fibres=8, simplex=[0]), "poisson"),
    "hybrid": (Hybrid(first=GCPAdam(**FEW), first_iter=1), "poisson"),
    "svdrop": (SVDrop(gamma=1.01, max_restarts=1), "poisson"),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-8), ("float32", 2e-3)])
def test_fits_agree_with_numpy(cupy, name, dtype, tolerance):
    method, loss = FITS[name]
    X, options = gpucp.as_tensor(COUNTS), {"method": method, "loss": loss, "seed": 0, "max_iter": 3}
    exact, result = decompose(X, 3, device="numpy", **options), decompose(X, 3, device="cuda", dtype=dtype, **options)
    same_model(result.model, exact.model, tolerance)
    assert result.objective < result.history[0].objective and result.restarts == exact.restarts


@pytest.mark.parametrize("loss", ["poisson", "gaussian"])
def test_a_search_agrees_with_numpy(cupy, loss):
    options = {"method": Search(rounds=3), "loss": loss, "seed": 0}
    exact, result = (decompose(COUNTS, 2, device=device, **options) for device in ("numpy", "cuda"))
    assert result.converged and result.objective == pytest.approx(exact.objective, rel=1e-6)
    assert result.iterations == pytest.approx(exact.iterations, abs=2)


@pytest.mark.parametrize("name", ["adam", "mirror"])
@pytest.mark.parametrize("where", ["host", "device"])
def test_a_dense_array_is_sampled_wherever_it_is(cupy, name, where):
    array, options = COUNTS + 1, {"method": FITS[name][0], "loss": "beta:0.5", "seed": 0, "max_iter": 2}
    given = cupy.asarray(array) if where == "device" else array
    result, exact = decompose(given, 3, device="cuda", **options), decompose(array, 3, device="numpy", **options)
    same_model(result.model, exact.model, 1e-8)
    assert result.objective == pytest.approx(exact.objective)


@pytest.mark.parametrize("kind", [GCPAdam, Mirror])
def test_the_host_never_waits_for_the_gpu_between_steps(simulated, kind):
    def crossings(steps):
        simulated.counts.clear()
        decompose(gpucp.as_tensor(COUNTS), 3, method=kind(epoch_steps=steps), device="cuda", seed=0, max_iter=1)
        return [simulated.counts[name] for name in ("upload", "download", "sync")]

    crossings(3)  # The first fit checks the GPU.
    np.testing.assert_array_equal(crossings(3), crossings(12))
