"""The cost of each kernel in MTTKRP sweeps over all modes, and the memory bandwidth that a sweep achieves."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bench import tensors
from bench.table import print_header, print_row
from gpucp import SparseTensor
from gpucp.backends.cuda import discovery
from gpucp.backends.devices import choose_device, with_kernels
from gpucp.tensor import SparseData

KERNELS = "Gauss-Newton product", "Loss and gradient", "Φ of every mode", "Line polynomial"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ranks", type=int, nargs="+", default=[16, 48])
    parser.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    parser.add_argument("--rounds", type=int, default=15)


def run(arguments: argparse.Namespace) -> None:
    device, dtype, gpu = choose_device(arguments.device), np.dtype(arguments.dtype), None
    if device.startswith("cuda"):
        gpu = discovery.describe_gpu(discovery.load_cupy(), discovery.gpu_number(discovery.load_cupy(), device))
        print(f"On {gpu.name} ({gpu.architecture}).")
    bandwidths = ("Needed, GB/s", "Requested, GB/s", "GPU's peak, GB/s") if gpu else ()
    print_header("Tensor", "Rank", "Sweep, ms", *KERNELS, *bandwidths)
    for name in arguments.tensors:
        tensor = tensors.load(name)
        for rank in arguments.ranks:
            measure = partial(fastest_times, tensor.shape, rank, arguments.rounds)
            sweep, *others = with_kernels(measure, SparseData(tensor), rank, device, dtype, arguments.threads)
            cells = [f"{sweep * 1e3:.3g}", *(f"{seconds / sweep:.2f}" for seconds in others)]
            if gpu:
                cells += [f"{size / sweep / 1e9:.3g}" for size in sweep_bytes(tensor, rank, dtype.itemsize)]
                cells.append(f"{gpu.peak_bytes_per_second / 1e9:.0f}" if gpu.peak_bytes_per_second else "unknown")
            print_row(tensors.short_name(name), rank, *cells)


def sweep_bytes(tensor: SparseTensor, rank: int, itemsize: int) -> tuple[int, int]:
    """What a sweep must move if each factor row is read only once a mode, and what it asks for with no cache."""
    order, factors = tensor.ndim, sum(tensor.shape) * rank * itemsize
    nonzeros = tensor.nnz * (order * (4 * order + itemsize) + 4 * (order - 1))
    return nonzeros + order * factors, nonzeros + tensor.nnz * order * (order - 1) * rank * itemsize + factors


def fastest_times(shape: tuple[int, ...], rank: int, rounds: int, kernels: Any) -> list[float]:
    generator, modes = np.random.default_rng(0), range(len(shape))
    factors = [kernels.upload(generator.random((size, rank)).astype(kernels.dtype)) for size in shape]
    direction = kernels.upload(generator.standard_normal((sum(shape), rank)).astype(kernels.dtype))
    matrix = kernels.gauss_newton(factors)
    calls: list[Callable[[], object]] = [
        lambda: list(kernels.mttkrp_sweep(factors, modes)),
        lambda: matrix.product(direction),
        lambda: kernels.log_ratio_and_phi(factors),
        lambda: [kernels.updates(factors, mode).run(1) for mode in modes],
        lambda: kernels.line_polynomial(factors, direction),
    ]
    # A launch returns before its kernel has run.
    wait = kernels.xp.cuda.get_current_stream().synchronize if kernels.device.startswith("cuda") else lambda: None
    fastest: list[float] = np.min([[_timed(call, wait) for call in calls] for _ in range(rounds)], axis=0).tolist()
    return fastest


def _timed(call: Callable[[], object], wait: Callable[[], None]) -> float:
    wait()
    began = time.perf_counter()
    call()
    wait()
    return time.perf_counter() - began
