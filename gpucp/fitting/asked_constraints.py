"""From what the caller passes as `constraints` to those of each mode, and whether a model can meet them."""

from collections.abc import Mapping
from dataclasses import fields
from numbers import Integral
from typing import Any

import numpy as np

from gpucp.base import InputError, warn
from gpucp.constraints import L1, Bounds, Nonnegative, Ridge, Simplex, Smooth, Unimodal
from gpucp.constraints.base import Constraint, Constraints, Matrix, Terms
from gpucp.tensor import TensorData

_KINDS: dict[str, Any] = {kind.name: kind for kind in (Nonnegative, Bounds, Ridge, L1, Smooth, Simplex, Unimodal)}
_SUM_TOLERANCE = 1e-6  # Of a fixed column, which may have been stored in float32.


def as_constraint(given: object) -> Constraint:
    """From a constraint, a name, or a name with its parameters, such as "l1:0.1" or "bounds:0:inf"."""
    if type(given) in _KINDS.values():
        assert isinstance(given, Constraint)
        return given
    if isinstance(given, type) and given in _KINDS.values():
        raise InputError(f"A constraint is an object or a name, not a class. Write {given.__name__}().")
    name, *parameters = given.split(":") if isinstance(given, str) else [""]
    if name not in _KINDS:
        raise InputError(f"Unknown constraint {given!r}. The constraints are: {', '.join(_KINDS)}.")
    names = [field.name for field in fields(_KINDS[name])]
    if len(parameters) != len(names) and (parameters or name == Bounds.name):
        raise InputError(f"Write the constraint {given!r} as {':'.join([name, *map(str.upper, names)])!r}.")
    try:
        numbers = list(map(float, parameters))
    except ValueError:
        raise InputError(f"In the constraint {given!r}, what follows each colon must be a number.") from None
    chosen: Constraint = _KINDS[name](*numbers)
    return chosen


def asked_constraints(given: object, data: TensorData) -> Constraints:
    if not isinstance(given, Mapping):
        return Constraints.on_all(data.ndim, *_listed(given))
    by_mode: list[tuple[Constraint, ...]] = [()] * data.ndim
    for key, own in given.items():
        by_mode[_mode_of(key, data)] += _listed(own)
    return Constraints(tuple(by_mode))


def _listed(given: object) -> tuple[Constraint, ...]:
    items = [] if given is None else given if isinstance(given, list | tuple) else [given]
    if any(own is None or isinstance(own, list | tuple) for own in items):
        raise InputError(
            f"A list of constraints applies as a whole, so it can't be {given!r}. To give each mode its own, pass a "
            "mapping, such as {0: 'nonnegative', 2: ['nonnegative', 'smooth']}."
        )
    return tuple(map(as_constraint, items))


def _mode_of(key: object, data: TensorData) -> int:
    if isinstance(key, str) and key in data.mode_names:
        return data.mode_names.index(key)
    number = int(key) if isinstance(key, str) and key.isdecimal() else key
    if isinstance(number, Integral) and not isinstance(number, bool) and 0 <= int(number) < data.ndim:
        return int(number)
    raise InputError(
        f"constraints has the key {key!r}, but the modes are numbered 0 to {data.ndim - 1} and named "
        f"{', '.join(map(repr, data.mode_names))}."
    )


def described(constraints: Constraints) -> str | None:
    """For checkpoints. None if they come to no more than `nonnegative` says."""
    labels = [sorted(own.label for own in each) for each in constraints.by_mode]
    if all(set(own) == {Nonnegative.name} for own in labels) or not any(labels):
        return None
    return "; ".join(f"{' and '.join(own)} in mode {mode}" for mode, own in enumerate(labels) if own)


def check_room(constraints: Constraints, data: TensorData) -> None:
    """Refuse bounds that no column can meet."""
    for mode, (terms, length) in enumerate(zip(constraints.terms, data.shape, strict=True)):
        span = f"The entries of mode {mode} are to lie between {terms.low:g} and {terms.high:g}"
        if terms.low >= terms.high:
            raise InputError(f"{span}, which leaves them no room. Widen the bounds, or drop a constraint.")
        if terms.simplex and not length * terms.low <= 1 <= length * terms.high:
            raise InputError(f"{span}, so the {length} of a column can't sum to one. Include {1 / length:.3g}.")
        if not terms.sets_scale(length) and length * max(terms.low, -terms.high, 0) ** 2 > 1:
            raise InputError(
                f"{span}, so a column of {length} can't have unit length. Give a bound within {length**-0.5:.3g} of "
                "zero, or two finite bounds, which limit the ratio of the entries."
            )
        if terms.sets_scale(length) and terms.low <= 0 <= terms.high:
            warn(
                f"{span}, which no column of {length} entries and unit length does. So the columns are scaled down to "
                f"fit, and the bounds limit only their signs. A bound beyond {length**-0.5:.3g} limits their shape."
            )


def check_fixed(terms: Terms, mode: int, factor: Matrix) -> None:
    """A fixed factor is returned as it is, so it has to meet its constraints already."""
    steps = np.diff(factor, axis=0)
    faults = {
        f"has an entry below {terms.low:g}": factor.min(axis=0) < terms.low,
        f"has an entry above {terms.high:g}": factor.max(axis=0) > terms.high,
        "doesn't sum to one": terms.simplex & (abs(factor.sum(axis=0) - 1) > _SUM_TOLERANCE),
        "has more than one peak": terms.unimodal & (np.logical_or.accumulate(steps < 0) & (steps > 0)).any(axis=0),
    }
    for fault, columns in faults.items():
        if columns.any():
            raise InputError(
                f"Column {columns.argmax()} of the fixed factor {mode} {fault}, which its constraints forbid. Set that "
                "mode free, or constrain only the others."
            )
