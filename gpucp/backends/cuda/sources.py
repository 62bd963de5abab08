"""The CUDA text for one order, rank and precision, and the signatures in it."""

import re
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

BLOCK = 256  # As in rows.cuh.
OPTIONS = ("--std=c++17", "-lineinfo")

_C_TYPES = {
    "int": "int32",
    "unsigned": "uint32",
    "long long": "int64",
    "unsigned long long": "uint64",
    "float": "float32",
    "double": "float64",
    "bool": "bool",
}
_KERNEL = re.compile(r'extern "C" __global__ void __launch_bounds__\([^)]*\)\s+(\w+)\(([^)]*)\)')
_PARAMETER = re.compile(r"(?:const )?([\w ]+?)(\*?) (\w+)(?:,\s*|$)")
_MOST_COLUMNS = 4  # A lane keeps up to five rows in registers.


class Variant(NamedTuple):
    """All that is fixed at compile time. Ranks that pad to the same width share one."""

    precision: str
    order: int
    lanes: int
    columns: int

    @property
    def width(self) -> int:
        return self.lanes * self.columns

    @property
    def groups(self) -> int:
        return BLOCK // self.lanes


class Parameter(NamedTuple):
    name: str
    dtype: np.dtype[Any]
    is_pointer: bool


def variant_for(order: int, rank: int, precision: str) -> Variant:
    """The least padding; then about two columns a lane, between long loads and few shuffles per nonzero."""
    choices = [Variant(precision, order, lanes, -(-rank // lanes)) for lanes in (32, 16, 8, 4)]
    fitting = [choice for choice in choices if choice.columns <= _MOST_COLUMNS] or choices[:1]
    return min(fitting, key=lambda choice: (choice.width, abs(choice.columns - 2)))


def kernel_folder() -> Path:
    """Inside the package once it is installed, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    return package / "cuda_kernels" if (package / "cuda_kernels").is_dir() else package.parent / "cuda_kernels"


def source(variant: Variant) -> str:
    real = "double" if variant.precision == "float64" else "float"
    settings = {"REAL": real, "ORDER": variant.order, "LANES": variant.lanes, "COLUMNS": variant.columns}
    return "".join(f"#define GPUCP_{name} {value}\n" for name, value in settings.items()) + joined_files()


@cache
def joined_files() -> str:
    """All kernels, with their headers written in: CuPy's cache wouldn't notice a change to an included file."""
    seen: set[Path] = set()
    return "".join(_expanded(path, seen) for path in sorted(kernel_folder().glob("*.cu")))


def _expanded(path: Path, seen: set[Path]) -> str:
    """`#line` makes the compiler's messages and Nsight's source view name the real file."""
    if path in seen:
        return ""
    seen.add(path)
    name = path.as_posix() if path.as_posix().isascii() and '"' not in path.as_posix() else path.name
    lines = [f'#line 1 "{name}"']
    for number, line in enumerate(path.read_text("utf-8").splitlines(), 1):
        if header := re.fullmatch(r'#include "(.+)"', line):
            lines.append(f'{_expanded(path.with_name(header[1]), seen)}#line {number + 1} "{name}"')
        else:
            # Comments hold mathematical signs, and CuPy writes the source to disk in the locale's encoding.
            lines.append("" if line == "#pragma once" else line.partition("//")[0])
    return "\n".join(lines) + "\n"


def signatures(variant: Variant) -> dict[str, list[Parameter]]:
    types = {**_C_TYPES, "real": variant.precision}
    found = {}
    for kernel, declarations in _KERNEL.findall(joined_files()):
        parameters = _PARAMETER.findall(declarations)
        found[kernel] = [Parameter(name, np.dtype(types[kind]), bool(star)) for kind, star, name in parameters]
    return found
