"""What a back end offers, each kernel with its formula.

A back end is a `Device`, which knows only the tensor's shape, and `Kernels` for one tensor on it. Those have some of
the `CAPABILITIES`. A kernel that can't give the right answer for that kind of data is simply not there.

Notation: x is a nonzero's value and i its coordinate; A_n is the factor of mode n, with the weights folded in;
π_n(i) is the elementwise product of the rows A_k[i_k] over all k ≠ n; m = A_n[i_n] · π_n(i) is the model value;
f(x, m) is a loss; Σ runs over the nonzeros. A *stacked* matrix is one (Σ I_n, R) array holding a block per mode,
in mode order.

Rules for all kernels:

- Arrays in and out live on the device and have the back end's `dtype`. A result is a new array, and no
  argument is changed, except by `by_rows` and `normalised`. Padding and alignment are the back end's own affair.
- A scalar is summed in float64 and stays on the device, so the solver decides when to wait for it.
- Nothing of size nnz × R is made.
- A sweep, an `Updates` or a `RowProblems` may use the back end's shared workspace, so it is valid only until the
  next call that is given all factors, or is made to a `GaussNewton`. A `GaussNewton` stays valid.
- A Poisson kernel raises m to x / `ratio_limit(precision)` where it is lower. That guard follows the data, as a
  fixed epsilon would not, and acts only where the model is as good as zero. For any other loss, f′
  and √f″ are held within that limit.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from operator import mul
from typing import Any, Protocol, Self, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpucp.losses import Loss

Array: TypeAlias = Any  # An array of the back end's array module.
Scalar: TypeAlias = Any  # A float64 on the device; `float()` fetches it.
Factors: TypeAlias = Sequence[Array]


class GaussNewton(Protocol):
    """H = Σ max(f″, 0) j jᵀ at one point, where j is the gradient of m with respect to the stacked factors."""

    def product(self, direction: Array) -> Array:
        """H v, stacked like v."""

    def quadratic(self, direction: Array) -> Scalar:
        """vᵀ H v, at about half the cost of a product."""

    def diagonal(self) -> Array:
        """The diagonal of H, stacked, and in float64 because its entries are squares."""


class Updates(Protocol):
    """CP-APR's updates of A_n, with the other factors held. Row k of Φ is Σ over i_n = k of (x / m) π_n(i)."""

    def run(self, steps: int, tolerance: float = 0.0, unit: float = 1.0) -> int:
        """Up to `steps` times, take Φ and set A_n to A_n Φ, elementwise. Returns the number of updates made.

        It stops before an update where the KKT violation, the largest |min(A_n / unit, 1 − Φ)|, is below `tolerance`.
        """

    def factor(self) -> Array:
        """A_n as it is now."""

    def phi(self) -> Array:
        """The last Φ that was taken."""

    def phi_at(self, factor: Array) -> Array:
        """Set A_n to `factor`, and take Φ there."""


class RowProblems(Protocol):
    """The Poisson loss of each row of one factor, as a function of that row, with the other factors held.

    `rows` are distinct, and row rows[k] is taken at points[k]. Sums run over its nonzeros. Results are in float64.
    """

    def evaluate(self, rows: Array, points: Array) -> tuple[Array, Array]:
        """For each row, Σ x log(x / m) as in `log_ratio`, and Φ."""

    def hessians(self, rows: Array, points: Array) -> Array:
        """For each row, the R × R matrix Σ (x / m²) π πᵀ. The caller bounds the memory by its choice of rows.

        A solver may only take their `diagonal` and pass them to `solve_rows`, as they may be in other processes.
        """

    def grams(self, rows: Array) -> Array:
        """The same for Σ π πᵀ."""


class Device(Protocol):
    """Arrays, transfers and the work on factors of one shape and rank. It serves one Python thread at a time."""

    device: str
    dtype: np.dtype[Any]
    xp: Any  # The array module: NumPy, or one with its interface.
    sync_interval: int  # Steps that an inner loop should take between two fetches of a scalar.
    tile_cells: int  # The size of a dense tile that array operations are efficient on.

    def at_rank(self, rank: int) -> Self:
        """The same for factors of another rank, with a workspace of its own."""

    def upload(self, array: NDArray[Any]) -> Array:
        """A copy on the device, of the same type."""

    def download(self, array: Array) -> NDArray[Any]:
        """A copy on the host, of the same type."""

    def by_rows(self, function: Callable[..., Any], *matrices: Array) -> Any:
        """The sum of `function`, or None if it returns that, over blocks of the same rows of each matrix.

        It may write to its blocks. This is how dense work on a long factor stays in cache and uses every thread.
        """

    def column_sums(self, matrix: Array) -> Array:
        """Of a tall matrix of either precision, in float64."""

    def uniform(self, generator: np.random.Generator, shape: tuple[int, int]) -> Array:
        """`generator.random(shape)` on the device, in float64 and to the last bit. It is a `default_rng`."""

    def normalised(self, factor: Array, norms: Array, previous: Array, negligible: float = 0.0) -> Array:
        """factor / norms, with the column of `previous` where a norm is 0, and 0 for entries within ±`negligible`.

        `norms` are in float64. A column that died keeps a direction in this way, so that it can come back.
        `factor` is used up: the result may take its memory.
        """

    def inverse(self, gram: Array, largest_entry: float) -> Array | None:
        """Of an R × R Gram matrix, in float64. None if it is singular, or an entry would reach `largest_entry`."""

    def model_values(self, factors: Factors, indices: Array) -> Array:
        """m at each row of `indices`, which need not be nonzeros."""

    def sampled_mttkrp(self, factors: Factors, indices: Array, weights: Array) -> Array:
        """Stacked: row k of mode n is Σ w π_n(i) over the samples with i_n = k. They may repeat, in any order."""

    def solve_rows(self, hessians: Array, rhs: Array, free: Array, damping: Array) -> tuple[Array, Array]:
        """For each k, solve (hessians[k] + damping[k] I) s = rhs[k] in the variables free[k], with 0 for the others.

        Returns the solutions and, for each k, whether Cholesky failed: a pivot was at most `pivot_tolerance` times
        its diagonal entry, or the solution wasn't finite. That solution is then 0. The work is done in float64.
        """


class Kernels(Device, Protocol):
    """One tensor on the device, and the workspace of one fit."""

    def residuals(self, loss: Loss, repeated: bool) -> Callable[[Factors], Scalar]:
        """From float64 factors to the objective, summed cell by cell in float64. Where that is infinite, it may be NaN.

        It is slow but keeps its digits. With `repeated`, it may keep data on the device between calls.
        """


@runtime_checkable
class Mttkrp(Protocol):
    def mttkrp_sweep(self, factors: Factors, modes: Sequence[int]) -> Iterator[Array]:
        """For each n of `modes` in turn, the matrix whose row k is Σ over i_n = k of x π_n(i).

        Before asking for the next one, the caller may replace `factors[n]`, and the later ones then use the
        new factor. As nothing else changes, a back end can share work between modes.
        """

    def line_polynomial(self, factors: Factors, direction: Array) -> Array:
        """Σ x m at factors + τ direction, as its coefficients of τ⁰ to τ^order, in float64. `direction` is stacked."""


@runtime_checkable
class PoissonKernels(Protocol):
    def updates(self, factors: Factors, mode: int) -> Updates:
        """Of A_n, from factors[n]."""

    def log_ratio(self, factors: Factors) -> Scalar:
        """Σ x log(x / m), the sparse part of the Poisson loss. Infinite if the guard acts at any nonzero."""

    def log_ratio_and_phi(self, factors: Factors) -> tuple[Scalar, Array]:
        """`log_ratio` and, stacked, its negative gradient: Φ_n for every mode."""


@runtime_checkable
class LossKernels(Protocol):
    def loss_and_gradient(self, factors: Factors, loss: Loss) -> tuple[Scalar, Array]:
        """Σ f(x, m) for a compiled loss and, stacked, its gradient. Where f is infinite, the sum may be NaN."""

    def gauss_newton(self, factors: Factors, loss: Loss | None = None) -> GaussNewton:
        """The Gauss-Newton matrix of a compiled loss. None is Poisson, with f″ = x / m², by a faster route."""

    def cells(self, loss: Loss) -> Any:
        """Those two for the cells that they leave out, as `dense/cells.py` defines them."""


@runtime_checkable
class RowKernels(Protocol):
    def row_problems(self, factors: Factors, mode: int) -> RowProblems:
        """For the rows of A_n."""

    def row_sums(self, factors: Factors, mode: int, power: int = 0) -> Array:
        """The matrix whose row k is Σ over i_n = k of x^power π_n(i)."""


@runtime_checkable
class Sampling(Protocol):
    def sampler(self) -> Any:
        """A `Sampler`, as `sampling/sampler.py` defines it."""


@runtime_checkable
class ListedKernels(Protocol):
    """For a list of cells that may hold zeros, where all other cells are missing. Σ runs over the list.

    They also have `row_sums`, and `updates` for the sake of `phi_at`. No other Poisson kernel allows for zeros.
    """

    def row_grams(self, factors: Factors, mode: int) -> Callable[[Array], Array]:
        """`RowProblems.grams`."""

    def squares_polynomial(self, factors: Factors, direction: Array) -> Array:
        """½ Σ (x − m)² at factors + τ direction, as its coefficients of τ⁰ to τ^(2 × order), in float64."""


class SparseKernels(Kernels, Mttkrp, PoissonKernels, LossKernels, RowKernels, Sampling, Protocol):
    """Each of our devices has every capability for a sparse tensor."""


CAPABILITIES: dict[type, str] = {
    Mttkrp: "the MTTKRP",
    PoissonKernels: "Poisson updates",
    LossKernels: "a loss's gradient and curvature",
    RowKernels: "row systems",
    Sampling: "sampling",
    ListedKernels: "observed cells",
}


class Wrapper:
    """Passes on the `Device` that another back end works with."""

    def __init__(self, inner: Device) -> None:
        self.device, self.dtype, self.xp = inner.device, inner.dtype, inner.xp
        self.sync_interval, self.tile_cells = inner.sync_interval, inner.tile_cells
        self.upload, self.download = inner.upload, inner.download
        self.by_rows, self.normalised, self.inverse = inner.by_rows, inner.normalised, inner.inverse
        self.column_sums, self.uniform = inner.column_sums, inner.uniform


def ratio_limit(precision: DTypeLike) -> float:
    """The largest x / m that a Poisson kernel uses. It leaves room for the sums and products that follow."""
    return 1e100 if np.dtype(precision) == np.float64 else 1e28


def pivot_tolerance(rank: int) -> float:
    """A pivot below this share of its diagonal entry is only rounding error."""
    return 8 * rank * float(np.finfo(np.float64).eps)


def product(arrays: Sequence[Array], without: int | None = None) -> Any:
    """The elementwise product, leaving out the one at `without`."""
    return reduce(mul, (array for n, array in enumerate(arrays) if n != without))


def unstack(stacked: Array, shape: Sequence[int]) -> list[Array]:
    """The block of each mode, as views."""
    return [stacked[first:last] for first, last in pairwise(accumulate(shape, initial=0))]


def gram_of(block: Array) -> Array:
    """In float64, and so is the next. Both are for `by_rows`."""
    wide = block.astype(np.float64, copy=False)
    return wide.T @ wide


def dot_of(a: Array, b: Array) -> Scalar:
    return a.astype(np.float64, copy=False).ravel() @ b.astype(np.float64, copy=False).ravel()
