import datetime as dt

import numpy as np

import gpucp

NAMES = ["time", "host", "port"]


def hours(first, count):
    return [dt.datetime(2024, 3, 4) + dt.timedelta(hours=first + hour) for hour in range(count)]


def dense(model):
    return np.einsum("r,ir,jr,kr->ijk", model.weights, *model.factors)


def random_model(seed=0, shape=(6, 7, 5), rank=3, events=2000):
    """Its columns don't sum to one, and each share is well above the floor."""
    rng = np.random.default_rng(seed)
    factors = [0.02 + rng.random((length, rank)) ** 3 for length in shape]
    weights = events / rank / np.prod([factor.sum(axis=0) for factor in factors], axis=0)
    labels = [hours(0, shape[0]), [f"h{host}" for host in range(shape[1])], list(range(20, 20 + shape[2]))]
    return gpucp.CPModel(weights, factors, loss="poisson", labels=labels, mode_names=NAMES)


def labelled(counts, labels, names=NAMES):
    return gpucp.SparseTensor(np.argwhere(counts), counts[counts != 0], counts.shape, labels=labels, mode_names=names)


def drawn(model, seed=0):
    return np.random.default_rng(seed).poisson(dense(model))


def cells_of(frame, labels):
    """The index arrays of a frame's rows."""
    return tuple(
        np.array([list(own).index(label) for label in frame[name]], int)
        for name, own in zip(NAMES, labels, strict=True)
    )
