"""Tensors, and what a fit knows of one: sparse or dense, it is a `TensorData`."""

from gpucp.tensor.data import SparseData, TensorData
from gpucp.tensor.dense import DenseData
from gpucp.tensor.sparse import SparseTensor, as_tensor

__all__ = ["DenseData", "SparseData", "SparseTensor", "TensorData", "as_tensor"]
