"""A penalty on the steps between neighbouring rows."""

from dataclasses import dataclass

from gpucp.constraints.base import Penalty, Scale


@dataclass(frozen=True)
class Smooth(Penalty):
    """½ strength Σ (A[i + 1] − A[i])², where A carries the weights and the other factors' columns have unit length.

    Under the Poisson loss, each column p of sum one costs 2 strength (Σ x / rank) Σ (√p[i + 1] − √p[i])². Either way it
    averages over about √strength rows on each side, and None over one.
    """

    name = "smooth"

    def usual_strength(self, scale: Scale) -> float:
        return 1.0 if scale.counts else scale.observed
