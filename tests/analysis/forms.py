"""Every way to pass the same data, complete or with missing cells."""

import numpy as np
import pytest

from gpucp import CPModel, SparseTensor, as_tensor
from tests import dense

COMPLETE = ["array", "sparse"]
MISSING = ["mask", "nan", "masked array", "listed", "sparse and mask", "array and fibres", "sparse and fibres"]

each_form = pytest.mark.parametrize("form", COMPLETE + MISSING)
each_missing_form = pytest.mark.parametrize("form", MISSING)


def in_form(form, array, seed=0):
    """The tensor and the mask to pass, and which cells are then observed. Hidden ones hold what would be noticed."""
    if form in COMPLETE:
        return array if form == "array" else as_tensor(array), None, np.ones(array.shape, bool)
    shape = (array.shape[0], 1, *array.shape[2:]) if "fibres" in form else array.shape
    mask = np.random.default_rng(seed).random(shape) < 0.7
    mask.flat[:2] = True, False
    seen = np.broadcast_to(mask, array.shape)
    spoiled = np.where(seen, array, 999)
    if form == "listed":
        return SparseTensor(np.argwhere(seen), array[seen], array.shape, unlisted="missing"), None, seen
    if form in ("nan", "masked array"):
        return np.where(seen, array, np.nan) if form == "nan" else np.ma.array(spoiled, mask=~seen), None, seen
    return as_tensor(spoiled) if "sparse" in form else spoiled, mask, seen


def noisy_model(shape, rank, seed=0, noise=0.1):
    """A Gaussian model, its array, and readings of that of which a few are zero."""
    generator = np.random.default_rng(seed)
    factors = [generator.normal(size=(length, rank)) for length in shape]
    model = CPModel(1 + generator.random(rank), factors, loss="gaussian")
    means = dense.model_array(model)
    readings = means + generator.normal(0, noise, shape)
    return model, means, np.where(np.abs(readings) < noise / 2, 0, readings)
