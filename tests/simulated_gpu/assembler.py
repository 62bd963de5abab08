"""From one PTX kernel to the interpreter's instructions, registers and memory.

Shared, local and constant memory each have a window of addresses below 2^32, where no allocation lies. An address
therefore means the same in every state space, and `cvta` changes nothing.
"""

import re
from typing import NamedTuple

import numpy as np

from tests.simulated_gpu import native, ptx
from tests.simulated_gpu.lowering import LOWERINGS, Opcode, lower_plain

SHARED_WINDOW, LOCAL_WINDOW, CONSTANT_WINDOW = 0x1000_0000, 0x2000_0000, 0x3000_0000
SHARED_SPACING = 2**20  # So far apart that an overrun of one array can't reach the next.

# As in interpreter/warp.h.
SPECIAL_REGISTERS = [
    *(f"%{name}.{axis}" for name in ("tid", "ntid", "ctaid", "nctaid") for axis in "xyz"),
    *("%laneid", "%warpid", "%barrier_votes"),
]
INSTRUCTION = np.dtype(
    [("run", "u8"), ("number", "i8"), ("operands", "i4", 6), ("count", "i4"), ("control", "u4"), ("region", "u8")]
)


class Program(NamedTuple):
    code: np.ndarray
    statements: list[str]  # That each instruction came from. As text, they cost the garbage collector nothing.
    constants: np.ndarray  # Pairs of a register and its value.
    registers: int
    parameters: dict[int, ptx.Variable]  # By their offsets in `constant_memory`.
    constant_memory: bytes
    shared: dict[int, ptx.Variable]  # By their addresses.
    local_bytes: int


def assemble(module: ptx.Module, name: str) -> Program:
    return Assembler(module).program(module.functions[name])


class Assembler:
    def __init__(self, module: ptx.Module) -> None:
        self._module = module
        self._registers = {name: number for number, name in enumerate(SPECIAL_REGISTERS)}
        self._addresses: dict[str, int] = {}
        self._labels: dict[str, int] = {}
        self._shared: dict[int, ptx.Variable] = {}
        self._constant_memory, self._local_bytes = bytearray(), 0
        self._code: list[tuple] = []
        self._statements: list[str] = []
        self._statement = ""
        self._function = ""  # Sets apart the registers of a function that is inlined,
        self._call = ""  # and the labels of each of its copies.

    def program(self, kernel: ptx.Function) -> Program:
        parameters = {self._place_constant(own) - CONSTANT_WINDOW: own for own in kernel.parameters}
        self._add_function(kernel)
        self.emit("exit")
        rows = [(run, self._labels.get(number, number), *rest) for run, number, *rest in self._code]
        constants = [(number, value) for value, number in self._registers.items() if isinstance(value, int)]
        return Program(
            code=np.array(rows, INSTRUCTION),
            statements=self._statements,
            constants=np.array(constants, np.uint64),
            registers=len(self._registers),
            parameters=parameters,
            constant_memory=bytes(self._constant_memory),
            shared=self._shared,
            local_bytes=_aligned(self._local_bytes, 16),
        )

    def emit(self, operation: str, *operands: str | int, number: int | str = 0, control: int = 0) -> None:
        """An operation that isn't simulated is a fault only when a thread reaches it."""
        registers = [*map(self._register, operands), *[0] * (6 - len(operands))]
        run = native.operation(operation) or native.operation("unknown")
        self._code.append((run, number, registers, len(operands), control, 0))
        self._statements.append(self._statement)

    def jump(self, label: str, guard: str | None = None) -> None:
        operation = "bra" if guard is None else "bra.unless" if guard.startswith("!") else "bra.if"
        self.emit(operation, (guard or "_").lstrip("!"), number=self._call + label)

    def is_constant(self, name: str) -> bool:
        return self._addresses.get(name, 0) >= CONSTANT_WINDOW

    def _add_function(self, function: ptx.Function) -> None:
        for content in self._module.contents(function):
            if isinstance(content, ptx.Statement):
                self._add_statement(content)
            elif isinstance(content, ptx.Label):
                self._mark(content.name)
            else:
                self._place(content)
        self._mark("return")

    def _add_statement(self, statement: ptx.Statement) -> None:
        """Only branches have a guard in the interpreter, so others are jumped over."""
        self._statement = f"{statement.source} ({statement.opcode} {', '.join(statement.operands)})"
        opcode, guard = Opcode.of(statement.opcode), statement.guard
        if opcode.name in ("bra", "ret"):
            return self.jump(statement.operands[0] if opcode.name == "bra" else "return", guard)
        after = f"after {len(self._code)}"
        if guard:
            self.jump(after, guard[1:] if guard.startswith("!") else f"!{guard}")
        if opcode.name == "call":
            self._inline(statement.operands)
        else:
            LOWERINGS.get(opcode.name, lower_plain)(self, opcode, statement.operands)
        if guard:
            self._mark(after)

    def _inline(self, operands: list[str]) -> None:
        """The callee's parameters get the addresses of the caller's arguments."""
        name = next(operand for operand in operands if not operand.startswith("("))
        if name not in self._module.functions or name == self._function:
            return self.emit("trap" if name == "__assertfail" else "unknown")
        callee = self._module.functions[name]
        arguments = [item for operand in operands if operand.startswith("(") for item in ptx.items(operand)]
        outer = self._function, self._call, dict(self._addresses)
        self._addresses |= {
            own.name: self._addresses[argument] for own, argument in zip(callee.parameters, arguments, strict=True)
        }
        self._function, self._call = name, f"{len(self._code)} "
        self._add_function(callee)
        self._function, self._call = outer[:2]
        self._addresses |= outer[2]

    def _mark(self, label: str) -> None:
        self._labels[self._call + label] = len(self._code)

    def _register(self, operand: str | int) -> int:
        """A number or an address gets a register of its own, filled before the launch."""
        if isinstance(operand, str):
            operand = self._value(operand)
        return self._registers.setdefault(operand, len(self._registers))

    def _value(self, operand: str) -> str | int:
        if operand.startswith("%"):
            return operand if operand in SPECIAL_REGISTERS else self._function + operand
        if operand in self._module.variables and operand not in self._addresses:
            self._place(self._module.variables[operand])
        if operand in self._addresses:
            return self._addresses[operand]
        if named := re.fullmatch(r"([\w$]+)\+(-?\d+)", operand):
            return self._value(named[1]) + int(named[2])
        number = 32 if operand == "WARP_SZ" else ptx.literal(operand)
        return self._function + operand if number is None else number

    def _place(self, variable: ptx.Variable) -> None:
        if variable.space == "shared":
            # All dynamic arrays are one.
            same = (own for own, other in self._shared.items() if other.count is None and variable.count is None)
            address = next(same, SHARED_WINDOW + SHARED_SPACING * len(self._shared))
            self._shared[address], self._addresses[variable.name] = variable, address
        elif variable.space in ("local", "param"):
            first = _aligned(self._local_bytes, variable.alignment)
            self._addresses[variable.name], self._local_bytes = LOCAL_WINDOW + first, first + variable.size
        else:
            self._place_constant(variable)

    def _place_constant(self, variable: ptx.Variable) -> int:
        """A module's global variables count as constant too: they are tables, in the kernels that run here."""
        first, size = _aligned(len(self._constant_memory), variable.alignment), variable.item_bytes
        values = b"".join(((ptx.literal(own) or 0) % 256**size).to_bytes(size, "little") for own in variable.values)
        self._constant_memory = self._constant_memory.ljust(first, b"\0") + values.ljust(variable.size, b"\0")
        self._addresses[variable.name] = CONSTANT_WINDOW + first
        return CONSTANT_WINDOW + first


def _aligned(offset: int, alignment: int) -> int:
    return -(-offset // alignment) * alignment
