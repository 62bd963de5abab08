"""What is asked of a factor besides a good fit."""

from gpucp.constraints.nonnegative import Nonnegative as Nonnegative
from gpucp.constraints.ridge import Ridge as Ridge
