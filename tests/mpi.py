"""Running a test's body in each of several MPI processes, which talk through shared memory alone."""

import os
import runpy
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest

import gpucp

ROOT = Path(__file__).parent.parent
# MPICH's launcher for one machine. It needs no port.
LAUNCHER = Path(sys.executable).with_name("mpiexec.gforker")


@contextmanager
def launched(count, *arguments, cwd=ROOT):
    """Python with these arguments. Whatever is left of it at the end of the block is killed."""
    if sys.platform == "win32":
        pytest.skip("MPICH has no wheel for Windows")
    environment = os.environ | {"UCX_TLS": "self,sm", "FI_PROVIDER": "shm", "PYTHONPATH": str(ROOT)}
    command = [LAUNCHER, "-n", str(count), sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=cwd, env=environment, start_new_session=True, **pipes) as job:
        try:
            yield job
        finally:
            if job.poll() is None:
                job.terminate()
                with suppress(subprocess.TimeoutExpired):
                    job.wait(5)
                with suppress(ProcessLookupError):
                    os.killpg(job.pid, signal.SIGKILL)


def finished(count, *arguments, cwd=ROOT):
    with launched(count, *arguments, cwd=cwd) as job:
        out, err = job.communicate(timeout=200)
    return job.returncode, out, err


def on_processes(*counts):
    """For a function of a communicator and a folder."""

    def decorate(body):
        @pytest.mark.parametrize("count", counts)
        def test(count, tmp_path):
            script = "-m", "mpi4py", "-m", "tests.mpi", body.__code__.co_filename, body.__name__, tmp_path
            status, out, err = finished(count, *script)
            assert status == 0 and out.count("passed") == count, out + err

        test.body = body
        return test

    return decorate


def dealt(array, comm, empty=None, seed=0):
    """This process's part of the nonzeros. Each value is cut in two, and the pieces go anywhere but to `empty`."""
    generator, whole = np.random.default_rng(seed), gpucp.as_tensor(array)
    indices, values = np.vstack([whole.indices] * 2), np.concatenate([whole.values - 0.5, np.full(whole.nnz, 0.5)])
    own = generator.choice([rank for rank in range(comm.size) if rank != empty], len(values)) == comm.rank
    return gpucp.SparseTensor(indices[own], values[own], whole.shape)


if __name__ == "__main__":
    import warnings

    from mpi4py import MPI

    warnings.simplefilter("error", RuntimeWarning)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs inherit it as ignored.
    file, name, folder = sys.argv[1:]
    namespace = runpy.run_path(file)
    namespace[name].body(MPI.COMM_WORLD, Path(folder))
    print("passed", flush=True)
