"""The stand-in's device array. It offers only what gpucp uses, and never mixes with a host array."""

import operator
from types import SimpleNamespace

import numpy as np

from tests.simt import machine

UFUNCS = [
    getattr(np, name)
    for name in [
        "abs",
        "sqrt",
        "isfinite",
        "maximum",
        "minimum",
        "exp",
        "expm1",
        "log",
        "log1p",
        "add",
        "subtract",
        "multiply",
        "divide",
        "greater",
        "less",
    ]
]
_VIEWS = np.transpose, np.ravel, np.diagonal, np.ndarray.astype


class Device:
    def __init__(self, device=None):
        self.id = machine.now.current.card if device is None else device
        if self.id >= machine.now.cards:
            raise machine.CUDARuntimeError(101)

    def __enter__(self):
        self._before, machine.now.current.card = machine.now.current.card, self.id
        return self

    def __exit__(self, *error):
        machine.now.current.card = self._before

    compute_capability = "75"

    @property
    def attributes(self):
        return dict(machine.now.attributes)

    @property
    def mem_info(self):
        return machine.now.memory - machine.now.used, machine.now.memory


def on_device(result):
    """Where NumPy gives a scalar, CuPy gives an array without axes."""
    return tuple(map(on_device, result)) if isinstance(result, tuple) else ndarray(np.asarray(result))


def inside(value, scalars=True):
    """What NumPy should be given for an operand."""
    if isinstance(value, ndarray):
        if value._card != machine.now.current.card:
            raise ValueError(
                f"An array of card {value._card} is used while card {machine.now.current.card} is current."
            )
        return value._data
    if scalars and isinstance(value, bool | int | float | np.generic):
        return value
    raise TypeError(f"Expected a device array, not {type(value).__name__}.")


def compute(function, *operands, **options):
    """A GPU raises no floating-point warnings."""
    given = list(map(inside, operands))
    with np.errstate(all="ignore"):
        return produced(function(*given, **options), *given, view=function in _VIEWS)


def produced(result, *operands, view=False):
    """A result, counted as one operation unless it is only a view of an operand."""
    if not (view and np.may_share_memory(result, operands[0])):
        machine.now.operate("operations", *operands, result)
    return on_device(result)


def _index(key):
    if isinstance(key, tuple):
        return tuple(map(_index, key))
    if isinstance(key, ndarray) and key.dtype == bool:
        machine.now.counts["sync"] += 1  # The size of the result has to come to the host.
    return key if key is None or key is ... or isinstance(key, slice) else inside(key)


class ndarray:
    __hash__ = None

    def __init__(self, data):
        machine.now.own(data)
        self._data, self._card = data, machine.now.current.card

    shape = property(lambda self: self._data.shape)
    ndim = property(lambda self: self._data.ndim)
    size = property(lambda self: self._data.size)
    dtype = property(lambda self: self._data.dtype)
    flags = property(lambda self: SimpleNamespace(c_contiguous=self._data.flags.c_contiguous))
    device = property(lambda self: Device(self._card))
    T = property(lambda self: compute(np.transpose, self))

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def __array_ufunc__(self, ufunc, method, *operands, **options):
        """As CuPy does, hand NumPy's ufuncs on to its own of the same name."""
        return compute(ufunc, *operands) if ufunc in UFUNCS and method == "__call__" and not options else NotImplemented

    def __int__(self):
        return int(self._scalar())

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return (self[k] for k in range(len(self)))

    def __getitem__(self, key):
        index = _index(key)
        result, parts = inside(self)[index], index if isinstance(index, tuple) else (index,)
        return produced(result, result) if any(isinstance(part, np.ndarray) for part in parts) else on_device(result)

    def __setitem__(self, key, value):
        with np.errstate(all="ignore"):
            inside(self)[index := _index(key)] = inside(value)
        machine.now.operate("operations", inside(self)[index], inside(value))

    def __float__(self):
        return float(self._scalar())

    def __bool__(self):
        return bool(self._scalar())

    def _scalar(self):
        machine.now.counts["sync"] += 1
        return self._data.item()

    def get(self):
        machine.now.transfer("download", self._data)
        return self._data.copy()

    def set(self, arr):
        if type(arr) is not np.ndarray or (arr.shape, arr.dtype) != (self.shape, self.dtype):
            raise TypeError("Only a host array of the same shape and type can be set.")
        machine.now.transfer("upload", arr)
        inside(self)[...] = arr

    def astype(self, dtype, *, copy=True):
        return compute(np.ndarray.astype, self, dtype=dtype, copy=copy)

    def copy(self):
        return compute(np.ndarray.copy, self)

    def ravel(self):
        return compute(np.ravel, self)

    def reshape(self, *shape):
        return produced(inside(self).reshape(shape), inside(self), view=True)

    def clip(self, min, max):
        return compute(np.clip, self, min, max)

    def diagonal(self, offset=0, axis1=0, axis2=1):
        return compute(np.diagonal, self, offset, axis1, axis2)

    def sum(self, axis=None, dtype=None):
        return compute(np.sum, self, axis=axis, dtype=dtype)

    def mean(self):
        return compute(np.mean, self)

    def max(self, axis=None):
        return compute(np.max, self, axis=axis)

    def any(self):
        return compute(np.any, self)

    def all(self, axis=None):
        return compute(np.all, self, axis=axis)

    def __matmul__(self, other):
        return compute(operator.matmul, self, other)


def _define_operators():
    def define(name, method):
        setattr(ndarray, f"__{name}__", method)

    for apply in operator.neg, operator.invert:
        define(apply.__name__, lambda self, apply=apply: compute(apply, self))
    for name in ("lt", "le", "gt", "ge", "eq", "ne", "add", "sub", "mul", "truediv", "pow", "and", "or"):
        apply = getattr(operator, f"__{name}__")
        define(name, lambda self, other, apply=apply: compute(apply, self, other))
        if in_place := getattr(operator, f"__i{name}__", None):
            define(f"r{name}", lambda self, other, apply=apply: compute(apply, other, self))
            define(f"i{name}", lambda self, other, apply=in_place: compute(apply, self, other))


_define_operators()
