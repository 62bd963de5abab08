"""What a fit minimises: a loss, summed over a tensor's cells by a back end. Solvers know the data only through it."""

from gpucp.backends.protocols import Kernels
from gpucp.losses import Gaussian, Loss, Poisson
from gpucp.objectives.base import Objective
from gpucp.objectives.gaussian import GaussianObjective
from gpucp.objectives.general import GeneralObjective
from gpucp.objectives.poisson import PoissonObjective
from gpucp.objectives.sampled import SampledObjective
from gpucp.tensor import TensorData

__all__ = ["GaussianObjective", "Objective", "PoissonObjective", "SampledObjective", "exact_objective"]

_CLOSED_FORMS: dict[Loss, type[Objective]] = {Gaussian(): GaussianObjective, Poisson(): PoissonObjective}


def exact_objective(data: TensorData, kernels: Kernels, loss: Loss) -> Objective:
    return _CLOSED_FORMS.get(loss, GeneralObjective)(data, kernels, loss)
