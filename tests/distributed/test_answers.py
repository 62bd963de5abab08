"""A fit over several processes against the same fit in one, and against dense formulas."""

import numpy as np
import pytest

import gpucp
from gpucp import SparseTensor, decompose, losses, solvers
from gpucp.backends.devices import open_kernels
from gpucp.backends.distributed import splitting
from gpucp.backends.distributed.kernels import DistributedKernels
from gpucp.backends.distributed.subproblems import OwnHessians
from gpucp.backends.sampling.sampler import Gradient
from gpucp.backends.sampling.strata import LEAVE_OUT, make_strata
from gpucp.fitting.spreading import split
from gpucp.parallel import joined
from tests import dense
from tests.backends.test_kernels import check_every_kernel
from tests.mpi import dealt, on_processes

SQUARED = losses.Custom(lambda x, m: (m - x) ** 2, lambda x, m: 2 * (m - x), lambda x, m: 2 + 0 * m)
EXACT = [
    *({"method": name} for name in ("mu", "popt", "pdnr", "pqnr", "svdrop", "als", "qnr", "dgn", "gcp-lbfgs", "ggn")),
    *({"method": name, "nonnegative": True} for name in ("als", "dgn")),
    # On these, long runs of CG magnify rounding errors, as much between two back ends of one process.
    *({"method": solvers.GGN(cg_steps=4), "loss": loss} for loss in ("negative-binomial", "zero-truncated-poisson")),
    *({"method": "ggn", "loss": loss} for loss in ("huber", SQUARED)),
    *({"method": "search", "loss": loss, "max_iter": 14} for loss in ("poisson", "gaussian")),
    {"method": solvers.Hybrid(first="popt", first_iter=2), "starts": 2},
]
COUNTS = dense.planted_counts((9, 14, 11))
# Nearly all is in one row of the longest mode, so some process is left without a slab.
LOPSIDED = dense.random_counts((6, 5, 8)) * (np.arange(8) == 3) + np.eye(1, 240, 4).reshape(6, 5, 8)


def check_same(comm, array, part, tolerance=1e-9, **options):
    options = {"seed": 1, "max_iter": 5, "tol": 0, **options}
    alone, together = decompose(array, 3, **options), decompose(part, 3, comm=comm, **options)
    assert together.objective == pytest.approx(alone.objective, rel=tolerance), options
    assert (together.iterations, together.stop_reason) == (alone.iterations, alone.stop_reason), options
    assert together.fit == pytest.approx(alone.fit, abs=100 * tolerance)
    assert len(set(comm.allgather(np.concatenate(together.model.factors).tobytes()))) == 1
    return together


@on_processes(1, 2, 3)
def test_exact_methods_give_the_objective_of_one_process(comm, _):
    for options in EXACT:
        result = check_same(comm, COUNTS, dealt(COUNTS, comm, empty=comm.size - 1 or None), **options)
        if result.loss in ("poisson", "gaussian"):
            expected = dense.loss(COUNTS, dense.model_array(result.model), result.loss)
            assert result.objective == pytest.approx(expected, rel=1e-9)


@on_processes(3)
def test_a_process_that_gets_no_slab_takes_part_all_the_same(comm, _):
    with joined(comm) as processes:
        assert 0 in split(dealt(LOPSIDED, comm), 3, processes).counts
    for options in EXACT:
        check_same(comm, LOPSIDED, dealt(LOPSIDED, comm), 1e-7, **{"max_iter": 2, "device": "numpy", **options})


@on_processes(3)
def test_every_kernel_against_its_dense_formula(comm, _):
    from gpucp.parallel import mpi

    splitting.ROUND, mpi.MOST_ENTRIES = 7, 11  # So that everything travels in pieces.

    def download(array):
        return array.slabs.scattered(*array[1:]) if isinstance(array, OwnHessians) else np.array(array)

    for array in dense.random_counts((7, 4, 3)), dense.random_counts((3, 4, 6, 2)), LOPSIDED, np.eye(2):
        for device, dtype in ("cpu", "float64"), ("cpu", "float32"), ("numpy", "float64"):
            with joined(comm) as processes:
                tensor = split(dealt(array, comm), 3, processes)
                kernels = DistributedKernels(tensor, open_kernels(tensor.local, 3, device, np.dtype(dtype), 1))
                kernels.download = download
                check_every_kernel(lambda *_, own=kernels: own, array, 3, dtype)


@on_processes(2)
def test_convergence_starts_fixed_modes_and_float32(comm, _):
    part, start = dealt(COUNTS, comm), dense.random_model(COUNTS.shape, 3)
    for method in solvers.MU(kkt_tol=0.02), solvers.PDNR(kkt_tol=0.02):
        assert check_same(comm, COUNTS, part, method=method, tol=1e-14, max_iter=500).stop_reason == "kkt"
    for fixed in (0,), (1,), (0, 2):
        for method in "mu", "als", "popt":
            check_same(comm, COUNTS, part, method=method, init=start, fixed_modes=fixed)
    check_same(comm, COUNTS, part, 1e-4, method="mu", dtype="float32")
    assert len(set(comm.allgather(decompose(part, 2, comm=comm, max_iter=1).seed))) == 1


@on_processes(3)
def test_values_that_cancel_across_parts_leave_zeros(comm, _):
    ghosts = np.zeros((30, 4, 3))
    ghosts[10:20] = 1
    array = dense.random_counts(ghosts.shape, 0.8) * (1 - ghosts)
    part = [array, ghosts, -ghosts][comm.rank]
    with joined(comm) as processes:
        tensor = split(gpucp.as_tensor(part), 3, processes)
        assert tensor.nnz == np.count_nonzero(array) and tensor.counts[1] == 0
    for loss in "poisson", "huber":
        check_same(comm, array, part, method="gcp-lbfgs", loss=loss)


@on_processes(2)
def test_shapes_are_joined_and_labels_kept(comm, _):
    own = SparseTensor([[[0, 1]], [[2, 0]]][comm.rank], [4])
    assert decompose(own, 2, comm=comm).model.shape == (3, 2)
    names = {"labels": [["a", "b", "c"], range(1, 3)], "mode_names": ["who", "when"]}
    own = SparseTensor([[2, 0]], [4], (3, 2), **names) if comm.rank else SparseTensor([], [], (1, 1))
    model = decompose(own, 1, comm=comm).model
    assert (model.labels, model.mode_names) == ((("a", "b", "c"), range(1, 3)), ("who", "when"))


@on_processes(2)
def test_methods_that_sample_come_close_to_the_optimum(comm, _):
    part, best = dealt(COUNTS, comm), decompose(COUNTS, 3, seed=0).objective
    for method in solvers.GCPAdam, solvers.GCPAdagrad, solvers.GCPSGD, solvers.Mirror:
        result = decompose(part, 3, method=method(epoch_steps=100), seed=0, max_iter=5, comm=comm)
        assert result.objective == pytest.approx(dense.loss(COUNTS, dense.model_array(result.model), "poisson"))
        assert result.objective < 1.1 * best, method
    result = decompose(part, 3, method=solvers.Hybrid(first=solvers.GCPAdam(epoch_steps=50)), seed=0, comm=comm)
    assert result.objective < 1.001 * best and len(set(comm.allgather(result.objective))) == 1
    judged = solvers.GCPAdam(epoch_steps=20, check_samples=10**6)  # That is every cell once.
    result = decompose(part, 3, method=judged, loss="huber", seed=0, max_iter=2, comm=comm)
    assert result.history[-1].objective == pytest.approx(gpucp.objective(COUNTS, result.model, "huber"))


@on_processes(3)
def test_samples_are_unbiased_and_exact_where_they_take_everything(comm, _):
    for array in COUNTS, LOPSIDED:
        factors, nnz = dense.random_factors(array.shape, 2), np.count_nonzero(array)
        x, model = np.concatenate(factors), dense.full(factors)
        exact = np.concatenate([dense.mttkrp(model - array, factors, mode) for mode in range(3)])
        with joined(comm) as processes:
            tensor = split(dealt(array, comm), 2, processes)
            local = open_kernels(tensor.local, 2, "cpu", np.dtype(float), 1)
            sampler = DistributedKernels(tensor, local).sampler()
            every, some = (make_strata(k, nnz, k, array.size, LEAVE_OUT) for k in (10**6, 20))
            np.testing.assert_allclose(sampler.gradient(x, Gradient(losses.Gaussian(), every, False), 0), exact)
            drawn = np.array([sampler.gradient(x, Gradient(losses.Gaussian(), some, False), k) for k in range(400)])
            assert (np.abs(drawn.mean(axis=0) - exact) <= 5 * drawn.std(axis=0) / 20 + 1e-9).all()
            for mode, size in enumerate(array.shape):
                strata = make_strata(10**6, sampler.fibre_count(mode), 10**6, array.size // size, LEAVE_OUT)
                p, n = sampler.fibre_sums(x, mode, 0.5, strata, 0)
                np.testing.assert_allclose(p, dense.mttkrp(model**-0.5, factors, mode))
                np.testing.assert_allclose(n, dense.mttkrp(array * model**-1.5, factors, mode))


@on_processes(3)
def test_spread_starts_give_what_one_process_would(comm, _):
    for starts in 1, 2, 7:
        options = {"method": "mu", "starts": starts, "seed": 3, "max_iter": 20}
        alone, together = decompose(COUNTS, 5, **options), decompose(COUNTS, 5, comm=comm, spread="starts", **options)
        np.testing.assert_equal(together.model.factors, alone.model.factors)
        assert [(own.start, own.objective) for own in together.starts] == [(s.start, s.objective) for s in alone.starts]
        assert (together.objective, together.stop_reason) == (alone.objective, alone.stop_reason)
    ran = set()
    decompose(COUNTS, 2, starts=5, max_iter=1, comm=comm, spread="starts", callback=lambda step: ran.add(step.start))
    assert ran == set(range(comm.rank, 5, 3))


@on_processes(2)
def test_a_mode_is_split_evenly_and_its_updates_send_no_rows(comm, _):
    array = dense.random_counts((5, 400, 6))
    with joined(comm) as processes:
        tensor, sent = split(gpucp.as_tensor(array * (np.arange(6) % 2 == comm.rank)), 3, processes), []
        assert tensor.mode == 1 and abs(tensor.counts[0] - tensor.counts[1]) <= 30
        add_up, processes.add_up = processes.add_up, lambda array: (sent.append(array.size), add_up(array))
        for method in "mu", "als", "popt", "dgn":
            decompose(tensor, 3, method=method, max_iter=2, comm=processes)
    assert max(sent) == 6 * 3
