"""Each PTX instruction as one or a few of the interpreter's operations. "%t" and "%u" are scratch registers."""

import re
from functools import cache
from typing import NamedTuple

from tests.simulated_gpu.ptx import items

# Bits of x86's MXCSR: the direction of rounding, and flushing denormals in both results and operands.
_CONTROLS = {"rm": 0x2000, "rp": 0x4000, "rz": 0x6000, "ftz": 0x8040}
_WITHOUT_EFFECT = {"rn", "approx", "full", "sync", "aligned", "uni"}
_TO_WHOLE_NUMBER = {"rni", "rzi", "rmi", "rpi"}
_ATOMICS = {"add", "min", "max", "and", "or", "xor", "exch", "cas"}


class Opcode(NamedTuple):
    name: str
    modifiers: tuple[str, ...]
    types: tuple[str, ...]  # Plain bits count as unsigned.
    control: int

    @staticmethod
    @cache
    def of(text: str) -> "Opcode":
        name, *parts = text.split(".")
        types = [part for part in parts if re.fullmatch(r"[bsuf]\d+|pred", part)]
        modifiers = [part for part in parts if part not in {*types, *_CONTROLS, *_WITHOUT_EFFECT}]
        control = sum(_CONTROLS.get(part, 0) for part in parts)
        return Opcode(name, tuple(modifiers), tuple(own.replace("b", "u") for own in types), control)

    def spelled(self, *words: str) -> str:
        """These words with the types. A predicate is an integer that holds 0 or 1."""
        return ".".join([*words, *self.types]).replace("pred", "u32")


def lower_plain(out, opcode, operands):
    modifiers = [own for own in opcode.modifiers if own != "sat" or opcode.types[0][0] != "f"]
    out.emit(opcode.spelled(opcode.name, *modifiers), *operands, control=opcode.control)
    if len(modifiers) < len(opcode.modifiers):
        out.emit(opcode.spelled("sat"), operands[0], operands[0])


def _nothing(out, opcode, operands):
    """Accesses happen in order here, and blocks run one after another, so there is nothing to wait for."""


def _move(out, opcode, operands):
    (target, source), bits = operands, 32 if opcode.types == ("pred",) else int(opcode.types[-1][1:])
    if target.startswith("{"):
        width = bits // len(items(target))
        for number, part in enumerate(items(target)):
            out.emit("bfe.u64", part, source, number * width, width)
    elif source.startswith("{"):
        width = bits // len(items(source))
        for number, part in enumerate(items(source)):
            out.emit("bfi.u64", "%t", part, "%t" if number else 0, number * width, width)
        out.emit("mov", target, "%t")
    elif source.startswith("%lanemask"):
        _lane_mask(out, target, source.rpartition("_")[2])
    elif opcode.types == ("pred",):
        out.emit("setp.ne.u32", target, source, 0)
    else:
        out.emit("mov", target, source)


def _lane_mask(out, target, relation):
    out.emit("shl.u32", target, {"eq": 1, "lt": 2**32 - 1, "ge": 2**32 - 1}.get(relation, 2**32 - 2), "%laneid")
    if relation in ("lt", "le"):
        out.emit("not.u32", target, target)


def _select(out, opcode, operands):
    out.emit("selp", *operands)


def _not(out, opcode, operands):
    if opcode.types == ("pred",):
        out.emit("setp.eq.u32", *operands, 0)
    else:
        lower_plain(out, opcode, operands)


def _predicate(out, operand):
    """A register that holds it, where it is written with a "!"."""
    if not operand.startswith("!"):
        return operand
    out.emit("setp.eq.u32", "%u", operand[1:], 0)
    return "%u"


def _compare(out, opcode, operands):
    """A second result is the negation, and a third operand is joined to both by "and", "or" or "xor"."""
    (relation, *joining), results = opcode.modifiers, operands[0].split("|")
    operation = opcode.spelled("setp", {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}.get(relation, relation))
    if not joining and len(results) == 1:
        return out.emit(operation, *operands, control=opcode.control)
    out.emit(operation, "%t", *operands[1:3], control=opcode.control)
    other = _predicate(out, operands[3]) if joining else 1
    for result in results:
        out.emit(f"{joining[0] if joining else 'and'}.u32", result, "%t", other)
        out.emit("xor.u32", "%t", "%t", 1)


def _convert(out, opcode, operands):
    (target, source), (to, of) = operands, opcode.types
    for rounding in _TO_WHOLE_NUMBER.intersection(opcode.modifiers):
        out.emit(f"{rounding}.{of}", "%t", source, control=opcode.control)
        source = "%t"
    if to == of == "f32" and opcode.control:
        out.emit("add.f32", target, source, 0x8000_0000, control=opcode.control)  # A mere copy wouldn't flush.
    else:
        out.emit(opcode.spelled("cvt"), target, source, control=opcode.control)
    if "sat" in opcode.modifiers and "f" in to + of:
        out.emit(f"sat.{to}" if to[0] == "f" else "mov", target, target)
    elif "sat" in opcode.modifiers:
        out.emit("unknown")


def _address(operand):
    base, _, offset = operand.strip("[]").replace(" ", "").partition("+")
    return base, int(offset or "0", 0)


def _load_or_store(out, opcode, operands):
    held, place = operands if opcode.name != "st" else operands[::-1]
    base, offset = _address(place)
    words = ["st"] if opcode.name == "st" else ["ld", "nc"] if "nc" in opcode.modifiers else ["ld"]
    out.emit(opcode.spelled(*words), base, *items(held), number=offset)


def _atomic(out, opcode, operands):
    result, place, *values = operands if opcode.name == "atom" else ["_", *operands]
    (base, offset), kind = _address(place), "".join(_ATOMICS.intersection(opcode.modifiers))
    flushes = opcode.types == ("f32",) and "shared" not in opcode.modifiers
    operation, control = opcode.spelled("atom", kind), _CONTROLS["ftz"] * flushes
    out.emit(operation, base, result, values[0], values[-1], number=offset, control=control)


def _barrier(out, opcode, operands):
    modifiers = [own for own in opcode.modifiers if own != "cta"]
    if modifiers == ["warp"]:
        out.emit("bar.warp", *operands)
    elif not modifiers and len(operands) == 1:
        out.emit("bar", 0)
    elif modifiers[:1] == ["red"] and len(operands) == 3:
        # "All" is that none votes for the opposite.
        operation = {"and": "setp.eq.u32", "or": "setp.ne.u32", "popc": "add.u32"}[modifiers[1]]
        out.emit("xor.u32", "%t", _predicate(out, operands[2]), int(modifiers[1] == "and"))
        out.emit("bar", "%t")
        out.emit(operation, operands[0], "%barrier_votes", 0)
    else:
        out.emit("unknown")


def _shuffle(out, opcode, operands):
    result, _, valid = operands[0].partition("|")
    out.emit(f"shfl.{opcode.modifiers[0]}", result, valid or "_", *operands[1:])


def _vote(out, opcode, operands):
    out.emit(opcode.spelled("vote", *opcode.modifiers), operands[0], _predicate(out, operands[1]), operands[2])


LOWERINGS = {
    **dict.fromkeys(("membar", "fence", "prefetch", "nanosleep", "griddepcontrol"), _nothing),
    **dict.fromkeys(("mov", "cvta"), _move),
    **dict.fromkeys(("ld", "ldu", "st"), _load_or_store),
    **dict.fromkeys(("atom", "red"), _atomic),
    **dict.fromkeys(("bar", "barrier"), _barrier),
    "selp": _select,
    "not": _not,
    "setp": _compare,
    "cvt": _convert,
    "shfl": _shuffle,
    "vote": _vote,
}
