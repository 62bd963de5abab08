"""Reading the PTX text that NVRTC writes: its functions, their statements, and variables."""

import re
from collections.abc import Iterator
from pathlib import PurePath
from typing import NamedTuple

_HEAD = re.compile(r"^(?:\.\w+\s+)?\.(?:entry|func)\s+(?:\(([^)]*)\)\s*)?([\w$]+)\s*(?:\(([^)]*)\))?([^{;]*)\{", re.M)
_VARIABLE = re.compile(
    r"(?:\.(?:extern|visible|weak)\s+)*\.(?P<space>shared|global|const|local|param)\s+(?:\.align\s+(?P<align>\d+)\s+)?"
    r"\.(?P<kind>[a-z])(?P<bits>\d+)\s+(?:\.[\w.]+\s+(?:\d+\s+)?)*(?P<name>[\w$]+)(?:\[(?P<count>\d*)\])?"
    r"(?:\s*=\s*(?P<values>.*))?",
    re.S,
)
_PIECE = re.compile(r"\s*(?:[{}]|\.loc\s+(\d+)\s+(\d+)[^\n]*|([\w$]+):(?!:)|([^;]*);)")
_INSTRUCTION = re.compile(r"(?:@(\S+)\s+)?([\w.:]+)\s*(.*)", re.S)
_OPERAND = re.compile(r"\{[^}]*\}|\[[^\]]*\]|\([^)]*\)|[^,\s]+")


class Variable(NamedTuple):
    name: str
    space: str
    kind: str  # "u", "s", "f" or, for plain bits, "b".
    item_bytes: int
    count: int | None  # None for dynamic shared memory, whose size comes with the launch.
    alignment: int
    values: list[str]

    @property
    def size(self) -> int:
        return self.item_bytes * (self.count or 0)


class Label(NamedTuple):
    name: str


class Statement(NamedTuple):
    guard: str | None  # A predicate, with "!" if it must be false.
    opcode: str
    operands: list[str]
    source: str  # The file and line that it was compiled from, if that is known.


class Function(NamedTuple):
    parameters: list[Variable]  # A function's result comes first.
    most_threads: int
    body: str


class Module:
    def __init__(self, text: str) -> None:
        text = re.sub(r"//.*", "", text)
        self._files = {number: PurePath(path).name for number, path in re.findall(r'\.file\s+(\d+) "(.*?)"', text)}
        self.functions: dict[str, Function] = {}
        outside, position = [], 0
        while head := _HEAD.search(text, position):
            outside.append(text[position : head.start()])
            result, name, parameters, directives = head.groups("")
            position = _closing_brace(text, head.end())
            bounds = re.search(r"\.maxntid (\d+)", directives)
            declared = [variable(own.strip()) for own in (result, *parameters.split(",")) if own.strip()]
            self.functions[name] = Function(declared, int(bounds[1]) if bounds else 1024, text[head.end() : position])
        lines = re.findall(r"^\.[^\n;]*;", "".join(outside) + text[position:], re.M)
        self.variables = {own.name: own for line in lines if (own := variable(line[:-1]))}

    def contents(self, function: Function) -> Iterator[Variable | Label | Statement]:
        """Registers need no declaration here, and so scopes don't matter."""
        source = ""
        for file, line, label, text in _PIECE.findall(function.body):
            if file:
                source = f"{self._files.get(file, '')}:{line}"
            elif label:
                yield Label(label)
            elif text.startswith("."):
                yield from filter(None, [variable(text)])
            elif text:
                guard, opcode, operands = _INSTRUCTION.match(text).groups()
                yield Statement(guard, opcode, _OPERAND.findall(operands), source)


def _closing_brace(text: str, first: int) -> int:
    """Of a function. Inline assembly may put one of its own at the start of a line too."""
    position = first
    while text.count("{", first, position := text.index("\n}", position + 1)) != text.count("}", first, position):
        pass
    return position


def variable(text: str) -> Variable | None:
    if not (found := _VARIABLE.fullmatch(text)):
        return None
    item_bytes, count = int(found["bits"]) // 8, None if found["count"] == "" else int(found["count"] or 1)
    alignment, values = int(found["align"] or item_bytes), items(found["values"] or "")
    return Variable(found["name"], found["space"], found["kind"], item_bytes, count, alignment, values)


def items(text: str) -> list[str]:
    """Of a list in braces or parentheses, or of a lone operand."""
    return re.findall(r"[^\s,{}()]+", text)


def literal(text: str) -> int | None:
    """The bits of a number, or None for a name."""
    if text[:2].lower() in ("0d", "0f"):
        return int(text[2:], 16)
    return int(text.rstrip("U"), 0) % 2**64 if text[0] in "-0123456789" else None
