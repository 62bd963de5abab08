"""The processes that do one job: a single one, or those of an MPI communicator."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gpucp.base import InputError
from gpucp.parallel.processes import Processes

__all__ = ["Processes", "joined", "world"]


@contextmanager
def joined(comm: Any) -> Iterator[Processes]:
    """Those of `comm`, or this one alone for None. An error in one of them is raised in all."""
    if isinstance(comm, Processes):
        yield comm
        return
    mpi = sys.modules.get("mpi4py.MPI")  # Whoever holds a communicator has imported it.
    if comm is not None and not (mpi and isinstance(comm, mpi.Intracomm) and comm):
        found = "a null communicator" if mpi and isinstance(comm, mpi.Comm) and not comm else type(comm).__name__
        raise InputError(f"comm must be a communicator of mpi4py, such as MPI.COMM_WORLD, not {found}.")
    if comm is None or comm.Get_size() == 1:
        yield Processes()
        return
    from gpucp.parallel.mpi import MpiProcesses

    with MpiProcesses(comm).together() as processes:
        yield processes


def world() -> Any:
    """The communicator of all processes that were launched together."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"MPI can't be used ({str(error).splitlines()[0]}). Install the extra 'gpucp[mpi]', and an MPI library "
            "such as your cluster's, or 'pip install mpich'."
        ) from None
    _check_launcher(MPI.COMM_WORLD.Get_size())
    return MPI.COMM_WORLD


def _check_launcher(count: int) -> None:
    """Under another MPI's launcher each process believes that it is alone, and would do the whole job."""
    for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"):
        if count == 1 and os.environ.get(name, "1") != "1":
            raise InputError(
                f"{os.environ[name]} processes were launched ({name}), but MPI sees only one. Use the mpiexec of the "
                "MPI library that mpi4py loads, or give srun that library's --mpi option."
            )
