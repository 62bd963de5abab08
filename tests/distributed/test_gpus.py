"""Several processes on simulated GPUs."""

import os

import numpy as np
import pytest

from gpucp import decompose, solvers
from gpucp.backends.devices import default_threads
from gpucp.backends.distributed import placement
from gpucp.fitting import choice
from gpucp.parallel import joined
from tests import dense, simulated_gpu
from tests.mpi import dealt, on_processes
from tests.simulated_gpu import algebra

COUNTS = dense.planted_counts((6, 9, 5))
LOPSIDED = COUNTS * (np.arange(9) == 3)[:, None]


class CudaAware:
    """A communicator that takes a simulated GPU's arrays, and only after the stream has been waited for."""

    def __init__(self, comm, machine):
        self._comm, self._machine, self.direct = comm, machine, 0

    def __getattr__(self, name):
        return getattr(self._comm, name)

    def Allreduce(self, place, buffer):
        self._comm.Allreduce(place, self._memory(buffer))

    def Allgatherv(self, place, message):
        self._comm.Allgatherv(place, [self._memory(message[0]), message[1]])

    def _memory(self, buffer):
        if isinstance(buffer, np.ndarray):
            return buffer
        assert not self._machine.busy
        self.direct += 1
        return algebra.vector(buffer.data.ptr, buffer.size, buffer.dtype)


def two_gpus():
    choice.suits_gpu = lambda _: True
    return simulated_gpu.install(gpus=2, checks=True)


@pytest.mark.usefixtures("simulated")
@on_processes(3)
def test_each_takes_its_own_gpu_and_goes_through_the_host(comm, _):
    machine = two_gpus()
    for array in COUNTS, LOPSIDED:
        for method in "mu", "als", "popt", "pdnr", "dgn":
            options = {"method": method, "seed": 0, "max_iter": 2, "tol": 0}
            result = decompose(dealt(array, comm), 2, comm=comm, **options)
            assert result.objective == pytest.approx(decompose(array, 2, device="numpy", **options).objective, rel=1e-8)
    assert result.device == f"cuda:{comm.rank % 2}" and {own.gpu for own in machine.launches} == {comm.rank % 2}
    for method in solvers.GCPAdam(epoch_steps=3, check_samples=50), solvers.Mirror(epoch_steps=3), "ggn":
        options = {"method": method, "seed": 0, "max_iter": 1, "loss": "beta:0.5", "comm": comm}
        fits = [decompose(dealt(COUNTS, comm), 2, device=device, **options) for device in ("cuda", "numpy")]
        assert fits[0].objective == pytest.approx(fits[1].objective, rel=1e-8)


@pytest.mark.usefixtures("simulated")
@on_processes(2)
def test_a_cuda_aware_library_is_given_the_gpus_own_buffers(comm, _):
    machine, options = two_gpus(), {"method": "popt", "seed": 0, "max_iter": 2}
    decompose(dealt(COUNTS, comm), 2, comm=comm, **options)
    with joined(comm) as processes:
        assert not placement.sends_directly("cuda", processes)  # The wheel's MPICH is built without CUDA.
        os.environ[placement.DIRECT_SETTING] = "1"
        processes._comm = aware = CudaAware(processes._comm, machine)
        tensor = dealt(COUNTS, comm)
        processes.broadcast = lambda value, source: comm.bcast(value, source)
        machine.transfers.clear()
        result = decompose(tensor, 2, comm=processes, **options)
    fetched = [own for own in machine.transfers if own.kind == "download" and own.size > 8]
    assert aware.direct > 10 and len(fetched) == 4  # The model.
    assert result.objective == pytest.approx(decompose(COUNTS, 2, device="numpy", **options).objective, rel=1e-9)


@on_processes(2)
def test_processes_share_the_cores_and_agree_on_their_threads(comm, _):
    with joined(comm) as processes:
        assert placement.own_threads(None, processes) == min(
            default_threads(), max(1, len(os.sched_getaffinity(0)) // 2)
        )
        assert placement.own_threads(3 + comm.rank, processes) == 3
