"""One fit, from its checked settings to its result."""

import math
import secrets
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from gpucp.backends.dense.cells import visits_cells
from gpucp.backends.devices import host_device, with_kernels
from gpucp.backends.distributed.kernels import DistributedKernels
from gpucp.backends.distributed.placement import sends_directly
from gpucp.backends.distributed.splitting import SplitTensor
from gpucp.backends.protocols import Kernels
from gpucp.base import OutOfMemory, warn
from gpucp.fitting.checkpoint.file import Checkpoint
from gpucp.fitting.choice import choose, taken_instead
from gpucp.fitting.degeneracy import is_degenerate
from gpucp.fitting.initialization import Starts
from gpucp.fitting.loop import Callback, Loop
from gpucp.fitting.memory import check as memory
from gpucp.fitting.memory.estimate import Needs
from gpucp.fitting.progress import Progress
from gpucp.fitting.result import Result
from gpucp.fitting.runs import Run
from gpucp.fitting.settings import Settings
from gpucp.fitting.spreading import SpreadStarts
from gpucp.fitting.stopping import Stopping
from gpucp.fitting.verdicts import warn_of
from gpucp.losses import Gaussian
from gpucp.objectives.sampled import DenseProblem, EstimatedProblem
from gpucp.parallel import Processes
from gpucp.solvers.base import Solver
from gpucp.solvers.problem import Problem
from gpucp.solvers.search.rounds import Search
from gpucp.solvers.steps.epochs import Stochastic
from gpucp.tensor.data import Data, outline_of
from gpucp.tensor.dense import DenseTensor
from gpucp.tensor.fingerprint import fingerprint


@dataclass(kw_only=True)
class Job:
    data: Data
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
        needs = self._settle(checkpoint)
        try:
            return self._run(needs, checkpoint)
        except OutOfMemory as error:
            # Another program can fill the GPU after it was chosen. Processes of a job can't all start again.
            if self.device != "auto" or not needs.device.startswith("cuda") or self.processes.count > 1:
                raise
            warn(f"{str(error).partition(' Try ')[0]} {taken_instead(host_device())}")
        return self._run(replace(needs, device=host_device()), self._checkpoint())

    def _run(self, needs: Needs, checkpoint: Checkpoint | None) -> Result:
        settings, shown = self.settings, self.shows_progress and self.processes.number == 0
        if checkpoint:
            checkpoint.facts.update(seed=settings.seed, solver=settings.solver.name)
        memory.check(needs, self.processes)
        with (
            self.processes.winding_up_on_sigterm() if checkpoint else nullcontext(),
            Progress(shown, settings.solver.name, settings.max_iter, settings.starts).open() as bar,
        ):
            bar.note("preparing the tensor and the kernels")
            fit = partial(self._fit, bar, checkpoint)
            result = with_kernels(fit, needs.tensor, settings.rank, needs.device, settings.dtype, self.threads)
        if self.processes.number == 0:
            warn_of(result)
        return result

    @property
    def _apart(self) -> bool:
        """Whether each process has the whole tensor, and starts of its own."""
        return self.processes.count > 1 and not isinstance(self.data, SplitTensor)

    @cached_property
    def _fingerprint(self) -> str:
        return fingerprint(self.data)

    def _check_same_everywhere(self) -> None:
        if self.processes.count == 1:
            return
        files = {"checkpoint": self.checkpoint_path}
        self.processes.require_same(self.settings.facts() | files, "All must pass the same options.")
        if self._apart:
            self.processes.require_same({"tensor": self._fingerprint}, "To spread starts, each needs the whole of it.")

    def _checkpoint(self) -> Checkpoint | None:
        if (path := self.checkpoint_path) is None:
            return None
        settings, number = self.settings, self.processes.number
        # What has ended at one limit can't be taken up again at another, so only a lone start's may change.
        facts = {"tensor": self._fingerprint, **settings.facts(), "solver": None}
        facts["max_iter"] = settings.max_iter if settings.starts > 1 else None
        facts["share of the starts"] = f"part {number + 1} of {self.processes.count}" if self._apart else "all"
        if self._apart:
            return Checkpoint(Path(f"{path}.{number}") if number else path, self.checkpoint_every, facts, Processes())
        return Checkpoint(path, self.checkpoint_every, facts, self.processes)

    def _settle(self, checkpoint: Checkpoint | None) -> Needs:
        """What the caller left to us is chosen once for all processes: the device, and for good the seed and solver."""
        settings = self.settings
        stored: dict[str, Any] = checkpoint.facts if checkpoint else {"seed": settings.seed}
        seed = self.processes.first(stored["seed"])
        seed = self.processes.first(secrets.randbits(31)) if seed is None else seed
        solvers = [settings.solver]
        if settings.automatic and settings.init is None and Search().takes(settings.loss):
            before = self.processes.first(stored.get("solver"))
            solvers = [Search(), *solvers] if before is None else [Search()] if before == Search.name else solvers
        needs = choose(list(map(self._needs, solvers)), self.processes)
        self.settings = replace(settings, seed=seed, solver=needs.solver)
        return needs

    def _needs(self, solver: Solver) -> Needs:
        shared = {name: getattr(self.settings, name) for name in ("rank", "loss", "nonnegative", "dtype", "starts")}
        return Needs(data=self.data, solver=solver, device=self.device, threads=self.threads, **shared)

    def _fit(self, bar: Progress, checkpoint: Checkpoint | None, kernels: Kernels) -> Result:
        settings, processes = self.settings, self.processes
        if isinstance(self.data, SplitTensor):
            kernels = DistributedKernels(self.data, kernels, sends_directly(kernels.device, processes))
        problem = self._problem(kernels)
        starts = Starts(outline_of(self.data), problem, settings.rank, settings.init, self._seed)
        stopping = Stopping(settings.max_iter, self.max_time, settings.tol, problem.noise_at)
        loop = partial(Loop, problem, settings.solver, starts, stopping, self.callback, bar)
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
        options: dict[str, Any] = {"rank": own.rank, "nonnegative": own.nonnegative, "fixed_modes": own.fixed_modes}
        options["may_converge"] = own.tol > 0
        sizes = [part.check_samples for part in own.solver.parts if isinstance(part, Stochastic)]
        judging: dict[str, Any] = {"samples": max(filter(None, sizes), default=None), "key": self._seed % 2**63}
        if isinstance(data, DenseTensor):
            return DenseProblem(data, kernels, own.loss, **judging, **options)
        if len(sizes) == len(own.solver.parts) and (any(sizes) or visits_cells(data, own.loss)):
            return EstimatedProblem(data, kernels, own.loss, **judging, **options)
        return Problem(data, kernels, own.loss, **options)

    def _result(self, loop: Loop, numbers: range) -> tuple[Result, tuple[float, int]]:
        """And what ranks it among others."""
        stop_reason, best = loop.run(numbers), loop.best
        assert best is not None
        model = loop.starts.model(best.best)
        ending: dict[str, Any] = {"objective": best.objective, "estimated": best.estimated, "stop_reason": stop_reason}
        model = model._with_record(
            replace(model._record, method=loop.solver.name, history=tuple(best.history), **ending)
        )
        result = Result(
            model=model,
            method=loop.solver.name,
            loss=loop.problem.loss.label,
            device=loop.problem.kernels.device,
            seed=self._seed,
            objective=best.objective,
            estimated=best.estimated,
            restarts=tuple(best.restarts),
            degenerate=best.stop_reason == "degenerate" or is_degenerate(loop.problem, best, best.stop_reason, model),
            ridge=best.ridge,
            fit=_fit(loop.problem, best),
            iterations=best.history[-1].iteration,
            seconds=loop.elapsed(),
            stop_reason=stop_reason,
            history=model.history,
            starts=tuple(loop.outcomes),
        )
        return result, (best.merit, best.number)


def _fit(problem: Problem, run: Run) -> float | None:
    if not problem.loss.models_mean:
        return None
    error = run.objective
    if problem.loss != Gaussian() or run.estimated:
        error = problem.least_squares([run.best.factors[0] * run.best.weights, *run.best.factors[1:]])
    return 1 - math.sqrt(2 * error / problem.squared_norm)
