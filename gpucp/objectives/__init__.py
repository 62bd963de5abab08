"""What a fit minimises: a loss, summed over a tensor's cells by a back end. Solvers know the data only through it."""

from typing import Any

from gpucp.losses import Gaussian, Loss, Poisson
from gpucp.objectives.base import Objective
from gpucp.objectives.gaussian import GaussianObjective
from gpucp.objectives.general import GeneralObjective
from gpucp.objectives.observed import ObservedGaussian, ObservedObjective, ObservedPoisson
from gpucp.objectives.poisson import PoissonObjective
from gpucp.objectives.sampled import SampledObjective
from gpucp.tensor import TensorData

__all__ = [
    "GaussianObjective",
    "Objective",
    "ObservedGaussian",
    "ObservedObjective",
    "PoissonObjective",
    "SampledObjective",
    "exact_objective",
]

_COMPLETE: dict[Loss, type[Objective]] = {Gaussian(): GaussianObjective, Poisson(): PoissonObjective}
_OBSERVED: dict[Loss, type[ObservedObjective]] = {Gaussian(): ObservedGaussian, Poisson(): ObservedPoisson}


def exact_objective(data: TensorData, kernels: Any, loss: Loss) -> Objective:
    if not data.missing and data.unlisted == "zero":
        return _COMPLETE.get(loss, GeneralObjective)(data, kernels, loss)
    whole = None if data.stored is data else exact_objective(data.stored, kernels.whole, loss)
    return _OBSERVED.get(loss, ObservedObjective)(data, kernels, loss, whole)
