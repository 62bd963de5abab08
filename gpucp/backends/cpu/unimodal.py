"""Unimodal regression in linear time, by prefix isotonic regression (Stout, 2008). It also runs uncompiled."""

from typing import Any


def fit_peaks(targets: Any, weights: Any, thresholds: Any, signed: bool, scratch: Any, starts: Any) -> None:
    """Each row of `targets` becomes the x with one peak that minimises Σ weight (x − target)² / 2 + threshold |x|.

    Unless `signed`, x is nonnegative. `weights` is shaped like `targets`, and `thresholds` has one for each row.
    `scratch` is 6 × (length + 1), and `starts` 2 × (length + 1).
    """
    length, masses, sums = targets.shape[1], scratch[4], scratch[5]
    for row in range(len(targets)):
        # From each end, for the first k entries: their best rising fit's gain, and its last block's start and level.
        for side in range(2):
            gains, levels, first = scratch[side], scratch[2 + side], starts[side]
            gains[0] = 0.0
            for k in range(1, length + 1):
                at = length - k if side else k - 1
                start, mass = k - 1, weights[row, at]
                total = mass * targets[row, at]
                while True:
                    cut = thresholds[row] * (k - start)
                    level = (max(total - cut, 0.0) + (min(total + cut, 0.0) if signed else 0.0)) / mass
                    if start == 0 or levels[start] < level:
                        break
                    mass, total, start = mass + masses[start], total + sums[start], first[start]
                masses[k], sums[k], first[k], levels[k] = mass, total, start, level
                gains[k] = gains[start] + mass * level * level
        split = 0
        for k in range(1, length + 1):
            if scratch[0, k] + scratch[1, length - k] > scratch[0, split] + scratch[1, length - split]:
                split = k
        for side in range(2):
            end = length - split if side else split
            while end:
                for k in range(starts[side, end], end):
                    targets[row, length - 1 - k if side else k] = scratch[2 + side, end]
                end = starts[side, end]
