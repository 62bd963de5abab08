"""CUDA's runtime and driver, as far as CuPy uses them. All work is done at once, whatever its stream."""

import ctypes
import itertools
import math
import os
import struct
from contextlib import contextmanager
from ctypes import c_char_p, c_uint
from functools import cache

from tests.simulated_gpu import linking, ptx
from tests.simulated_gpu import machine as statuses
from tests.simulated_gpu.kernels import DEFAULT_SHARED_BYTES, Kernel
from tests.simulated_gpu.linking import Address, AddressOut, Int, IntOut, Size, entry
from tests.simulated_gpu.machine import CudaError, Gpu, Launch, Transfer, machine

_ERRORS = {
    statuses.INVALID_VALUE: ("cudaErrorInvalidValue", "CUDA_ERROR_INVALID_VALUE"),
    statuses.OUT_OF_MEMORY: ("cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY"),
    statuses.NO_DEVICE: ("cudaErrorNoDevice", "CUDA_ERROR_NO_DEVICE"),
    statuses.INVALID_DEVICE: ("cudaErrorInvalidDevice", "CUDA_ERROR_INVALID_DEVICE"),
    statuses.LAUNCH_FAILURE: ("cudaErrorLaunchFailure", "CUDA_ERROR_LAUNCH_FAILED"),
}
_UNREGISTERED, _PAGE_LOCKED, _ON_DEVICE = range(3)
_MOST_THREADS, _STATIC_SHARED_BYTES, _MOST_DYNAMIC_BYTES = 0, 1, 8  # Attributes of a function.

_handles = itertools.count(16)
_page_locked = Gpu()
_modules: dict[int, ptx.Module] = {}
_kernels: dict[int, Kernel] = {}
_delayed: list[CudaError] = []


@contextmanager
def failing_later():
    """For a function that returns no status. As on a GPU, the next launch, copy or sync reports its error."""
    try:
        yield
    except CudaError as error:
        _delayed.append(CudaError(error.status, str(error)))


def _report_delayed() -> None:
    if _delayed:
        raise _delayed.pop()


# Devices.


def device_attributes() -> dict[int, int]:
    """By their numbers in cudaDeviceAttr."""
    shared, (major, minor) = machine.shared_bytes, divmod(machine.architecture, 10)
    limits = {1: 1024, 2: 1024, 3: 1024, 4: 64, 5: 2**31 - 1, 6: 65535, 7: 65535, 10: 32, 39: 1024}
    memory = {8: DEFAULT_SHARED_BYTES, 81: shared, 97: shared, 36: 5_000_000, 37: 256}  # The last two: kHz and bits.
    return limits | memory | {16: machine.multiprocessors, 75: major, 76: minor}


@entry()
def cudaGetDeviceCount(count: IntOut):
    if status := machine.status or statuses.NO_DEVICE * (os.environ.get("CUDA_VISIBLE_DEVICES") == ""):
        raise CudaError(status)
    count[0] = len(machine.gpus)


@entry("cudaGetDevice", "cuCtxGetDevice")
def _current_gpu(number: IntOut):
    number[0] = machine.current.gpu


@entry()
def cudaSetDevice(number: Int):
    if not 0 <= number < len(machine.gpus):
        raise CudaError(statuses.INVALID_DEVICE)
    machine.current.gpu = number


@entry()
def cudaDriverGetVersion(version: IntOut):
    version[0] = machine.driver


@entry()
def cudaRuntimeGetVersion(version: IntOut):
    version[0] = 13000


@entry()
def cudaDeviceGetAttribute(value: IntOut, attribute: Int):
    value[0] = device_attributes().get(attribute, 0)


@entry("cudaDeviceCanAccessPeer")
def _no(answer: IntOut):
    answer[0] = 0


@entry()
def cudaGetDeviceProperties(properties: Address):
    """CUDA 13's cudaDeviceProp: the name, the memory, the size of a warp, and the compute capability."""
    filled = struct.pack("256s32xQ12xi48xii", b"Simulated GPU", machine.memory, 32, *divmod(machine.architecture, 10))
    ctypes.memmove(properties, filled.ljust(1000, b"\0"), 1000)


# Memory.


@entry()
def cudaMalloc(first: AddressOut, size: Size):
    if size > machine.free:
        raise CudaError(statuses.OUT_OF_MEMORY, "out of memory")
    first[0] = machine.gpu.allocate(size)


@entry()
def cudaHostAlloc(first: AddressOut, size: Size):
    first[0] = _page_locked.allocate(size)


@entry("cudaFree", "cudaFreeHost")
def _free(first: Address):
    for holder in *machine.gpus, _page_locked:
        if first in holder.allocations:
            holder.free(first)


@entry()
def cudaMemGetInfo(free: AddressOut, total: AddressOut):
    free[0], total[0] = machine.free, machine.memory


@entry()
def cudaPointerGetAttributes(attributes: Address, address: Address):
    owner = machine.owner(address)
    kind = _ON_DEVICE if owner is not None else _PAGE_LOCKED if _page_locked.holds(address) else _UNREGISTERED
    pointers = address * (kind != _UNREGISTERED), address * (kind != _ON_DEVICE)
    ctypes.memmove(attributes, struct.pack("iiQQ", kind, owner or 0, *pointers), 24)


@entry()
def cudaMemcpyAsync(target: Address, source: Address, size: Size):
    _report_delayed()
    to, of = machine.owner(target), machine.owner(source)
    for owner, address in (to, target), (of, source):
        if owner is not None and not machine.gpus[owner].holds(address, size):
            raise CudaError(statuses.INVALID_VALUE, f"a copy of {size} bytes leaves its allocation")
    kind = "upload" if of is None else "download" if to is None else "copy"
    machine.queue(kind)
    machine.counts[f"{kind} bytes"] += size
    if kind != "copy":
        machine.transfers.append(Transfer(kind, size))
    ctypes.memmove(target, source, size)


@entry()
def cudaMemcpy(target: Address, source: Address, size: Size):
    cudaMemcpyAsync(target, source, size)
    machine.synchronise()


@entry("cudaMemcpyPeer", "cudaMemcpyPeerAsync")
def _copy_between_gpus(target: Address, to: Int, source: Address, of: Int, size: Size):
    cudaMemcpyAsync(target, source, size)


@entry("cudaMemset", "cudaMemsetAsync")
def _fill(first: Address, byte: Int, size: Size):
    machine.require(first, size)
    machine.queue("fill")
    ctypes.memset(first, byte, size)


# Streams and events.


@entry("cudaStreamCreate", "cudaStreamCreateWithFlags", "cudaStreamCreateWithPriority", "cudaEventCreateWithFlags")
def new_handle(handle: AddressOut):
    handle[0] = next(_handles)


@entry("cudaDeviceSynchronize", "cudaStreamSynchronize", "cudaEventSynchronize")
def _synchronise():
    _report_delayed()
    machine.synchronise()


@entry()
def cudaStreamIsCapturing(stream: Address, status: IntOut):
    status[0] = 0


@entry("cudaGetLastError", "cudaStreamDestroy", "cudaStreamQuery", "cudaStreamWaitEvent", "cuModuleUnload")
@entry("cudaEventRecord", "cudaEventQuery", "cudaEventDestroy")
def succeed():
    pass


# Kernels.


@entry()
def cuModuleLoadData(handle: AddressOut, text: c_char_p):
    if text.startswith(b"\x7fELF"):
        raise CudaError(statuses.INVALID_VALUE, "machine code can't run here, only PTX")
    handle[0] = next(_handles)
    _modules[handle[0]] = _parsed(text)


@cache
def _parsed(text: bytes) -> ptx.Module:
    return ptx.Module(text.decode())


@entry()
def cuModuleGetFunction(handle: AddressOut, module: Address, name: c_char_p):
    if name.decode() not in _modules[module].functions:
        raise CudaError(statuses.INVALID_VALUE, f"no kernel is named {name.decode()}")
    handle[0] = next(_handles)
    _kernels[handle[0]] = Kernel(_modules[module], name.decode())


def kernel_of(handle: int) -> Kernel:
    return _kernels[handle]


@entry()
def cuFuncGetAttribute(value: IntOut, attribute: Int, handle: Address):
    kernel = _kernels[handle]
    known = {
        _MOST_THREADS: kernel.most_threads,
        _STATIC_SHARED_BYTES: kernel.static_shared_bytes,
        _MOST_DYNAMIC_BYTES: kernel.most_dynamic_bytes,
    }
    value[0] = known.get(attribute, 0)


@entry()
def cuFuncSetAttribute(handle: Address, attribute: Int, value: Int):
    if attribute == _MOST_DYNAMIC_BYTES:
        if value + _kernels[handle].static_shared_bytes > machine.shared_bytes:
            raise CudaError(statuses.INVALID_VALUE, f"the GPU doesn't have {value} bytes of shared memory")
        _kernels[handle].most_dynamic_bytes = value


@entry()
def cuLaunchKernel(
    handle: Address,
    grid_x: c_uint, grid_y: c_uint, grid_z: c_uint,
    block_x: c_uint, block_y: c_uint, block_z: c_uint,
    shared_bytes: c_uint, stream: Address, arguments: AddressOut,
):  # fmt: skip
    _report_delayed()
    kernel, grid, block = _kernels[handle], (grid_x, grid_y, grid_z), (block_x, block_y, block_z)
    if not kernel.accepts(grid, block, shared_bytes):
        asked = f"a grid of {grid}, blocks of {block} and {shared_bytes} bytes of shared memory"
        raise CudaError(statuses.INVALID_VALUE, f"{kernel.name} can't have {asked}")
    arrays = machine.current.arrays
    loaded = kernel.launch(
        grid, block, shared_bytes, arguments, arrays or machine.gpu.reach, checked=arrays is not None
    )
    machine.queue("launch")
    machine.launches.append(Launch(kernel.name, machine.current.gpu, stream, math.prod(grid), loaded))


# Errors.


@cache
def _c_string(text: str) -> ctypes.Array:
    return ctypes.create_string_buffer(text.encode())


@entry()
def cudaGetErrorName(status: Int) -> Address:
    return ctypes.addressof(_c_string(_ERRORS[status][0] if status in _ERRORS else "cudaErrorUnknown"))


@entry()
def cudaGetErrorString(status: Int) -> Address:
    return ctypes.addressof(_c_string(linking.messages.get(status) or f"status {status}"))


@entry()
def cuGetErrorName(status: Int, name: AddressOut):
    name[0] = ctypes.addressof(_c_string(_ERRORS[status][1] if status in _ERRORS else "CUDA_ERROR_UNKNOWN"))


@entry()
def cuGetErrorString(status: Int, text: AddressOut):
    text[0] = cudaGetErrorString(status)
