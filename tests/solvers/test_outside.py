"""A method that the package has never heard of gets the loop, checkpoints and a memory estimate on every back end."""

from dataclasses import dataclass

import numpy as np
import pytest

import gpucp
from gpucp.backends import devices
from gpucp.backends.devices import open_data
from gpucp.backends.protocols import CAPABILITIES, ListedKernels, LossKernels, Mttkrp, Sampling, Wrapper
from gpucp.backends.reference.kernels import NumpyKernels
from gpucp.solvers.base import Solver
from gpucp.solvers.footprint import Footprint
from gpucp.solvers.problem import State
from gpucp.solvers.steps.bounds import GaussNewtonMatrix
from gpucp.solvers.steps.line_search import search_path
from gpucp.solvers.steps.points import Point, balanced, evaluate, model_fields
from gpucp.tensor import DenseData, SparseData
from tests import dense
from tests.mpi import on_processes

X = dense.planted_counts()


@dataclass(frozen=True, kw_only=True)
class HeavyBallState(State):
    point: Point
    velocity: object


@dataclass(frozen=True)
class HeavyBall(Solver):
    """Scaled gradient descent with momentum, for any loss."""

    momentum: float = 0.5

    name = "heavy-ball"
    needs = (LossKernels,)
    stores = HeavyBallState, Point

    def start(self, problem, state):
        point = evaluate(problem, balanced(problem, state))
        return HeavyBallState(**model_fields(problem, point), velocity=0 * point.x)

    def step(self, problem, state):
        before = state.point
        descent = -before.gradient / (GaussNewtonMatrix(problem, before).scales() + 1e-9)
        point = search_path(problem, before, descent + self.momentum * state.velocity)
        return HeavyBallState(**model_fields(problem, point), velocity=point.x - before.x)


def check_resuming(path, tensor=X, **options):
    options |= {"method": HeavyBall(), "seed": 0, "max_iter": 6, "tol": 0}
    gpucp.decompose(tensor, 3, checkpoint=path, callback=lambda seen: seen.iteration == 3, **options)
    seen = []
    resumed = gpucp.decompose(tensor, 3, checkpoint=path, callback=seen.append, **options)
    unbroken = gpucp.decompose(tensor, 3, **options)
    assert [own.iteration for own in seen] == [4, 5, 6] and resumed.method == "heavy-ball"
    np.testing.assert_equal(tuple(resumed.model), tuple(unbroken.model))
    assert resumed.objective < 0.8 * resumed.history[0].objective
    assert resumed.objective == pytest.approx(gpucp.objective(X, resumed.model), rel=1e-9)


@pytest.mark.parametrize("loss", ["poisson", "gaussian", "huber"])
def test_it_goes_on_from_a_checkpoint(tmp_path, device, loss):
    check_resuming(tmp_path / "run", device=device, loss=loss)


@on_processes(2)
def test_it_goes_on_from_a_checkpoint_under_mpi(comm, folder):
    check_resuming(folder / "run", X * (np.arange(len(X)) % 2 == comm.rank)[:, None, None], comm=comm, device="numpy")


def test_it_can_be_a_stage_of_a_hybrid(tmp_path):
    options = {"method": gpucp.solvers.Hybrid(first=HeavyBall(), first_iter=3), "seed": 0, "max_iter": 5}
    gpucp.decompose(X, 3, checkpoint=tmp_path / "run", callback=lambda seen: True, **options)
    assert (
        gpucp.decompose(X, 3, checkpoint=tmp_path / "run", **options).objective
        == gpucp.decompose(X, 3, **options).objective
    )


def test_the_memory_that_it_states_is_checked():
    class Greedy(HeavyBall):
        def footprint(self, fit):
            return Footprint(fit.on_cpu(1e9, 0, 1), 0, squares=0, sweeps=1, operations=1)

    wide = gpucp.SparseTensor([[0, 0], [1, 1]], [1, 2], (10**5, 10**5))
    assert gpucp.decompose(wide, 4, method=HeavyBall(), max_iter=0, device="cpu").iterations == 0
    with pytest.raises(MemoryError, match=r"Method 'heavy-ball' at rank 4 needs about 6,400.0 TB"):
        gpucp.decompose(wide, 4, method=Greedy(), device="cpu")


@pytest.mark.parametrize(
    ("stores", "message"),
    [((), "can't hold a HeavyBallState, unless"), ((type("Run", (), {}),), "two are called Run")],
)
def test_a_state_that_could_not_be_read_back_is_refused(tmp_path, stores, message):
    with pytest.raises(TypeError, match=message):
        gpucp.decompose(X, 3, method=type("Other", (HeavyBall,), {"stores": stores})(), checkpoint=tmp_path / "run")


class OnlyLeastSquares(Wrapper):
    """A back end with one capability."""

    def __init__(self, inner):
        super().__init__(inner)
        self.mttkrp_sweep, self.line_polynomial, self.residuals = (
            inner.mttkrp_sweep,
            inner.line_polynomial,
            inner.residuals,
        )


@pytest.mark.parametrize(
    ("name", "lacking"),
    [
        ("mu", "Poisson updates"),
        ("pdnr", "Poisson updates and row systems"),
        ("gcp-adam", "sampling"),
        (HeavyBall(), "a loss's gradient and curvature"),
    ],
)
def test_a_method_that_needs_a_missing_capability_is_told_so(monkeypatch, name, lacking):
    whole = gpucp.decompose(X, 3, method="dgn", seed=0, max_iter=3, device="numpy")
    monkeypatch.setattr(devices, "open_kernels", lambda tensor, *_: OnlyLeastSquares(NumpyKernels(tensor, float)))
    assert gpucp.decompose(X, 3, method="dgn", seed=0, max_iter=3, device="numpy").objective == whole.objective
    with pytest.raises(gpucp.InputError, match=f"needs kernels for {lacking}, which device 'numpy' doesn't have"):
        gpucp.decompose(
            gpucp.as_tensor(X), 3, method=name, loss=None if name in ("mu", "pdnr") else "gaussian", device="numpy"
        )


def test_a_dense_array_has_no_kernel_that_would_see_only_some_of_its_cells(device):
    kernels = open_data(data := DenseData(X), 3, device, np.dtype(float), 1)
    assert [own for own in CAPABILITIES if isinstance(kernels, own)] == [Mttkrp, Sampling]
    assert not hasattr(kernels, "loss_and_gradient") and data.local is None
    sparse = open_data(SparseData(gpucp.as_tensor(X)), 3, device, np.dtype(float), 1)
    assert all(isinstance(sparse, own) for own in CAPABILITIES if own is not ListedKernels)
