"""The two calls that compute: `decompose` and `objective`."""

import math
import secrets
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpucp.backends.cells import visits_cells
from gpucp.backends.devices import choose_device, host_device, open_kernels, with_kernels
from gpucp.backends.protocol import Kernels
from gpucp.dense import DenseTensor, as_dense
from gpucp.errors import InputError, real_number, whole_number
from gpucp.fitting import checks
from gpucp.fitting.domains import check_reach, check_zeros
from gpucp.fitting.loop import Callback, Loop, Run
from gpucp.fitting.progress import Progress, watched
from gpucp.fitting.result import Result
from gpucp.fitting.starts import Starts
from gpucp.fitting.stopping import Stopping
from gpucp.losses import Gaussian, Loss, as_loss
from gpucp.model import CPModel
from gpucp.solvers.base import Solver
from gpucp.solvers.epochs import Stochastic
from gpucp.solvers.problem import Problem
from gpucp.solvers.sampled_problem import DenseProblem, EstimatedProblem
from gpucp.solvers.search.rounds import Search
from gpucp.tensor import SparseTensor, as_tensor
from gpucp.tracing import traced

MAX_ITER, TOL = 1000, 1e-7


@traced("fit", "fit")
def decompose(
    X: Any,
    rank: int,
    *,
    method: str | Solver = "auto",
    loss: str | Loss | None = None,
    nonnegative: bool | None = None,
    init: str | CPModel = "random",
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
) -> Result:
    """Fit a CP model with `rank` components to `X`, which is anything that `as_tensor` takes.

    Args:
        method: For the Poisson loss "mu", "pdnr", "pqnr", "popt", "hybrid" or "svdrop"; for least squares "als",
            "qnr" or "dgn"; for any loss "gcp-lbfgs" or "ggn", or by sampling "gcp-adam", "gcp-adagrad" or
            "gcp-sgd"; for the β-divergence "mirror"; or an object from `gpucp.solvers` with that method's options.
            "search" looks among the local optima of the Poisson loss or of least squares. "auto" is that, or from
            an `init` model "mu" or "als"; for other losses it is "gcp-lbfgs".
        loss: A name such as "poisson", "gaussian" or "beta:0.5", or an object from `gpucp.losses`. None takes the
            method's own; for a method with several, Poisson if all values are counts and Gaussian if not.
        nonnegative: Whether factors must be nonnegative. None follows the loss.
        init: "random", or a `CPModel` to start from. It is never changed.
        starts: How many starts to try; the best is returned. All but an `init` model are random.
        seed: The same seed gives the same starts. None draws one, which the result reports.
        max_iter: The most iterations of each start.
        max_time: Seconds for all starts together, tested after each iteration.
        tol: Stop when the objective's relative change is at most this. 0 also turns off the method's own test.
        device: "cuda" or "cuda:N" (an NVIDIA GPU), "cpu" (compiled, threaded) or "numpy" (plain and slow). "auto"
            takes the first of those that can be used.
        dtype: "float64" or "float32". Objectives are summed in float64 either way.
        threads: The most CPU threads to use. None takes every core.
        fixed_modes: Factors of `init` to leave as they are. The order of components is then kept too.
        callback: Called after each iteration with a record that has `start`, `iteration`, `seconds`, `objective`
            and `model`. Returning True stops the fit.
        progress: Whether to show a bar on stderr. None shows it on a terminal or in a notebook.

    Ctrl-C returns the best model so far, with `stop_reason="interrupted"`.

    >>> result = decompose([[2, 4], [3, 6]], rank=1, seed=0)
    >>> result.method, result.converged, result.model.weights.round(6).tolist()
    ('search', True, [15.0])
    """
    named = checks.checked_solver(method)
    dense = as_dense(X) if named and all(part.samples_dense for part in named.parts) else None
    tensor, rank = dense.outline if dense else as_tensor(X), whole_number("rank", rank, 1)
    solver, loss, nonnegative = checks.choose_method(tensor, named, loss, nonnegative)
    precision = checks.checked_dtype(dtype)
    checks.check_values(tensor, loss, precision)
    check_zeros(dense or tensor, loss)
    if not all(part.only_samples for part in solver.parts):
        check_reach(tensor, loss)
    checks.check_size(tensor, rank)
    given = checks.checked_init(init, tensor, rank, nonnegative)
    fixed = checks.checked_fixed_modes(fixed_modes, tensor.ndim, given)
    if named is None and given is None and checks.can_search(tensor, rank, loss):
        solver = Search()
    starts = whole_number("starts", starts, 1)
    seed = secrets.randbits(31) if seed is None else whole_number("seed", seed, 0)
    max_iter = MAX_ITER if max_iter is None else whole_number("max_iter", max_iter, 0)
    max_time = math.inf if max_time is None or max_time == math.inf else real_number("max_time", max_time)
    tol = TOL if tol is None else real_number("tol", tol)
    threads = None if threads is None else whole_number("threads", threads, 1)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, not {callback!r}.")
    device = choose_device(device)

    def fit(kernels: Kernels) -> Result:
        options = {"rank": rank, "nonnegative": nonnegative, "fixed_modes": fixed, "may_converge": tol > 0}
        problem = _problem(dense or tensor, kernels, loss, solver, seed, options)
        stopping = Stopping(max_iter, max_time, tol, problem.noise)
        loop = Loop(problem, solver, Starts(tensor, problem, rank, given, seed), stopping, callback, bar)
        return _result(loop, starts, seed)

    with Progress(watched() if progress is None else progress, solver.name, max_iter, starts).open() as bar:
        bar.note("preparing the tensor and the kernels")
        return with_kernels(fit, tensor, rank, device, precision, threads)


def _problem(
    data: SparseTensor | DenseTensor, kernels: Kernels, loss: Loss, solver: Solver, seed: int, options: dict[str, Any]
) -> Problem:
    """Epochs are judged on a sample, unless the exact objective costs only the nonzeros or another solver needs it."""
    sizes = [part.check_samples for part in solver.parts if isinstance(part, Stochastic)]
    judging: dict[str, Any] = {"samples": max(filter(None, sizes), default=None), "key": seed % 2**63}
    if isinstance(data, DenseTensor):
        return DenseProblem(data, kernels, loss, **judging, **options)
    if len(sizes) == len(solver.parts) and (any(sizes) or visits_cells(data, loss)):
        return EstimatedProblem(data, kernels, loss, **judging, **options)
    return Problem(data, kernels, loss, **options)


def _result(loop: Loop, starts: int, seed: int) -> Result:
    best, outcomes, stop_reason = loop.run(starts)
    model = loop.starts.model(best.best)
    model.method, model.history = loop.solver.name, tuple(best.history)
    model._objective, model._estimated, model._stop_reason = best.objective, best.estimated, stop_reason
    return Result(
        model=model,
        method=loop.solver.name,
        loss=loop.problem.loss.label,
        device=loop.problem.kernels.device,
        seed=seed,
        objective=best.objective,
        estimated=best.estimated,
        restarts=tuple(best.restarts),
        fit=_fit(loop.problem, best),
        iterations=best.history[-1].iteration,
        seconds=loop.elapsed(),
        stop_reason=stop_reason,
        history=model.history,
        starts=tuple(outcomes),
    )


def _fit(problem: Problem, run: Run) -> float | None:
    if not problem.loss.models_mean:
        return None
    error = run.objective
    if problem.loss != Gaussian() or run.estimated:
        error = problem.least_squares([run.best.factors[0] * run.best.weights, *run.best.factors[1:]])
    return 1 - math.sqrt(2 * error / problem.squared_norm)


def objective(X: Any, model: CPModel, loss: str | Loss | None = None) -> float:
    """The figure that `Result.objective` reports, for any model. None takes the model's own loss.

    For "poisson" it is Σ m − Σ x log m + Σ x (log x − 1), infinite if the model is zero at a nonzero. For
    "gaussian" it is ½‖X − M‖². Both run over every cell, at the cost of the nonzeros alone. For another loss it is the
    sum of that loss's `value`.

    >>> objective([[1, 0], [0, 1]], CPModel([1], [[[1], [0]], [[1], [0]]]), "gaussian")
    0.5
    """
    dense, precision = as_dense(X), np.dtype(np.float64)
    tensor = dense.outline if dense else as_tensor(X)
    if loss is None and (loss := getattr(model, "loss", None)) is None:
        raise InputError("The model has no loss of its own. Pass one, such as 'poisson' or 'gaussian'.")
    chosen = as_loss(loss).simplest()
    checks.check_values(tensor, chosen, precision)
    check_zeros(dense or tensor, chosen)
    if not dense:
        check_reach(tensor, chosen)
    model = checks.checked_model("The model", model, tensor, nonnegative=chosen.nonnegative)
    # One pass doesn't pay for sending the tensor to a GPU, and this way it can't run out of memory there.
    kernels = open_kernels(tensor, model.rank, host_device(), precision, None)
    problem = DenseProblem(dense, kernels, chosen) if dense else Problem(tensor, kernels, chosen)
    return problem.exact_objective(model.weights, model.factors)
