"""However a fit ends in one process, it ends in all."""

import os
import signal
import time

import numpy as np
import pytest

from gpucp import InputError, SparseTensor, decompose, losses
from gpucp.backends.reference.kernels import NumpyKernels
from gpucp.parallel import joined
from tests import dense
from tests.mpi import dealt, finished, on_processes

COUNTS = dense.planted_counts((9, 14, 11))
ENDLESS = {"method": "mu", "tol": 0, "max_iter": 10**9, "seed": 0, "device": "numpy"}


def ways(comm):
    yield dealt(COUNTS, comm), {"comm": comm, **ENDLESS}
    yield COUNTS, {"comm": comm, "spread": "starts", "starts": 4, **ENDLESS}


def at_third(comm, rank, action):
    return lambda step: comm.rank == rank and step.iteration == 3 and action()


def fail(error):
    raise error


@on_processes(3)
def test_one_process_stops_all(comm, _):
    def interrupt():
        os.kill(os.getpid(), signal.SIGINT)

    for X, options in ways(comm):
        for action, reason in [
            (lambda: True, "callback"),
            (interrupt, "interrupted"),
            (lambda: fail(KeyboardInterrupt), "interrupted"),
        ]:
            result = decompose(X, 3, callback=at_third(comm, 1, action), **options)
            assert result.stop_reason == reason and len(set(comm.allgather((result.objective, result.iterations)))) == 1
        assert decompose(X, 3, max_time=0.1, **options).stop_reason == "max_time"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    result = decompose(dealt(COUNTS, comm), 3, comm=comm, max_time=0.05 if comm.rank == 2 else None, **ENDLESS)
    assert result.stop_reason == "max_time"


@on_processes(2)
def test_a_signal_that_reaches_one_process_late_counts_once(comm, _):
    with joined(comm) as processes:
        for late in 0, 1:
            if comm.rank == late:
                os.kill(os.getpid(), signal.SIGINT)
            if late:
                assert processes.gather(1) == [1, 1]
            else:
                with pytest.raises(KeyboardInterrupt):
                    processes.gather(1)


@on_processes(3)
def test_an_error_in_one_process_is_raised_in_all(comm, _):
    for X, options in ways(comm):
        for error, theirs in (OSError("disk on fire"), RuntimeError), (MemoryError("disk on fire"), MemoryError):
            with pytest.raises(type(error) if comm.rank == 2 else theirs, match="disk on fire") as caught:
                decompose(X, 3, callback=at_third(comm, 2, lambda error=error: fail(error)), **options)
            assert ("Process 2" in str(caught.value)) == (comm.rank != 2)
    with pytest.raises(InputError, match="Can't make a tensor from str"):
        decompose("oops" if comm.rank == 1 else COUNTS, 3, comm=comm)
    with pytest.raises(InputError, match=r"value at \(0, 0\) is negative \(-1\)"):
        decompose([[-1, 0], [0, 0]] if comm.rank == 1 else [[0, 0], [1, 1]], 1, method="mu", comm=comm)
    with pytest.raises(InputError, match=r"1 zeros, the first at \(3, 1\)"):
        decompose(dealt(np.arange(8).reshape(4, 2) < 7, comm), 1, loss="gamma", comm=comm)
    with pytest.raises(InputError, match="The tensor is empty"):
        decompose(np.zeros((3, 3)), 1, comm=comm)
    broken = losses.Custom(lambda x, m: m * m, lambda x, m: 2 * m if comm.rank else 1.0)
    with pytest.raises(InputError, match="one number per cell"):
        decompose(dealt(COUNTS, comm), 2, loss=broken, comm=comm)
    assert comm.allreduce(1) == 3 and not comm.Iprobe()


@on_processes(2)
def test_an_error_at_any_point_of_a_fit_ends_all(comm, _):
    calls, by_rows = [0], NumpyKernels.by_rows
    for fatal in range(1, 60, 3):

        def failing(*arguments, fatal=fatal):
            calls[0] += 1
            return fail(ValueError("no luck")) if (comm.rank, calls[0]) == (1, fatal) else by_rows(*arguments)

        NumpyKernels.by_rows, calls[0] = failing, 0
        with pytest.raises((ValueError, RuntimeError), match="no luck"):
            decompose(dealt(COUNTS, comm), 3, comm=comm, **{**ENDLESS, "method": "popt"})


@on_processes(2)
def test_processes_that_disagree_are_told_how(comm, _):
    part, own = dealt(COUNTS, comm), comm.rank
    for options, message in [
        ({"rank": 2 + own}, "differ in rank: 2 in process 0, 3 in process 1"),
        ({"rank": 2, "seed": own}, "differ in seed"),
        ({"rank": 2, "method": ["mu", "popt"][own]}, "differ in method: mu in process 0, popt"),
        ({"rank": 2, "device": ["cpu", "numpy"][own]}, "differ in device"),
        ({"rank": 2, "init": dense.random_model(COUNTS.shape, 2, own)}, "differ in init"),
        ({"rank": 2, "spread": ["starts", "nonzeros"][own]}, "differ in spread"),
        ({"rank": 2, "spread": "starts"}, "differ in tensor.*each needs the whole"),
    ]:
        with pytest.raises(InputError, match=message):
            decompose(part, comm=comm, **options)
    for tensor, message in [
        (np.ones((2,) * (2 + own)), "differ in the number of modes"),
        (SparseTensor([[0, 1]], [1], labels=[None, ["ab"[own], "c"]]), "Mode 1 .*2 labels.*like="),
        (SparseTensor([[0, 1]], [1], labels=[range(own, own + 1), None]), "numbered from 0.*numbered from 1"),
    ]:
        with pytest.raises(InputError, match=message):
            decompose(tensor, 1, comm=comm)
    with pytest.raises(RuntimeError, match="out of step"), joined(comm) as processes:
        processes.add_up(np.zeros(3 + own))


@on_processes(2)
def test_a_checkpoint_serves_any_number_of_processes(comm, folder):
    part, path, options = dealt(COUNTS, comm), folder / "run", {"method": "popt", "tol": 0}
    first = decompose(part, 3, max_iter=3, comm=comm, checkpoint=path, **options)
    if comm.rank == 1:
        decompose(COUNTS, 3, max_iter=5, checkpoint=path, **options)
    comm.Barrier()
    resumed = decompose(dealt(COUNTS, comm, empty=0), 3, max_iter=8, comm=comm, checkpoint=path, **options)
    assert resumed.history[:4] == tuple(comm.bcast(first.history))
    assert resumed.objective == pytest.approx(
        decompose(COUNTS, 3, max_iter=8, seed=first.seed, **options).objective, rel=1e-9
    )

    options = {"method": "mu", "starts": 3, "max_iter": 9, "tol": 0, "comm": comm, "spread": "starts"}
    cut = decompose(COUNTS, 4, checkpoint=folder / "many", callback=at_third(comm, 0, lambda: True), **options)
    resumed = decompose(COUNTS, 4, checkpoint=folder / "many", **options)
    np.testing.assert_equal(resumed.model.factors, decompose(COUNTS, 4, seed=cut.seed, **options).model.factors)


@on_processes(2)
def test_sigterm_to_one_process_saves_and_ends_all(comm, folder):
    def terminate():
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(0.05)

    part, options = (
        dealt(COUNTS, comm),
        {"comm": comm, "checkpoint": folder / "run", "checkpoint_every": 1000, **ENDLESS},
    )
    with pytest.raises(SystemExit) as caught:
        decompose(part, 3, callback=at_third(comm, 1, terminate), **options)
    assert caught.value.code == 143 and decompose(part, 3, max_time=0, **options).iterations == 3


@on_processes(2)
def test_a_signal_to_a_process_that_has_no_start_stops_the_others(comm, _):
    pids = comm.allgather(os.getpid())

    def interrupt(step):
        if step.iteration == 200:
            os.kill(pids[1], signal.SIGINT)

    assert decompose(COUNTS, 3, comm=comm, spread="starts", callback=interrupt, **ENDLESS).stop_reason == "interrupted"


def test_an_error_in_the_middle_of_an_exchange_aborts_the_job():
    script = """
import signal, time
from mpi4py import MPI
from gpucp.parallel import joined
signal.signal(signal.SIGALRM, lambda *_: 1 / 0)
with joined(MPI.COMM_WORLD) as processes:
    time.sleep(2) if processes.number else signal.setitimer(signal.ITIMER_REAL, 0.3)
    processes.gather(1)
"""
    status, _, err = finished(2, "-c", script)
    assert status != 0 and "process 0 failed during an exchange: ZeroDivisionError" in err


def test_only_a_communicator_will_do():
    with pytest.raises(InputError, match=r"comm must be a communicator of mpi4py.*not str"):
        decompose(COUNTS, 2, comm="world")
    with pytest.raises(InputError, match="spread must be"):
        decompose(COUNTS, 2, spread="rows")
