"""The CP model: its class, how it was fitted, its standard form, its description, and matching two of them."""

from gpucp.model.cp import CPModel, from_peer
from gpucp.model.record import FitRecord, Record

__all__ = ["CPModel", "FitRecord", "Record", "from_peer"]
