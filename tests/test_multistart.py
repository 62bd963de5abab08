from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpucp
from gpucp import CPModel, InputError, factor_match_score
from gpucp.multistart import planted_poisson, similarity_rate, success_rate
from tests import dense


def signed_model(rank, seed):
    generator = np.random.default_rng(seed)
    return CPModel(generator.normal(size=rank), [generator.normal(size=(size, rank)) for size in (3, 4, 2)])


def components(model):
    return [dense.full(model.factors, weights).ravel() for weights in np.diag(model.weights)]


@given(st.integers(1, 5), st.integers(1, 5), st.booleans(), st.integers(0, 999))
def test_the_match_score_is_the_best_over_all_pairings(rank, other_rank, penalty, seed):
    def score(a, b):
        low, high = sorted(map(np.linalg.norm, (a, b)))
        return a @ b / (low * high) * (low / high if penalty else 1)

    a, b = signed_model(rank, seed), signed_model(other_rank, seed + 1)
    fewer, more = sorted(map(components, (a, b)), key=len)
    best = max(np.mean(list(map(score, fewer, chosen))) for chosen in permutations(more, len(fewer)))
    assert factor_match_score(a, b, weight_penalty=penalty) == pytest.approx(best, abs=1e-12)


def test_order_and_scale_are_no_difference_and_a_dead_component_matches_nothing():
    a = signed_model(4, 0)
    b = CPModel(a.weights[::-1] / -6, [f[:, ::-1] * scale for f, scale in zip(a.factors, (2, -3, 1), strict=True)])
    assert factor_match_score(a, b, weight_penalty=True) == pytest.approx(1)
    dead = CPModel(a.weights * [1, 1, 1, 0], a.factors)
    assert factor_match_score(dead, dead) == pytest.approx(0.75)
    assert similarity_rate(a, [a, b, dead, signed_model(4, 1)], 1) == 0.5


def test_success_is_relative_to_the_papers_loss():
    array = dense.planted_counts()
    fits = [gpucp.decompose(array, 3, method="mu", seed=0, max_iter=n) for n in (1, 2, 4, 200)]
    models = [dense.model_array(fit.model) for fit in fits]
    papers = np.array([m.sum() - array[array > 0] @ np.log(m[array > 0]) for m in models])
    errors = np.abs(papers / papers[-1] - 1)
    for epsilon in *(errors[:-1] * 1.001), *(errors[:-1] * 0.999):
        assert success_rate(array, [fit.objective for fit in fits], epsilon) == np.mean(errors < epsilon)


def test_planted_counts_are_poisson_around_their_model():
    X, truth = planted_poisson((12, 10, 8), 3, 500_000, boost=5, seed=0)
    mean, counts = dense.model_array(truth), dense.to_array(X)
    scores = (counts - mean) / np.sqrt(mean)
    assert abs(scores.mean()) < 0.1 and 0.9 < scores.std() < 1.1
    assert factor_match_score(truth, gpucp.decompose(X, 3, seed=0, starts=2).model, weight_penalty=True) > 0.97
    assert planted_poisson((10**5,) * 6, 2, 100, seed=0)[0].nnz < 200


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: factor_match_score(signed_model(2, 0), dense.random_model((3, 4, 5), 2)), "one shape"),
        (lambda: factor_match_score(gpucp.decompose([[1]], 1), signed_model(1, 0)), r"Pass its \.model"),
        (lambda: success_rate([[1]], [], 0.1), "objectives"),
        (lambda: success_rate([[1]], [1], 0), "epsilon"),
        (lambda: similarity_rate(signed_model(1, 0), [], 0.5), "at least one"),
        (lambda: planted_poisson((3, 3), 1, 10, strong=2), "strong"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
