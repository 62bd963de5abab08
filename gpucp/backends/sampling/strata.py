"""What a sample is made of.

A *unit* is a cell or, for one mode, a fibre: all cells that differ only in that mode. A sample has two strata, the
*listed* units, which hold a nonzero, and units from *anywhere*. Listed draws come first.
"""

from typing import Any, NamedTuple

import numpy as np

from gpucp.tensor import SparseTensor
from gpucp.tensor.coordinates import packed_keys

# What becomes of a draw from anywhere that hits a listed unit.
LOOK_UP = 0  # It has its true values. There are then no listed draws.
LEAVE_OUT = 1  # Its weight is 0. Drawing again instead would never end on a tensor with almost no zeros.
AS_ZERO = 2  # It is taken for a zero unseen, and each listed draw takes that part off again.

CELLS = -1  # In the place of a fibre's mode.


class Strata(NamedTuple):
    """The draws from each stratum, and the units that each draw stands for. At a weight of 1, each is taken once.

    The k-th listed draw falls in the k-th of equal parts of the list. That has less variance than free draws, and
    reads memory in order. Draws from anywhere are free, with an index for each mode, so no cell is ever numbered.
    """

    listed: int
    listed_weight: float
    anywhere: int
    anywhere_weight: float
    overlap: int

    @property
    def size(self) -> int:
        return self.listed + self.anywhere


def make_strata(listed: int, listed_units: int, anywhere: int, units: int, overlap: int) -> Strata:
    """So many draws from so many units, but no more draws than units."""
    listed, anywhere = int(min(listed, listed_units)), int(min(anywhere, units))
    return Strata(listed, listed_units / max(listed, 1), anywhere, units / max(anywhere, 1), overlap)


class Fibres(NamedTuple):
    """The listed fibres of a mode, in row-major order: fibre k has the nonzeros members[starts[k] : starts[k + 1]]."""

    mode: int
    members: Any
    starts: Any


class FibreLists(NamedTuple):
    """A row for each mode. Only the first counts[mode] + 1 of its `starts` are used."""

    members: Any
    starts: Any
    counts: Any

    def of(self, mode: int) -> Fibres:
        return Fibres(mode, self.members[mode], self.starts[mode, : int(self.counts[mode]) + 1])


def list_fibres(tensor: SparseTensor) -> FibreLists:
    order, nnz = tensor.ndim, tensor.nnz
    lists = FibreLists(np.empty((order, nnz), np.uint32), np.zeros((order, nnz + 1), np.uint32), np.empty(order, int))
    for mode in range(order):
        others = [n for n in range(order) if n != mode]
        keys = packed_keys(tensor.indices[:, others], tuple(tensor.shape[n] for n in others))
        lists.members[mode] = members = np.lexsort(keys[::-1])  # It is stable, so a fibre's nonzeros ascend.
        begins = np.zeros(nnz + 1, bool)
        begins[[0, -1]] = True
        for key in keys:
            begins[1:-1] |= np.diff(key[members]) != 0
        starts = np.flatnonzero(begins)
        lists.starts[mode, : len(starts)], lists.counts[mode] = starts, len(starts) - 1
    return lists
