"""JᵀJ of the least-squares problem, which needs only R × R Gram matrices and never touches the tensor."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from gpucp.backends.protocols import Array, Device, gram_of, product, unstack


class SquaresMatrix:
    """J is the derivative of the model, at every cell, with respect to the stacked factors `x`. All in float64."""

    def __init__(self, device: Device, shape: tuple[int, ...], x: Array) -> None:
        self._by_rows, self._xp, self._shape = device.by_rows, device.xp, shape
        self._factors = unstack(x.astype(np.float64, copy=False), shape)
        self._grams = [device.by_rows(gram_of, factor) for factor in self._factors]
        self._blocks = [product(self._grams, without=mode) for mode in range(len(self._grams))]

    @cached_property
    def _couplings(self) -> Array:
        """For modes n and k, the product of the Gram matrices of all others; zero for n = k."""
        order, rank = len(self._grams), len(self._grams[0])
        couplings = self._xp.zeros((order, order, rank, rank))
        for n in range(order):
            for k in range(n):
                rest = [gram for mode, gram in enumerate(self._grams) if mode not in (n, k)]
                couplings[n, k] = couplings[k, n] = product(rest) if rest else 1
        return couplings

    def product(self, direction: Array) -> Array:
        blocks = unstack(direction, self._shape)
        pairs = zip(blocks, self._factors, strict=True)
        crossed = self._xp.concatenate([self._by_rows(_crossed, *pair)[None] for pair in pairs])
        mixed = (self._couplings * crossed).sum(axis=1)
        image = self._xp.empty(direction.shape)
        for mode, out in enumerate(unstack(image, self._shape)):
            both = partial(_two_products, self._blocks[mode], mixed[mode])
            self._by_rows(both, out, blocks[mode], self._factors[mode])
        return image

    def diagonal(self) -> Array:
        diagonal = self._xp.empty((sum(self._shape), len(self._grams[0])))
        for rows, gram in zip(unstack(diagonal, self._shape), self._blocks, strict=True):
            rows[...] = gram.diagonal()
        return diagonal

    def block_inverse(self, shift: Array) -> Callable[[Array], Array]:
        """Of each mode's own block, plus the diagonal `shift`, which is stacked and the same in each row of a mode."""
        xp, shape, inverses = self._xp, self._shape, []
        for gram, rows in zip(self._blocks, unstack(shift, shape), strict=True):
            total = gram.diagonal() + rows[0]
            alive = total > 1e-250  # Below that, the square of its scale would overflow.
            scale = alive / xp.sqrt(xp.where(alive, total, 1))
            scales, identity = scale[:, None] * scale, xp.eye(len(gram))
            inverses.append(xp.linalg.inv(gram * scales * (1 - identity) + identity) * scales)

        def apply(vector: Array) -> Array:
            image = xp.empty(vector.shape)
            for inverse, *blocks in zip(inverses, unstack(image, shape), unstack(vector, shape), strict=True):
                self._by_rows(partial(_one_product, inverse), *blocks)
            return image

        return apply


def _crossed(block: Array, factor: Array) -> Array:
    return block.T @ factor


def _one_product(matrix: Array, out: Array, block: Array) -> None:
    out[...] = block @ matrix


def _two_products(gram: Array, mix: Array, out: Array, block: Array, factor: Array) -> None:
    out[...] = block @ gram + factor @ mix
