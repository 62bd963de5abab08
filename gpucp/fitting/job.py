"""One fit, from its checked settings to its result."""

import math
import secrets
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, cast

from gpucp.backends.dense.cells import visits_cells
from gpucp.backends.devices import host_device, with_kernels
from gpucp.backends.distributed.kernels import DistributedKernels
from gpucp.backends.distributed.placement import sends_directly
from gpucp.backends.distributed.splitting import SplitData
from gpucp.backends.observed import for_observed_cells
from gpucp.backends.protocols import Kernels, SparseKernels
from gpucp.base import InputError, OutOfMemory, warn
from gpucp.fitting.checkpoint.file import Checkpoint
from gpucp.fitting.choice import choose, is_worth_a_search, taken_instead
from gpucp.fitting.degeneracy import is_degenerate
from gpucp.fitting.initialization import Initializer
from gpucp.fitting.loop import Callback, Loop
from gpucp.fitting.memory import check as memory
from gpucp.fitting.memory.estimate import Estimate
from gpucp.fitting.progress import Progress
from gpucp.fitting.result import Result
from gpucp.fitting.runs import Run
from gpucp.fitting.settings import Settings
from gpucp.fitting.spreading import SpreadStarts
from gpucp.fitting.stopping import Stopping
from gpucp.fitting.verdicts import warn_of
from gpucp.losses import Gaussian
from gpucp.objectives import Objective, SampledObjective, exact_objective
from gpucp.parallel import Processes
from gpucp.solvers.base import Problem, Solver
from gpucp.solvers.search.rounds import Search
from gpucp.solvers.steps.epochs import Stochastic
from gpucp.tensor import TensorData
from gpucp.tensor.observed import MaskedData


@dataclass(kw_only=True)
class Job:
    data: TensorData
    settings: Settings
    processes: Processes
    device: str
    threads: int | None
    max_time: float
    callback: Callback | None
    shows_progress: bool
    checkpoint_path: Path | None
    checkpoint_every: float | None

    def run(self) -> Result:
        self._check_same_everywhere()
        checkpoint = self._checkpoint()
        estimate = self._settle(checkpoint)
        try:
            return self._run(estimate, checkpoint)
        except OutOfMemory as error:
            # Another program can fill the GPU after it was chosen. Processes of a job can't all start again.
            if self.device != "auto" or not estimate.device.startswith("cuda") or self.processes.count > 1:
                raise
            warn(f"{str(error).partition(' Try ')[0]} {taken_instead(host_device())}")
        return self._run(replace(estimate, device=host_device()), self._checkpoint())

    def _run(self, estimate: Estimate, checkpoint: Checkpoint | None) -> Result:
        settings, shown = self.settings, self.shows_progress and self.processes.number == 0
        if checkpoint:
            checkpoint.facts.update(seed=settings.seed, solver=settings.solver.name)
        memory.check(estimate, self.processes)
        with (
            self.processes.winding_up_on_sigterm() if checkpoint else nullcontext(),
            Progress(shown, settings.solver.name, settings.max_iter, settings.starts).open() as bar,
        ):
            bar.note("preparing the tensor and the kernels")
            fit = partial(self._fit, bar, checkpoint)
            result = with_kernels(fit, self.data.stored, settings.rank, estimate.device, settings.dtype, self.threads)
        if self.processes.number == 0:
            warn_of(result, any(settings.constraints.by_mode))
        return result

    @property
    def _apart(self) -> bool:
        """Whether each process has the whole tensor, and starts of its own."""
        return self.processes.count > 1 and not isinstance(self.data, SplitData)

    def _check_same_everywhere(self) -> None:
        if self.processes.count == 1:
            return
        files = {"checkpoint": self.checkpoint_path}
        self.processes.require_same(self.settings.facts() | files, "All must pass the same options.")
        if self._apart:
            self.processes.require_same(
                {"tensor": self.data.fingerprint}, "To spread starts, each needs the whole of it."
            )

    def _checkpoint(self) -> Checkpoint | None:
        if (path := self.checkpoint_path) is None:
            return None
        settings, number = self.settings, self.processes.number
        # What has ended at one limit can't be taken up again at another, so only a lone start's may change.
        facts = {"tensor": self.data.fingerprint, **settings.facts(), "solver": None}
        facts["max_iter"] = settings.max_iter if settings.starts > 1 else None
        facts["share of the starts"] = f"part {number + 1} of {self.processes.count}" if self._apart else "all"
        if self._apart:
            return Checkpoint(Path(f"{path}.{number}") if number else path, self.checkpoint_every, facts, Processes())
        return Checkpoint(path, self.checkpoint_every, facts, self.processes)

    def _settle(self, checkpoint: Checkpoint | None) -> Estimate:
        """What the caller left to us is chosen once for all processes: the device, and for good the seed and solver."""
        settings = self.settings
        stored: dict[str, Any] = checkpoint.facts if checkpoint else {"seed": settings.seed}
        seed = self.processes.first(stored["seed"])
        seed = self.processes.first(secrets.randbits(31)) if seed is None else seed
        solvers = [settings.solver]
        if settings.may_search and is_worth_a_search(self._estimate(settings.solver)):
            before = self.processes.first(stored.get("solver"))
            solvers = [Search(), *solvers] if before is None else [Search()] if before == Search.name else solvers
        estimate = choose(list(map(self._estimate, solvers)), self.processes)
        self.settings = replace(settings, seed=seed, solver=estimate.solver)
        return estimate

    def _estimate(self, solver: Solver) -> Estimate:
        shared = {name: getattr(self.settings, name) for name in ("rank", "loss", "dtype", "starts", "constraints")}
        shared["nonnegative"] = self.settings.constraints.nonnegative
        return Estimate(data=self.data, solver=solver, device=self.device, threads=self.threads, **shared)

    def _fit(self, bar: Progress, checkpoint: Checkpoint | None, kernels: Kernels) -> Result:
        settings, processes = self.settings, self.processes
        kernels = for_observed_cells(self.data, kernels, settings.rank, self.threads)
        if isinstance(self.data, SplitData):
            kernels = DistributedKernels(
                self.data, cast(SparseKernels, kernels), sends_directly(kernels.device, processes)
            )
        problem = self._problem(kernels)
        initializer = Initializer(problem, settings.init, self._seed)
        stopping = Stopping(settings.max_iter, self.max_time, settings.tol, problem.objective.noise_at)
        loop = partial(Loop, problem, settings.solver, initializer, stopping, self.callback, bar)
        loop = partial(loop, checkpoint=checkpoint, may_add_ridge=settings.automatic)
        if not self._apart:
            return self._result(loop(processes.first), range(settings.starts))[0]
        spread, numbers = SpreadStarts(processes), range(processes.number, settings.starts, processes.count)
        return spread.best(self._result(loop(spread.agreed), numbers) if numbers else None)

    @property
    def _seed(self) -> int:
        assert self.settings.seed is not None
        return self.settings.seed

    def _problem(self, kernels: Kernels) -> Problem:
        """Epochs are judged on a sample, unless the exact objective costs only the nonzeros or a solver needs it."""
        data, own = self.data, self.settings
        objective = exact_objective(data, kernels, own.loss)
        sizes = [part.check_samples for part in own.solver.parts if isinstance(part, Stochastic)]
        if len(sizes) == len(own.solver.parts) and (any(sizes) or data.is_dense or visits_cells(data, own.loss)):
            objective = SampledObjective(objective, max(filter(None, sizes), default=None), self._seed % 2**63)
        if missing := objective.missing(need for part in own.solver.parts for need in part.needs):
            raise InputError(
                f"Method {own.solver.name!r} needs kernels for {' and '.join(missing)}, which device "
                f"{kernels.device!r} doesn't have for this kind of tensor. Choose another method or device."
            )
        return Problem(
            objective, rank=own.rank, constraints=own.constraints, fixed_modes=own.fixed_modes, may_converge=own.tol > 0
        )

    def _result(self, loop: Loop, numbers: range) -> tuple[Result, tuple[float, int]]:
        """And what ranks it among others."""
        stop_reason, best = loop.run(numbers), loop.best
        assert best is not None
        model = loop.initializer.model(best.best)
        ending: dict[str, Any] = {"objective": best.objective, "estimated": best.estimated, "stop_reason": stop_reason}
        model = model._with_record(
            replace(model._record, method=loop.solver.name, history=tuple(best.history), **ending)
        )
        suspect = not loop.solver.has_prior and is_degenerate(loop.problem, best, best.stop_reason, model)
        result = Result(
            model=model,
            method=loop.solver.name,
            loss=loop.problem.objective.loss.label,
            device=loop.problem.device.device,
            seed=self._seed,
            objective=best.objective,
            estimated=best.estimated,
            restarts=tuple(best.restarts),
            degenerate=best.stop_reason == "degenerate" or suspect,
            ridge=best.ridge,
            missing=self.data.missing,
            fit=_fit(loop.problem.objective, best),
            iterations=best.history[-1].iteration,
            seconds=loop.elapsed(),
            stop_reason=stop_reason,
            history=model.history,
            starts=tuple(loop.outcomes),
        )
        return result, (best.merit, best.number)


def _fit(objective: Objective, run: Run) -> float | None:
    data = objective.data
    if not objective.loss.models_mean or (isinstance(data, MaskedData) and data.holes.shape != data.shape):
        return None
    error = run.objective
    if objective.loss != Gaussian() or run.estimated:
        squares = exact_objective(objective.data, objective.kernels, Gaussian())
        error = (squares.exact_value if squares.missing() else squares.value)(run.best.weights, run.best.factors)
    return 1 - math.sqrt(2 * error / objective.data.squared_norm)
