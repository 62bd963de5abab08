"""A kernel of a PTX module, and launching it in the interpreter."""

import ctypes
import math
import threading
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tests.simulated_gpu import native, ptx
from tests.simulated_gpu.assembler import CONSTANT_WINDOW, assemble

DEFAULT_SHARED_BYTES = 48 * 1024  # A kernel must ask for more than this.
_CONSTANT, _GLOBAL, _SHARED = range(3)  # As in interpreter/memory.h.
_WRITTEN = 1

_one_at_a_time = threading.Lock()


class KernelFault(Exception):
    """What a GPU would have turned into a wrong answer, a hang or a crash."""


class Span(NamedTuple):
    """Memory that a launch may use."""

    name: str
    first: int
    size: int
    item_bytes: int = 4


class Region(NamedTuple):
    """As in interpreter/memory.h."""

    first: int
    size: int
    data: int
    space: int
    grain: int
    uses: int = 0
    shadows: int = 0


class Reach:
    """All global memory that a launch may use."""

    def __init__(self, spans: Iterable[Span]) -> None:
        self.spans = list(spans)
        regions = [Region(span.first, span.size, span.first, _GLOBAL, span.item_bytes) for span in self.spans]
        self.regions = np.array(regions, np.uint64).reshape(-1, len(Region._fields))


class _Launch(ctypes.Structure):
    """As in interpreter/launch.cpp."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("code", "constants", "regions")),
        *(
            (name, ctypes.c_uint64)
            for name in ("constant_count", "region_count", "registers", "local_bytes", "checked")
        ),
        *((name, ctypes.c_uint64 * 3) for name in ("grid", "block")),
        *((name, ctypes.c_uint64) for name in ("loaded", "place", "block_number", "thread", "address")),
        ("fault", ctypes.c_char * 80),
    )


class Kernel:
    def __init__(self, module: ptx.Module, name: str) -> None:
        self.name, self.most_threads = name, module.functions[name].most_threads
        self._program = program = assemble(module, name)
        self.parameters = list(program.parameters.values())
        self.static_shared_bytes = sum(array.size for array in program.shared.values())
        self.most_dynamic_bytes = DEFAULT_SHARED_BYTES - self.static_shared_bytes
        self._constant_memory = np.frombuffer(program.constant_memory + bytes(16), np.uint8).copy()

    def accepts(self, grid: tuple[int, ...], block: tuple[int, ...], dynamic_bytes: int) -> bool:
        shaped = min(*grid, *block) > 0 and grid[0] < 2**31 and max(grid[1:]) < 2**16 and block[2] <= 64
        return shaped and math.prod(block) <= self.most_threads and dynamic_bytes <= self.most_dynamic_bytes

    def launch(self, grid, block, dynamic_bytes: int, arguments, reach: Reach, checked: bool) -> int:
        """`arguments` point to the values. Returns the bytes that it loaded from global memory."""
        program, constants = self._program, self._constant_memory.ctypes.data
        shared = [Span(own.name, at, own.size or dynamic_bytes) for at, own in program.shared.items()]
        buffers = [np.empty(span.size, np.uint8) for span in shared]
        regions = [Region(CONSTANT_WINDOW, len(program.constant_memory), constants, _CONSTANT, 1)]
        for span, buffer in zip(shared, buffers, strict=True):
            regions.append(Region(span.first, span.size, buffer.ctypes.data, _SHARED, span.item_bytes))
        table = np.concatenate([reach.regions, np.array(regions, np.uint64)])
        pointers = program.code.ctypes.data, program.constants.ctypes.data, table.ctypes.data
        sizes = len(program.constants), len(table), program.registers, program.local_bytes
        launch = _Launch(*pointers, *sizes, checked, grid, block)
        with _one_at_a_time:
            for number, (offset, parameter) in enumerate(program.parameters.items()):
                ctypes.memmove(constants + offset, arguments[number], parameter.size)
            native.interpreter().run_grid(ctypes.byref(launch))
        if launch.fault:
            raise KernelFault(self._describe(launch, [*reach.spans, *shared]))
        if checked:
            self._check_overlaps(reach.spans, table[:, Region._fields.index("uses")] & _WRITTEN)
        return launch.loaded

    def _describe(self, launch: _Launch, spans: Sequence[Span]) -> str:
        statement, address = self._program.statements[launch.place], launch.address
        text = f"{self.name}: {launch.fault.decode()} in block {launch.block_number}, thread {launch.thread}"
        text += f", at {statement}"
        if not (address and spans):
            return text
        nearest = min(spans, key=lambda span: max(span.first - address, address - span.first - span.size + 1))
        return f"{text}: byte {address - nearest.first} of {nearest.name}, which has {nearest.size}"

    def _check_overlaps(self, spans: Sequence[Span], written: Sequence[int]) -> None:
        """Races between two arguments would go unseen."""
        for span in (span for span, is_written in zip(spans, written, strict=False) if is_written):
            for other in spans:
                if other is not span and span.first - other.size < other.first < span.first + span.size:
                    raise KernelFault(f"{self.name}: {span.name} is written, and overlaps {other.name}")
