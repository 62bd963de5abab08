"""`complete`: the best prediction of the missing cells."""

from typing import Any

from numpy.typing import DTypeLike

from gpucp.base import whole_number
from gpucp.fitting.decompose import decompose
from gpucp.fitting.loop import Callback
from gpucp.fitting.result import Result
from gpucp.io.paths import PathLike
from gpucp.model import CPModel
from gpucp.solvers.variational import Variational

FITS, MAX_ITER, TOL = 5, 200, 1e-2


def complete(
    X: Any,
    rank: int,
    *,
    mask: Any = None,
    seed: int | None = None,
    fits: int = FITS,
    max_iter: int = MAX_ITER,
    max_time: float | None = None,
    tol: float = TOL,
    device: str = "auto",
    dtype: DTypeLike = "float64",
    threads: int | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    comm: Any = None,
) -> CPModel:
    """A model that predicts the missing cells of `X`, where `decompose` gives the best fit to the others.

    It is the mean of several Bayesian fits of this `rank`, each of which learns from the data how far to regularise.
    So a rank that is too high does little harm, but the components of the mean are not patterns to be read one by one.

    Args:
        X: A tensor with missing cells, in any form that `decompose` takes.
        rank: Of each fit. The model has `fits` times as many components.
        mask: True where a cell is observed.
        fits: How many fits to take the mean of. Time and memory grow in proportion.

    The other arguments are those of `decompose`.

    >>> import numpy as np
    >>> table = np.outer(np.arange(1, 9), np.arange(1, 9)).astype(float)
    >>> table[2, 3] = np.nan
    >>> round(float(complete(table, rank=1, seed=0).to_array()[2, 3]))
    12
    """
    options = {name: value for name, value in locals().items() if name not in ("X", "rank", "fits")}
    return fit_to_complete(X, rank, fits, **options).model


def fit_to_complete(X: Any, rank: int, fits: int, **options: Any) -> Result:
    components = whole_number("rank", rank, 1) * (fits := whole_number("fits", fits, 1))
    return decompose(X, components, method=Variational(fits), **options)
