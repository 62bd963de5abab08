"""What is asked of a factor besides a good fit, to pass as `constraints=`. docs/constraints.md defines each.

Only the classes and their fields are public.
"""

from gpucp.constraints.bounds import Bounds
from gpucp.constraints.l1 import L1
from gpucp.constraints.nonnegative import Nonnegative
from gpucp.constraints.ridge import Ridge
from gpucp.constraints.simplex import Simplex
from gpucp.constraints.smooth import Smooth
from gpucp.constraints.unimodal import Unimodal

__all__ = ["L1", "Bounds", "Nonnegative", "Ridge", "Simplex", "Smooth", "Unimodal"]
