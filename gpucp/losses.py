"""What a fit minimises: the sum over all cells of f(x, m). Pass one of these as `loss=`, or its name.

The classes, their parameters, and `value`, `derivative` and `curvature` are public. The other members are for the
package's own use. `backends/cpu/losses.py` and `cuda_kernels/losses.cuh` hold the same formulas for the kernels.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from numbers import Real
from typing import Any, ClassVar, Literal

import numpy as np

from gpucp.base import InputError, real_number

__all__ = [
    "BernoulliLogit",
    "BernoulliOdds",
    "Beta",
    "Custom",
    "Gamma",
    "Gaussian",
    "Huber",
    "NegativeBinomial",
    "Poisson",
    "PoissonLog",
    "Rayleigh",
    "ZeroTruncatedPoisson",
]

Cells = Any  # A number, or a NumPy or CuPy array: NumPy's functions hand a CuPy array on to CuPy's.
Domain = Literal["real", "nonnegative", "positive", "binary", "counts"]

FLOOR = 1e-100  # Derivatives take a model value that must be positive as at least this.
SERIES_BELOW = 0.1  # The m below which the zero-truncated loss's derivatives would cancel.
NEAR = 0.01  # Where x and m differ by less than this share, a divergence would cancel, and comes from its series.
NEAR_POLE = 0.05  # The usual form of the β-divergence is 0 / 0 at β = 0 and 1, and cancels this close to them.


class Loss:
    """f(x, m), where x is a cell of the data and m the model's value there."""

    name: ClassVar[str]
    domain: Domain = "real"  # Of the data.
    nonnegative = False  # The factors must be.
    counts = False  # Columns sum to one, and a weight is a number of events.
    ignores_zeros = False
    models_mean = True  # m is the mean of x, not a function of it.
    has_curvature = True
    beta: float | None = None  # If it is a β-divergence.

    def value(self, x: Cells, m: Cells) -> Cells:
        raise NotImplementedError

    def derivative(self, x: Cells, m: Cells) -> Cells:
        """With respect to m."""
        raise NotImplementedError

    def curvature(self, x: Cells, m: Cells) -> Cells:
        """The second derivative."""
        raise NotImplementedError

    def mean(self, m: Cells) -> Cells:
        return m

    def link(self, mean: float) -> float:
        """Roughly the m that has this mean, for a start."""
        return mean

    def simplest(self) -> "Loss":
        """The same function as a loss that more methods take, if there is one."""
        return self

    @property
    def parameter(self) -> float:
        return float(getattr(self, fields(self)[0].name)) if is_dataclass(self) and fields(self) else 0.0

    @property
    def label(self) -> str:
        """What `as_loss` makes it from."""
        return f"{self.name}:{self.parameter!r}" if is_dataclass(self) and fields(self) else self.name


def _is_zero(x: Cells) -> bool:
    """A plain 0 stands for all the zeros of a sparse tensor, which are worth a shorter formula."""
    return bool(np.isscalar(x) and x == 0)


def _where(condition: Cells, chosen: Cells, other: Cells) -> Cells:
    """Numbers give a number."""
    cells: Cells = np.where(condition, chosen, other)
    return cells if cells.ndim else cells[()]


def _mended(usual: Cells, wrong: Cells, function: Callable[..., Cells], *arguments: Cells) -> Cells:
    """`usual`, which is used up, with `function` of the arguments where it is `wrong`. That is mostly in few cells."""
    if not isinstance(usual, np.ndarray):  # Picking cells out would make a GPU wait.
        return _where(wrong, function(*arguments), usual)
    cells = np.nonzero(wrong)
    usual[cells] = function(*(np.broadcast_to(own, usual.shape)[cells] for own in arguments))
    return usual


def _x_log_ratio(x: Cells, m: Cells) -> Cells:
    """x log(x / m), and 0 where x is."""
    return 0 if _is_zero(x) else x * np.log((x + (x == 0)) / (m + (x == 0)))


def _floored(m: Cells) -> Cells:
    return np.maximum(m, FLOOR)


def _relative_error(x: Cells, m: Cells) -> Cells:
    low = _floored(m)
    return (low - x) / low


@np.errstate(over="ignore", invalid="ignore")  # It is not used where d is large.
def _binomial_tail(beta: float, d: Cells) -> Cells:
    """((1 + d)^β − 1 − β d) / (β (β − 1)) by its series. At β = 0 that is d − log(1 + d)."""
    tail = (beta - 6) / 7 * d
    for k in range(5, 1, -1):
        tail += 1
        tail *= d
        tail *= (beta - k) / (k + 1)
    return (1 + tail) * d * d / 2


@np.errstate(over="ignore", invalid="ignore")
def _kullback_leibler(x: Cells, excess: Cells, x_log_ratio: Cells) -> Cells:
    """m − x + x log(x / m), from those two parts."""
    if _is_zero(x):
        return excess
    near = np.abs(excess) < NEAR * x
    return _mended(excess + x_log_ratio, near, lambda x, e: x * _binomial_tail(0, e / (x + (x == 0))), x, excess)


def _odds_derivative(failures: Cells, x: Cells, m: Cells) -> Cells:
    """Of (failures + x) log(1 + m) − x log m."""
    return (failures if _is_zero(x) else (failures * _floored(m) - x) / _floored(m)) / (1 + m)


def _odds_curvature(failures: Cells, x: Cells, m: Cells) -> Cells:
    return (x / _floored(m) * (1 / _floored(m) + 2) - failures) / (1 + m) ** 2


@dataclass(frozen=True)
class Gaussian(Loss):
    """Half the squared error, ½ (x − m)²."""

    name = "gaussian"
    beta = 2.0

    def value(self, x: Cells, m: Cells) -> Cells:
        return (m - x) ** 2 / 2

    def derivative(self, x: Cells, m: Cells) -> Cells:
        return m - x

    def curvature(self, x: Cells, m: Cells) -> Cells:
        return 0 * m + 1


@dataclass(frozen=True)
class Huber(Loss):
    """½ (x − m)² up to an error of `threshold`, and linear beyond, so outliers count for less."""

    threshold: float = 1.0

    name = "huber"

    def __post_init__(self) -> None:
        real_number("threshold", self.threshold, positive=True)

    def value(self, x: Cells, m: Cells) -> Cells:
        slope = self.derivative(x, m)
        return slope * (m - x - slope / 2)

    def derivative(self, x: Cells, m: Cells) -> Cells:
        return np.minimum(np.maximum(m - x, -self.parameter), self.parameter)

    def curvature(self, x: Cells, m: Cells) -> Cells:
        return (np.abs(m - x) <= self.parameter) * 1.0


@dataclass(frozen=True)
class Poisson(Loss):
    """The generalized Kullback-Leibler divergence, m − x + x log(x / m)."""

    name = "poisson"
    beta = 1.0
    domain = "nonnegative"
    nonnegative = counts = True

    def value(self, x: Cells, m: Cells) -> Cells:
        return _kullback_leibler(x, m - x, _x_log_ratio(x, m))

    def derivative(self, x: Cells, m: Cells) -> Cells:
        return _relative_error(x, m)

    def curvature(self, x: Cells, m: Cells) -> Cells:
        return x / _floored(m) ** 2


@dataclass(frozen=True)
class PoissonLog(Loss):
    """The Poisson loss of the mean e^m."""

    name = "poisson-log"
    domain = "nonnegative"
    models_mean = False

    def value(self, x: Cells, m: Cells) -> Cells:
        return _kullback_leibler(x, self.derivative(x, m), _x_log_ratio(x, 1) - x * m)

    def derivative(self, x: Cells, m: Cells) -> Cells:
        return np.exp(m) if _is_zero(x) else _where(x + 0 * m == 1, np.expm1(m), np.exp(m) - x)

    def curvature(self, x: Cells, m: Cells) -> Cells:
        return np.exp(m)

    def mean(self, m: Cells) -> Cells:
        return np.exp(m)

    def link(self, mean: float) -> float:
        return math.log(mean)


@dataclass(frozen=True)
class ZeroTruncatedPoisson(Loss):
    """For counts whose zeros can't be trusted: the Poisson loss plus log(1 − e^−m), over the nonzeros alone."""

    name = "zero-truncated-poisson"
    domain = "counts"
    nonnegative = ignores_zeros = True
    models_mean = False

    def value(self, x: Cells, m: Cells) -> Cells:
        # At m = 0 it is infinite, except for a count of 1. So the terms in log m are joined where m is small.
        small = m + x * (np.log(x) - 1) - (x - 1) * np.log(m + (x == 1)) - np.log(self.mean(m))
        safe = np.maximum(m, SERIES_BELOW)
        return _where(m + 0 * x < SERIES_BELOW, small, Poisson().value(x, safe) + np.log1p(-np.exp(-safe)))

    def derivative(self, x: Cells, m: Cells) -> Cells:
        safe, small = np.maximum(m, SERIES_BELOW), np.minimum(m, SERIES_BELOW)
        series = 1 / 2 + small * (1 / 12 - small**2 * (1 / 720 - small**2 / 30240))
        large = _relative_error(x, safe) - np.exp(-safe) / np.expm1(-safe)
        return _where(m + 0 * x < SERIES_BELOW, (1 - x) / _floored(m) + series, large)

    def curvature(self, x: Cells, m: Cells) -> Cells:
        safe, square = np.maximum(m, SERIES_BELOW), np.minimum(m, SERIES_BELOW) ** 2
        series = 1 / 12 - square * (1 / 240 - square * (1 / 6048 - square / 172800))
        large = 1 / safe**2 - np.exp(-safe) / np.expm1(-safe) ** 2
        return (x - 1) / _floored(m) ** 2 + _where(m < SERIES_BELOW, series, large)

    def mean(self, m: Cells) -> Cells:
        return _floored(m) / -np.expm1(-_floored(m))


@dataclass(frozen=True)
class NegativeBinomial(Loss):
    """For counts that vary more than Poisson's: successes before so many `failures`, at the odds m."""

    failures: float = 1.0

    name = "negative-binomial"
    domain = "nonnegative"
    nonnegative = True
    models_mean = False

    def __post_init__(self) -> None:
        real_number("failures", self.failures, positive=True)

    def value(self, x: Cells, m: Cells) -> Cells:
        r = self.parameter
        if _is_zero(x):
            return r * np.log1p(m)
        # Of r + x trials, the model expects r × share failures, and the rest to be successes.
        share, excess = (r + x) / r / (1 + m), (r * m - x) / (1 + m)
        successes = _kullback_leibler(x, excess, _x_log_ratio(x, r * share * m))
        return successes + _kullback_leibler(r, -excess, -r * np.log(share))

    def derivative(self, x: Cells, m: Cells) -> Cells:
        return _odds_derivative(self.parameter, x, m)

    def curvature(self, x: Cells, m: Cells) -> Cells:
        return _odds_curvature(self.parameter, x, m)

    def mean(self, m: Cells) -> Cells:
        return self.parameter * m

    def link(self, mean: float) -> float:
        return mean / self.parameter


@dataclass(frozen=True)
class BernoulliOdds(Loss):
    """For zeros and ones, where m is the odds of a one: log(1 + m) − x log m."""

    name = "bernoulli-odds"
    domain = "binary"
    nonnegative = True
    models_mean = False

    def value(self, x: Cells, m: Cells) -> Cells:
        return np.log1p(m) if _is_zero(x) else (1 - x) * np.log1p(m) + x * np.log1p(1 / (m + (x == 0)))

    def derivative(self, x: Cells, m: Cells) -> Cells:
        return _odds_derivative(1 - x, x, m)

    def curvature(self, x: Cells, m: Cells) -> Cells:
        return _odds_curvature(1 - x, x, m)

    def mean(self, m: Cells) -> Cells:
        return m / (1 + m)

    def link(self, mean: float) -> float:
        return mean / max(1 - mean, 0.01)


@dataclass(frozen=True)
class BernoulliLogit(Loss):
    """For zeros and ones, where m is the log-odds of a one: log(1 + e^m) − x m."""

    name = "bernoulli-logit"
    domain = "binary"
    models_mean = False

    def value(self, x: Cells, m: Cells) -> Cells:
        return np.maximum(m, 0) - x * m + np.log1p(np.exp(-np.abs(m)))

    def derivative(self, x: Cells, m: Cells) -> Cells:
        return self.mean(m) if _is_zero(x) else (1 - x) * self.mean(m) - x * self.mean(-m)

    def curvature(self, x: Cells, m: Cells) -> Cells:
        small = np.exp(-np.abs(m))
        return small / (1 + small) ** 2

    def mean(self, m: Cells) -> Cells:
        return 1 / (1 + np.exp(np.minimum(-m, 700)))

    def link(self, mean: float) -> float:
        return math.log(BernoulliOdds().link(mean))


@dataclass(frozen=True)
class Gamma(Loss):
    """For positive data whose spread grows with its mean: u − log u − 1, with u = x / m."""

    name = "gamma"
    beta = 0.0
    domain = "positive"
    nonnegative = True

    def value(self, x: Cells, m: Cells) -> Cells:
        return _kullback_leibler(1, (x - m) / m, -np.log(x / m))

    def derivative(self, x: Cells, m: Cells) -> Cells:
        return _relative_error(x, m) / _floored(m)

    def curvature(self, x: Cells, m: Cells) -> Cells:
        return (2 * x / _floored(m) - 1) / _floored(m) ** 2


@dataclass(frozen=True)
class Rayleigh(Loss):
    """For magnitudes: u − log u − 1, with u = (π / 4) (x / m)²."""

    name = "rayleigh"
    domain = "positive"
    nonnegative = True

    def value(self, x: Cells, m: Cells) -> Cells:
        return Gamma().value(math.pi / 4 * (x / m) ** 2, 1)

    def derivative(self, x: Cells, m: Cells) -> Cells:
        return (2 - math.pi / 2 * (x / _floored(m)) ** 2) / _floored(m)

    def curvature(self, x: Cells, m: Cells) -> Cells:
        return (1.5 * math.pi * (x / _floored(m)) ** 2 - 2) / _floored(m) ** 2


@dataclass(frozen=True)
class Beta(Loss):
    """The β-divergence, which is the gamma loss at β = 0, Poisson at 1 and Gaussian at 2."""

    beta: float = 0.5

    name = "beta"
    nonnegative = True

    def __post_init__(self) -> None:
        if isinstance(self.beta, bool) or not isinstance(self.beta, Real) or not math.isfinite(self.beta):
            raise InputError(f"beta must be a finite number, not {self.beta!r}.")
        object.__setattr__(self, "domain", "nonnegative" if self.parameter > 0 else "positive")

    def value(self, x: Cells, m: Cells) -> Cells:
        if self.simplest() is not self:
            return self.simplest().value(x, m)
        b = self.parameter
        if _is_zero(x):
            return m**b / b
        power = m**b
        usual = (x**b + (b - 1) * power - b * x * (m + (x == 0)) ** (b - 1)) / (b * (b - 1))
        with np.errstate(all="ignore"):  # Neither of the other forms is used where x or m is 0.
            d = np.divide(x - m, m)
            if min(abs(b), abs(b - 1)) < NEAR_POLE:
                usual = _where((x > 0) & (m > FLOOR * x), power * self._near_pole(np.divide(x, m), d), usual)
            return _mended(usual, np.abs(d) < NEAR / max(1, abs(b)), lambda p, d: p * _binomial_tail(b, d), power, d)

    def _near_pole(self, ratio: Cells, d: Cells) -> Cells:
        """The value over m^β, with the division by β or β − 1 done before anything cancels."""
        b, log = self.parameter, np.log(ratio)
        return (np.expm1(b * log) / b - d) / (b - 1) if b < 0.5 else (ratio * np.expm1((b - 1) * log) / (b - 1) - d) / b

    def derivative(self, x: Cells, m: Cells) -> Cells:
        return _floored(m) ** (self.parameter - 1) * (1 if _is_zero(x) else _relative_error(x, m))

    def curvature(self, x: Cells, m: Cells) -> Cells:
        b = self.parameter
        return _floored(m) ** (b - 2) * (b - 1 - (b - 2) * x / _floored(m))

    def simplest(self) -> Loss:
        return next((own for own in (Gamma(), Poisson(), Gaussian()) if own.beta == self.beta), self)


class Custom(Loss):
    """Your own loss, as functions of two arrays (x, m) that work cell by cell. `ggn` needs `curvature`.

    On a GPU they get CuPy arrays, which NumPy's ufuncs accept. `nonnegative` says that m must not be below 0.
    """

    name = "custom"
    models_mean = False

    def __init__(
        self,
        value: Callable[[Cells, Cells], Cells],
        derivative: Callable[[Cells, Cells], Cells],
        curvature: Callable[[Cells, Cells], Cells] | None = None,
        *,
        nonnegative: bool = False,
    ) -> None:
        given = {"value": value, "derivative": derivative} | ({} if curvature is None else {"curvature": curvature})
        for role, function in given.items():
            if not callable(function):
                raise InputError(f"{role} must be a function of the arrays x and m, not {function!r}.")
        vars(self).update(given, nonnegative=bool(nonnegative), has_curvature=curvature is not None)


# A loss's place here is its number in the kernels.
COMPILED: tuple[type[Loss], ...] = (
    Gaussian, Huber, Poisson, PoissonLog, ZeroTruncatedPoisson, NegativeBinomial, BernoulliOdds, BernoulliLogit, Gamma,
    Rayleigh, Beta,
)  # fmt: skip


def kernel_code(loss: Loss) -> tuple[int, float]:
    """Its number and its parameter."""
    return COMPILED.index(type(loss.simplest())), loss.parameter


def as_loss(loss: object) -> Loss:
    """From a loss, a name, or a name with its parameter, such as "beta:0.5"."""
    if isinstance(loss, Custom) or type(loss) in COMPILED:
        assert isinstance(loss, Loss)
        return loss
    kinds: dict[str, Any] = {kind.name: kind for kind in COMPILED}
    name, colon, parameter = loss.partition(":") if isinstance(loss, str) else ("", "", "")
    if name == Custom.name:
        raise InputError("A custom loss can't be given by name. Pass the gpucp.losses.Custom object itself.")
    if name not in kinds:
        raise InputError(f"Unknown loss {loss!r}. The losses are: {', '.join(kinds)}; or a gpucp.losses.Custom.")
    if colon and not fields(kinds[name]):
        raise InputError(f"The {name} loss has no parameter, but {loss!r} gives one.")
    try:
        parameters = [float(parameter)] if colon else []
    except ValueError:
        raise InputError(f"In the loss {loss!r}, {parameter!r} is not a number.") from None
    chosen: Loss = kinds[name](*parameters)
    return chosen
