"""The L-BFGS direction, for one problem or for many small ones side by side."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpucp.backends.protocols import Array

Dot = Callable[[Array, Array], Array]  # Gives one number for each problem, in a shape that multiplies a vector.


class Pair(NamedTuple):
    step: Array
    change: Array  # Of the gradient.
    weight: Array  # 1 / (step · change), or 0 where that isn't positive: the pair then has no effect.


def secant(before: Array, after: Array, old_gradient: Array, new_gradient: Array) -> tuple[Array, Array]:
    """The step and the gradient's change. Variables held at zero say nothing about the curvature among the others."""
    return after - before, (new_gradient - old_gradient) * ((before != 0) | (after != 0))


def remember(xp: Any, dot: Dot, pairs: tuple[Pair, ...], step: Array, change: Array, memory: int) -> tuple[Pair, ...]:
    curvature = dot(step, change)
    usable = curvature > 1e-200
    return (*pairs, Pair(step, change, usable / xp.where(usable, curvature, 1)))[-memory:]


def two_loop(
    xp: Any, dot: Dot, pairs: tuple[Pair, ...], gradient: Array, first_guess: Callable[[Array], Array]
) -> Array:
    """Minus the inverse Hessian times `gradient`. `first_guess` is that inverse before any pair, up to its scale."""
    direction, shares = -gradient, []
    for pair in reversed(pairs):
        shares.append(pair.weight * dot(pair.step, direction))
        direction = direction - shares[-1] * pair.change
    direction = first_guess(direction)
    if pairs:
        guessed = pairs[-1].weight * dot(pairs[-1].change, first_guess(pairs[-1].change))
        direction = direction / xp.where(guessed > 0, guessed, 1)
    for pair, share in zip(pairs, reversed(shares), strict=True):
        direction = direction + (share - pair.weight * dot(pair.change, direction)) * pair.step
    return direction
