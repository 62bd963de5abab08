"""How alike two models are."""

import numpy as np
from numpy.typing import NDArray

from gpucp.base import InputError
from gpucp.base.labels import check_same_labels
from gpucp.model.cp import CPModel, from_peer
from gpucp.model.scaling import normalise


def factor_match_score(a: CPModel, b: CPModel, *, weight_penalty: bool = False) -> float:
    """The mean score of the components, paired so that it is highest. 1 means the same components.

    A pair's score is the cosine between the two rank-one tensors. With `weight_penalty` it is multiplied by the
    smaller of their norms over the larger. Where the ranks differ, the mean is over the smaller model's components.
    A component of weight zero scores 0. Models are commonly called similar from 0.85, and equal from 0.95.

    >>> a = CPModel([2, 1], [[[1, 0], [0, 1]]] * 2)
    >>> b = CPModel([1, 1], [[[0, 1], [1, 0]]] * 2)
    >>> factor_match_score(a, b), factor_match_score(a, b, weight_penalty=True)
    (1.0, 0.75)
    """
    from scipy.optimize import linear_sum_assignment  # SciPy is slow to import.

    a, b = as_model("a", a), as_model("b", b)
    own_weights, own = normalise(a.weights, a.factors, False)
    other_weights, other = normalise(b.weights, b.factors, False)
    if a.shape != b.shape:
        raise InputError(f"The models must have one shape, but a has {a.shape} and b has {b.shape}.")
    check_same_labels("Model a", a.labels, "model b", b.labels)
    scores: NDArray[np.float64] = np.outer(np.sign(own_weights), np.sign(other_weights))
    for mine, theirs in zip(own, other, strict=True):
        scores *= mine.T @ theirs
    if weight_penalty:
        sizes = np.abs(own_weights), np.abs(other_weights)
        scores *= np.minimum.outer(*sizes) / np.maximum(np.maximum.outer(*sizes), np.finfo(float).tiny)
    scores = scores.clip(-1, 1)
    return float(scores[linear_sum_assignment(scores, maximize=True)].mean())


def as_model(name: str, given: object) -> CPModel:
    if not isinstance(model := from_peer(given), CPModel):
        hint = " Pass its .model." if hasattr(model, "model") else " Read a file with load_model."
        raise InputError(f"{name} must be a CPModel, not {type(model).__name__}.{hint}")
    return model._checked_copy()
