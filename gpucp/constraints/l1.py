"""A penalty that sets small entries to zero."""

import math
from dataclasses import dataclass

from gpucp.constraints.base import Penalty, Scale


@dataclass(frozen=True)
class L1(Penalty):
    """strength Σ |A|, where A carries the weights and the other factors' columns have unit length.

    So the strength is a threshold in the data's units, and None takes a twentieth of a typical entry of A. Under the
    Poisson loss, which holds Σ A itself, each column a costs strength (Σ x / rank) log(‖a‖₁ / ‖a‖₂), and None is 0.02.
    """

    name = "l1"

    def usual_strength(self, scale: Scale) -> float:
        return 0.02 if scale.counts else 0.05 * scale.observed * scale.weight / math.sqrt(scale.length)
