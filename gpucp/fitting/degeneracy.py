"""Components that grow without bound, while they cancel or in missing cells. The objective has no minimum that way."""

import math
from typing import NamedTuple

import numpy as np

from gpucp.backends.protocols import product
from gpucp.fitting.result import STOP_REASONS
from gpucp.fitting.runs import Run
from gpucp.model import CPModel
from gpucp.model.scaling import Matrix
from gpucp.solvers.base import Problem, State
from gpucp.tensor import TensorData

# Of a group's Σ ‖component‖² to ‖Σ component‖². Two equal components reach the first at a congruence of −0.86.
SUSPECT, _CERTAIN = 7.0, 100.0
_LEAST_SHARE = 0.1  # Of ‖M‖², which a group's Σ ‖component‖² must reach: a smaller one has not grown.
_EXACT_SHARE = 1e4  # The same for an exact fit, which has a minimum unless it got there by cancelling this much.
_ESCAPED = 10.0  # Of the mean square of the model to that of the observed cells.
_LARGEST_GROUP = 10


class Group(NamedTuple):
    apart: float  # Σ ‖component‖²
    together: float  # ‖Σ component‖²

    @property
    def cancellation(self) -> float:
        return math.inf if self.together <= 0 else self.apart / self.together


def overlaps_of(problem: Problem, state: State) -> Matrix:
    """On the host, the inner product of each pair of components."""
    weights = state.weights.astype(np.float64)
    return problem.device.download(product(list(map(problem.gram, state.factors))) * weights * weights[:, None])


@np.errstate(all="ignore")
def model_overlaps(model: CPModel) -> Matrix:
    overlaps: Matrix = product([factor.T @ factor for factor in model.factors]) * np.outer(model.weights, model.weights)
    return overlaps


def expected_squared_norm(data: TensorData) -> float:
    """‖X‖², if the missing cells were like the others."""
    return data.squared_norm * (data.cells / (data.cells - data.missing))


def escapes(problem: Problem, state: State, model: CPModel | None = None) -> bool:
    """Whether the model has grown in the missing cells, where nothing holds it, to far more than the data's size."""
    if not problem.data.missing or not problem.objective.loss.models_mean:
        return False
    overlaps = model_overlaps(model) if model else overlaps_of(problem, state)
    return bool(overlaps.sum() > _ESCAPED * expected_squared_norm(problem.data))


def is_degenerate(problem: Problem, run: Run, reason: str | None, model: CPModel | None = None) -> bool:
    """Of a start that has ended, or would end, for this reason. Its `model` spares a fetch from the device."""
    if escapes(problem, run.best, model):
        return True
    # A matrix has a best model of every rank, a fixed factor holds components apart, and a penalty keeps them small.
    if (
        problem.constraints.nonnegative
        or problem.constraints.shrinks
        or len(problem.free_modes) < len(problem.shape)
        or sum(n > 1 for n in problem.shape) < 3
    ):
        return False
    overlaps = model_overlaps(model) if model else overlaps_of(problem, run.best)
    group = most_cancelling(overlaps, _EXACT_SHARE if reason == "exact" else _LEAST_SHARE)
    limit = SUSPECT
    if reason and STOP_REASONS[reason][0] and problem.objective.loss.models_mean and not run.ridge:
        # A group that cancels k-fold is about 1 / (10 k) of its sum away from one that cancels without bound. If the
        # residual is smaller than that, the data tell the two apart, and the fit has found a true minimum.
        limit = math.sqrt(max(group.together, 0) / (2 * run.objective)) / 10 if run.objective > 0 else math.inf
    return group.cancellation > min(max(limit, SUSPECT), _CERTAIN)


@np.errstate(all="ignore")  # A model from a file may be out of range.
def most_cancelling(overlaps: Matrix, share: float = _LEAST_SHARE) -> Group:
    """Of the groups that reach this share of ‖M‖². From each component one grows, by whichever keeps its sum least."""
    sizes, best, least = overlaps.diagonal(), Group(1.0, 1.0), share * overlaps.sum()
    members, apart, together = np.eye(len(sizes), dtype=bool), sizes.copy(), sizes.copy()
    for _ in range(min(len(sizes), _LARGEST_GROUP) - 1):
        changes = np.where(members, np.inf, 2 * members @ overlaps + sizes)
        added, change = changes.argmin(axis=1), changes.min(axis=1)
        members[np.arange(len(sizes)), added] = True
        apart, together = apart + sizes[added], together + change
        large = [Group(*map(float, own)) for own in zip(apart, together, strict=True) if least < own[0] < math.inf]
        best = max([best, *large], key=lambda group: group.cancellation)
    return best
