"""A penalty on the size of the components."""

from dataclasses import dataclass

from gpucp.constraints.base import Penalty, Scale


@dataclass(frozen=True)
class Ridge(Penalty):
    """½ strength ‖A‖², with the weights shared evenly among the free factors.

    None takes about a thousandth off the weight of a typical component.
    """

    name = "ridge"

    def usual_strength(self, scale: Scale) -> float:
        return float(1e-3 * scale.stake / scale.weight ** (2 / scale.free_modes))
