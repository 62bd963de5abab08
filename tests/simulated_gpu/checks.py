"""What only Python knows of a launch: the type and the bounds of each argument. The driver sees bare addresses."""

import cupy
import numpy as np

from tests.simulated_gpu import runtime
from tests.simulated_gpu.kernels import Kernel, KernelFault, Span
from tests.simulated_gpu.machine import machine, poison


class CheckedKernel(cupy.RawKernel):
    """With `machine.checks`, a launch may touch only its own arrays, and is watched for races and divergence."""

    def __call__(self, grid, block, args, **options):
        if not machine.checks:
            return super().__call__(grid, block, args, **options)
        if min(grid) < 1:
            raise KernelFault(f"{self.name}: a grid of {grid}, for which CuPy would launch one block")
        _check_types(runtime.kernel_of(self.kernel.ptr), args)
        machine.current.arrays = [
            Span(f"argument {number}", value.data.ptr, value.nbytes, value.itemsize)
            for number, value in enumerate(args)
            if isinstance(value, cupy.ndarray)
        ]
        try:
            return super().__call__(grid, block, args, **options)
        finally:
            machine.current.arrays = None


def _check_types(kernel: Kernel, arguments: tuple) -> None:
    """Against the parameters in the PTX. A Python int arrives as `long long`, and a float as `double`."""
    if len(arguments) != len(kernel.parameters):
        raise KernelFault(f"{kernel.name}: {len(arguments)} arguments for {len(kernel.parameters)} parameters")
    for number, (parameter, value) in enumerate(zip(kernel.parameters, arguments, strict=True)):
        where, is_array = f"{kernel.name}: argument {number}", isinstance(value, cupy.ndarray)
        given = np.dtype(np.uint64) if is_array or value is None else np.asarray(value).dtype
        if given.itemsize != parameter.size or (
            parameter.kind != "b" and (given.kind == "f") != (parameter.kind == "f")
        ):
            raise KernelFault(f"{where} has the wrong type: {given} for .{parameter.kind}{8 * parameter.size}")
        if is_array and not value.flags.c_contiguous:
            raise KernelFault(f"{where} is not contiguous")
        if is_array and value.size and value.device.id != machine.current.gpu:
            raise KernelFault(f"{where} is on GPU {value.device.id}, while GPU {machine.current.gpu} is current")


class Poisoning(cupy.cuda.MemoryHook):
    """Fills what the pool hands out again, so that nothing can rely on an earlier array's contents."""

    name = "Poisoning"

    def malloc_postprocess(self, *, mem_ptr, mem_size, **_):
        if mem_ptr and machine.checks:
            poison(mem_ptr, mem_size)
