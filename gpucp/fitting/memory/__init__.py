"""What memory a fit will take, and what there is."""

from gpucp.base import limits as limits
