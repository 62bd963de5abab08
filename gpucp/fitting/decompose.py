"""The two calls that compute: `decompose` and `objective`."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from gpucp.backends.devices import checked_device, host_device, open_data
from gpucp.backends.distributed.placement import own_threads
from gpucp.backends.observed import for_observed_cells
from gpucp.base import InputError, real_number, traced, whole_number
from gpucp.fitting import checks
from gpucp.fitting.checks import check_reach, check_zeros
from gpucp.fitting.given import checked_fixed_modes, checked_init, checked_model
from gpucp.fitting.inputs import checked_data, suited, warn_of_unobserved
from gpucp.fitting.job import Job
from gpucp.fitting.loop import Callback
from gpucp.fitting.progress import watched
from gpucp.fitting.result import Result
from gpucp.fitting.settings import Settings, checked_method
from gpucp.fitting.spreading import checked_spread
from gpucp.io.paths import PathLike, as_path, check_writable
from gpucp.losses import Loss, as_loss
from gpucp.model import CPModel
from gpucp.objectives import exact_objective
from gpucp.parallel import Processes, joined
from gpucp.solvers.base import Solver

MAX_ITER, TOL = 1000, 1e-7


@traced("fit", "fit")
def decompose(
    X: Any,
    rank: int,
    *,
    method: str | Solver = "auto",
    loss: str | Loss | None = None,
    mask: Any = None,
    nonnegative: bool | None = None,
    constraints: Any = None,
    init: str | CPModel | Sequence[ArrayLike] = "random",
    starts: int = 1,
    seed: int | None = None,
    max_iter: int | None = MAX_ITER,
    max_time: float | None = None,
    tol: float | None = TOL,
    device: str = "auto",
    dtype: DTypeLike = "float64",
    threads: int | None = None,
    fixed_modes: Iterable[int] = (),
    callback: Callback | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    comm: Any = None,
    spread: str = "nonzeros",
) -> Result:
    """Fit a CP model with `rank` components to `X`, which is anything that `as_tensor` takes.

    Args:
        method: For the Poisson loss "mu", "pdnr", "pqnr", "popt", "hybrid" or "svdrop"; for least squares "als",
            "qnr", "dgn" or "admm"; for any loss "gcp-lbfgs" or "ggn", or by sampling "gcp-adam", "gcp-adagrad" or
            "gcp-sgd"; for the β-divergence "mirror"; or an object from `gpucp.solvers` with that method's options.
            "search" looks among the local optima of the Poisson loss or of least squares. "auto" is that, or from
            an `init` model "mu" or "als"; for other losses it is "gcp-lbfgs". Under `constraints` it is a method that
            can honour them.
        loss: A name such as "poisson", "gaussian" or "beta:0.5", or an object from `gpucp.losses`. None takes the
            method's own; for a method with several, Poisson if all values are counts and Gaussian if not.
        mask: True where a cell is observed, as an array that broadcasts to the shape of `X`, or as a sparse one. NaN in
            a dense array, a masked array's masked cells, and the unlisted cells of a tensor with `unlisted="missing"`
            are missing too. The objective sums over the observed cells alone.
        nonnegative: Whether factors must be nonnegative. None follows the loss.
        constraints: One constraint or a list of them for all modes, or a mapping from a mode's number or name to those.
            Each is an object from `gpucp.constraints` or its name, such as "nonnegative", "smooth" or "l1:0.1".
        init: "random", "svd", or a `CPModel` or a list of factors to start from. It is never changed.
        starts: How many starts to try; the best is returned. All but an `init` model are random.
        seed: The same seed gives the same starts. None draws one, which the result reports.
        max_iter: The most iterations of each start.
        max_time: Seconds for all starts together, tested after each iteration.
        tol: Stop when the objective's relative change is at most this. 0 also turns off the method's own test.
        device: "cuda" or "cuda:N" (an NVIDIA GPU), "cpu" (compiled, threaded) or "numpy" (plain and slow). "auto"
            takes a GPU if the fit has enough work for one and fits in its free memory, and otherwise the CPU.
        dtype: "float64" or "float32". Objectives are summed in float64 either way.
        threads: The most CPU threads to use. None takes every core.
        fixed_modes: Factors of `init` to leave as they are. The order of components is then kept too.
        callback: Called after each iteration with a record that has `start`, `iteration`, `seconds`, `objective`
            and `model`. Returning True stops the fit.
        progress: Whether to show a bar on stderr. None shows it on a terminal or in a notebook.
        checkpoint: A file for the fit's whole state, written at intervals, at the end, and on Ctrl-C or SIGTERM. If it
            exists, the fit goes on from it. One of another tensor or other options is refused.
        checkpoint_every: Seconds between two writes. None writes as often as takes a twentieth of the time.
        comm: An mpi4py communicator. Each of its processes calls this with the same options, and gets the whole result.
        spread: With "nonzeros", `X` is the process's own part, and the tensor is the sum of all parts. With "starts",
            each passes the whole tensor and runs its share of the starts.

    Ctrl-C returns the best model so far, with `stop_reason="interrupted"`.

    >>> result = decompose([[2, 4], [3, 6]], rank=1, seed=0)
    >>> result.method, result.converged, result.model.weights.round(6).tolist()
    ('search', True, [15.0])
    """
    with joined(comm) as processes:
        named, rank = checks.checked_solver(method), whole_number("rank", rank, 1)
        processes.require_same({"spread": checked_spread(spread)}, "All must pass the same options.")
        if checkpoint is not None:
            check_writable(checkpoint)
        data = checked_data(X, mask, rank, processes if spread == "nonzeros" else Processes())
        chosen = checked_method(data, named, loss, nonnegative, constraints, dtype)
        checks.check_size(data, rank)
        data = suited(data, chosen["solver"], chosen["loss"])
        settings = Settings(
            rank=rank,
            **chosen,
            init=(given := checked_init(init, data, rank, chosen["constraints"])),
            fixed_modes=checked_fixed_modes(fixed_modes, data.ndim, given),
            starts=whole_number("starts", starts, 1),
            seed=None if seed is None else whole_number("seed", seed, 0),
            max_iter=MAX_ITER if max_iter is None else whole_number("max_iter", max_iter, 0),
            tol=TOL if tol is None else real_number("tol", tol),
        )
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, not {callback!r}.")
        if checkpoint_every is not None and checkpoint is None:
            raise InputError("checkpoint_every needs a checkpoint to write to.")
        if processes.number == 0:
            warn_of_unobserved(data)
        return Job(
            data=data,
            settings=settings,
            processes=processes,
            max_time=math.inf if max_time is None or max_time == math.inf else real_number("max_time", max_time),
            threads=own_threads(None if threads is None else whole_number("threads", threads, 1), processes),
            device=checked_device(device),
            callback=callback,
            shows_progress=watched() if progress is None else progress,
            checkpoint_path=None if checkpoint is None else as_path(checkpoint),
            checkpoint_every=None if checkpoint_every is None else real_number("checkpoint_every", checkpoint_every),
        ).run()


def objective(X: Any, model: CPModel, loss: str | Loss | None = None, *, mask: Any = None) -> float:
    """The figure that `Result.objective` reports, for any model. None takes the model's own loss.

    For "poisson" it is Σ m − Σ x log m + Σ x (log x − 1), infinite if the model is zero at a nonzero. For
    "gaussian" it is ½‖X − M‖². Both run over every cell, at the cost of the nonzeros alone. For another loss it is the
    sum of that loss's `value`. Missing cells are left out, and are given as for `decompose`.

    >>> objective([[1, 0], [0, 1]], CPModel([1], [[[1], [0]], [[1], [0]]]), "gaussian")
    0.5
    """
    data, precision = checked_data(X, mask), np.dtype(np.float64)
    if loss is None and (loss := getattr(model, "loss", None)) is None:
        raise InputError("The model has no loss of its own. Pass one, such as 'poisson' or 'gaussian'.")
    chosen = as_loss(loss).simplest()
    checks.check_values(data, chosen, precision)
    check_zeros(data, chosen)
    if not (data := suited(data, None, chosen)).is_dense:
        check_reach(data, chosen)
    model = checked_model("The model", model, data, nonnegative=chosen.nonnegative)
    # One pass doesn't pay for sending the tensor to a GPU, and this way it can't run out of memory there.
    kernels = for_observed_cells(
        data, open_data(data.stored, model.rank, host_device(), precision, None), model.rank, None
    )
    return exact_objective(data, kernels, chosen).exact_value(model.weights, model.factors)
