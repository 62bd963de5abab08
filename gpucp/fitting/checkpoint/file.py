"""The file that lets a fit go on where it was stopped."""

import math
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpucp.backends.protocols import Array
from gpucp.base import InputError, warn
from gpucp.fitting.checkpoint.codec import Classes, decoded, encoded, stored_classes
from gpucp.fitting.runs import Position
from gpucp.io.archive import Arrays, archive_kind, read_archive, write_archive
from gpucp.io.paths import remove_drafts
from gpucp.losses import Custom
from gpucp.parallel import Processes
from gpucp.parallel.signals import deferred
from gpucp.solvers.base import Problem, Solver

_LEAST_INTERVAL = 1.0
_WORK_PER_WRITE = 20  # By default, writing takes at most one part in this many of the time.
_NONE_IF_UNUSED = ("constraints",)  # For other facts, None is a choice that the caller leaves to the file.
_ADVICE = "It is left as it is. Repeat that fit's options, or give another path."


class Checkpoint:
    """Every one of `processes` reads it, and the first writes it.

    `facts` are those of the fit that the file belongs to. A seed, say, that is None is taken from the file.
    """

    def __init__(self, path: Path, interval: float | None, facts: dict[str, Any], processes: Processes) -> None:
        self._path, self._interval, self._writes = path, interval, processes.number == 0
        self.position: Position | None = None
        self._unsaved, self._warned, self._due = False, False, -math.inf
        header = self._header()
        self._resumes = header is not None
        seen = header and f"one from {header['seconds']:.6f} s into a fit"
        processes.require_same({f"what they find at {path}": seen or "nothing"}, "It must be on a shared file system.")
        self.facts = self._matched(facts, header["fit"]) if header else facts
        if self._writes:
            remove_drafts(path)

    def load(self, problem: Problem, solver: Solver) -> Position | None:
        """Onto the problem's device."""
        self._download, self._classes = problem.device.download, stored_classes(solver)
        if self._resumes:
            position = read_archive(self._path, "checkpoint", partial(_position, problem, self._classes))
            self._check_custom_loss(problem, position)
            self.position = position
        return self.position

    def reach(self, position: Position) -> None:
        self.position, self._unsaved = position, True
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        if self._writes and self._unsaved and self.position:
            with deferred():
                self._write(self.position)

    def _write(self, position: Position) -> None:
        """A write that fails costs only the checkpoint's freshness, so the fit goes on."""
        began, (tree, arrays) = time.monotonic(), encoded(position, self._classes)
        header = {"fit": self.facts, "seconds": position.seconds, **_summary(position), "position": tree}
        on_host: dict[str, Any] = {name: _Fetched(array, self._download) for name, array in arrays.items()}
        try:
            self._check_still_ours()
            write_archive(self._path, "checkpoint", header, on_host, compress=False)
            self._unsaved = self._warned = False
        except InputError as error:
            if not self._warned:
                warn(f"{error} Any earlier checkpoint there is whole, and the fit tries again while it lasts.")
            self._warned = True
        usual = max(_LEAST_INTERVAL, _WORK_PER_WRITE * (time.monotonic() - began))
        self._due = time.monotonic() + (usual if self._interval is None else self._interval)

    def _check_still_ours(self) -> None:
        """Two jobs may have been given one path."""
        if (header := self._header()) and header["fit"] != self.facts:
            raise InputError(f"{self._path}: another fit has written its checkpoint here, so this one can't.")

    def _header(self) -> dict[str, Any] | None:
        """None also for an empty file, as `mktemp` leaves it."""
        if not os.path.isfile(self._path) or self._path.stat().st_size == 0:  # noqa: PTH113 (It never raises.)
            return None
        if (kind := archive_kind(self._path)) != "checkpoint":
            found = f"holds a {kind}, not a checkpoint" if kind else "is not a checkpoint"
            raise InputError(f"{self._path}: this file {found}. It is left as it is. Give another path.")
        return checkpoint_facts(self._path)

    def _matched(self, facts: dict[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
        for name, value in facts.items():
            if (value is not None or name in _NONE_IF_UNUSED) and stored.get(name) != value:
                raise InputError(
                    f"{self._path}: this checkpoint is of another fit: its {name} is {stored.get(name)}, not {value}. "
                    + _ADVICE
                )
        return stored

    def _check_custom_loss(self, problem: Problem, position: Position) -> None:
        """Functions can't be stored, but the objective that they gave was. A sample's depends on who drew it."""
        if not isinstance(problem.objective.loss, Custom):
            return
        state, tolerance = position.state, 0.1 if problem.objective.estimates else 1e-4
        if not math.isclose(
            now := problem.objective.value(state.weights, state.factors), state.objective, rel_tol=tolerance
        ):
            raise InputError(
                f"{self._path}: this checkpoint is of another custom loss: its objective is {state.objective:.8g}, not "
                f"{now:.8g}. {_ADVICE}"
            )


def checkpoint_facts(path: Path) -> dict[str, Any]:
    """Which fit it belongs to, and how far that has got."""

    def facts(header: dict[str, Any], _: Arrays) -> dict[str, Any]:
        figures = {name: header[name] + 0 for name in ("start", "iteration", "objective", "seconds")}
        return {**figures, "fit": {**header["fit"]}}

    return read_archive(path, "checkpoint", facts)


class _Fetched:
    """`numpy.savez` converts one array at a time, so the host never holds a copy of the whole state."""

    def __init__(self, array: Array, download: Callable[[Array], Any]) -> None:
        self._array, self._download = array, download

    def __array__(self, *_: Any, **__: Any) -> Any:
        return self._array if isinstance(self._array, np.ndarray) else self._download(self._array)


def _position(problem: Problem, classes: Classes, header: dict[str, Any], arrays: Arrays) -> Position:
    return decoded(header["position"], arrays, classes, problem.device.upload)


def _summary(position: Position) -> dict[str, Any]:
    run = position.run
    best = min(run.objective, position.best.objective if position.best else math.inf)
    return {"start": run.number, "iteration": run.history[-1].iteration, "objective": best}
