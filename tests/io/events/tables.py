"""Tensors by their labels, to compare with counts made in plain Python."""

import re
import warnings

import pytest

import gpucp


def by_label(X):
    cells = (tuple(labels[at] for labels, at in zip(X.labels, cell, strict=True)) for cell in X.indices.tolist())
    return dict(zip(cells, X.values.tolist(), strict=True))


def build(source, modes=None, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Of .* rows, some were left out|There are rows with a value past")
        return gpucp.from_events(source, modes, **options)


def axis(values, spec, **options):
    """The label that each value gets, as column x, and the whole axis."""
    X = build({"x": values, "row": list(range(len(values)))}, [spec, "row"], **options)
    found = {row: label for label, row in by_label(X)}
    return [found.get(row) for row in range(len(values))], X.labels[0]


def refused(*phrases):
    return pytest.raises(gpucp.InputError, match=".*".join(map(re.escape, phrases)))
