"""Tensors, and what a fit knows of one: sparse or dense, it is a `TensorData`."""

from gpucp.tensor.sparse import SparseTensor, as_tensor

__all__ = ["SparseTensor", "as_tensor"]
