from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpucp
from gpucp import InputError, decompose
from gpucp.model.scaling import normalise
from gpucp.multistart import planted_poisson
from gpucp.solvers import Search
from gpucp.solvers.search.counts import CountMoves, merge_costs
from gpucp.solvers.search.moves import Model
from gpucp.solvers.search.squares import SquareMoves
from tests import dense
from tests.fitting.test_awkward_tensors import CASES, check
from tests.solvers.test_hybrid_and_svdrop import LOW_RANK_SMALL_OPTIMUM

X = gpucp.as_tensor(dense.planted_counts())
KINDS = {"poisson": {"loss": "poisson"}, "squares": {"loss": "gaussian"}}
KINDS["nonnegative"] = KINDS["squares"] | {"nonnegative": True}
shapes, seeds = st.lists(st.integers(3, 6), min_size=2, max_size=4), st.integers(0, 99)


def moves_and_model(shape, rank, seed, loss, **options):
    problem = dense.problem(np.ones(shape), rank, loss, **options)
    model = Model(*normalise(np.ones(rank), dense.random_factors(shape, rank, seed), loss == "poisson"))
    return (CountMoves if loss == "poisson" else SquareMoves)(problem, seed), model


def array(model):
    return dense.full(model.factors, model.weights)


@given(shapes, st.integers(2, 6), seeds)
def test_merging_keeps_every_margin(shape, rank, seed):
    moves, model = moves_and_model(shape, rank, seed, "poisson")
    merged = moves.shrink(model, 1 + seed % (rank - 1))
    assert len(merged.weights) == 1 + seed % (rank - 1)
    for mode, factor in enumerate(merged.factors):
        margin = np.moveaxis(array(model), mode, 0).reshape(shape[mode], -1).sum(axis=1)
        np.testing.assert_allclose(factor @ merged.weights, margin)


@given(st.lists(st.booleans(), min_size=2, max_size=4), st.floats(0.01, 100))
def test_the_cost_of_a_merge_is_exact_for_equal_or_disjoint_columns(equal, weight):
    weights, first, second = np.array([1, weight]), [0.3, 0.7, 0, 0], [0, 0, 0.5, 0.5]
    factors = [np.array([first, first if same else second]).T for same in equal]
    merged = dense.full([factor @ weights[:, None] / weights.sum() for factor in factors], weights.sum(keepdims=True))
    rise = dense.loss(dense.full(factors, weights), merged, "poisson")
    assert merge_costs(weights, [np.sqrt(f).T @ np.sqrt(f) for f in factors])[0, 1] == pytest.approx(rise, abs=1e-9)


@given(st.lists(st.integers(4, 6), min_size=3, max_size=4), st.integers(2, 4), seeds)
def test_a_drop_is_the_best_that_solving_for_one_factor_can_do(shape, rank, seed):
    moves, model = moves_and_model(shape, rank, seed, "gaussian")
    whole, errors = array(model), []
    for mode in range(len(shape)):
        unfolded = np.moveaxis(whole, mode, -1).reshape(-1, shape[mode])
        for kept in combinations(range(rank), rank - 1):
            others = [factor for n, factor in enumerate(model.factors) if n != mode]
            design = np.column_stack([dense.full([f[:, [r]] for f in others]).ravel() for r in kept])
            errors.append(np.linalg.norm(unfolded - design @ np.linalg.lstsq(design, unfolded)[0]))
    assert np.linalg.norm(array(moves.shrink(model, rank - 1)) - whole) == pytest.approx(min(errors), rel=1e-5)


@given(shapes, st.integers(2, 5), seeds, st.sampled_from(["poisson", "gaussian"]))
def test_every_move_leaves_unit_nonnegative_columns(shape, rank, seed, loss):
    moves, model = moves_and_model(shape, rank, seed, loss, nonnegative=True)
    grown = moves.grow(moves.forget(model, rank // 2), rank + 2)
    assert len(grown.weights) == rank + 2
    for each in grown, moves.shrink(grown, rank):
        for factor in each.factors:
            assert factor.min() >= 0 and each.weights.min() >= 0
            np.testing.assert_allclose(np.linalg.norm(factor, 1 if loss == "poisson" else 2, axis=0), 1, 1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_every_iteration_shows_the_best_model_so_far_at_the_rank_asked_for(kind):
    seen = []
    result = decompose(X, 4, method=Search(rounds=2), seed=0, max_iter=24, callback=seen.append, **KINDS[kind])
    assert {step.model.rank for step in seen} == {4}
    objectives = [dense.loss(dense.to_array(X), dense.model_array(step.model), result.loss) for step in seen]
    np.testing.assert_allclose([step.objective for step in seen], objectives, 1e-8)
    assert np.all(np.diff(objectives) <= 1e-9) and result.stop_reason == "max_iter"


@pytest.mark.parametrize("kind", KINDS)
def test_a_seed_repeats_and_devices_agree(kind, device):
    options = {"method": Search(rounds=3), "seed": 1, **KINDS[kind]}
    first, again = (decompose(X, 3, device=device, **options) for _ in range(2))
    assert first.converged and (first.objective, first.iterations) == (again.objective, again.iterations)
    assert first.objective == pytest.approx(decompose(X, 3, device="numpy", **options).objective, rel=1e-6)


def test_the_polish_ends_when_the_objective_stops_falling():
    result = decompose(X, 2, method=Search(rounds=0), loss="gaussian", seed=0)
    gains = -np.diff([record.objective for record in result.history]) / result.objective
    assert result.converged and (gains < 1e-11).sum() <= 3


def test_it_finds_a_planted_model_that_single_starts_miss():
    planted, truth = planted_poisson((60,) * 3, 12, 30_000, seed=1)
    optimum = decompose(planted, 12, method="mu", init=truth).objective
    plain = decompose(planted, 12, method="mu", starts=5, seed=0).starts
    assert np.median([start.objective for start in plain]) > 1.005 * optimum
    assert max(decompose(planted, 12, seed=seed).objective for seed in range(3)) < 1.0005 * optimum


@pytest.mark.parametrize("loss", ["poisson", "gaussian"])
def test_one_run_beats_the_best_of_ten(data, loss):
    tensor = gpucp.read_tensor(data / "tensors" / "netflow-ipasn.tns.gz")
    plain = decompose(tensor, 8, method="mu" if loss == "poisson" else "als", starts=10, seed=0, max_iter=300)
    assert decompose(tensor, 8, loss=loss, seed=0).objective < 0.99 * plain.objective


def test_every_start_reaches_the_optimum_of_low_rank_small(data):
    starts = decompose(gpucp.read_tensor(data / "tensors" / "low-rank-small.tns"), 3, starts=20, seed=0).starts
    assert [start.objective for start in starts] == pytest.approx([LOW_RANK_SMALL_OPTIMUM] * 20, rel=1e-6)


def test_auto_searches_unless_it_is_given_a_start_or_another_loss():
    def chosen(**options):
        return decompose(X, 3, max_iter=0, **options).method

    start = dense.random_model(X.shape, 3)
    assert chosen() == chosen(loss="gaussian") == chosen(loss="beta:1") == "search"
    assert (chosen(init=start), chosen(init=start, loss="gaussian"), chosen(loss="huber")) == ("mu", "als", "gcp-lbfgs")


def test_by_name_it_takes_the_loss_from_the_data():
    assert decompose(X, 2, method="search", max_iter=0).loss == "poisson"
    assert decompose(dense.planted_counts() - 0.5, 2, method="search", max_iter=0).loss == "gaussian"


def test_fixed_modes_and_bad_options_are_refused():
    with pytest.raises(InputError, match="can't hold modes fixed"):
        decompose(X, 3, method="search", init=dense.random_model(X.shape, 3), fixed_modes=[0])
    with pytest.raises(InputError, match="patience"):
        Search(patience=0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("case", CASES)
def test_awkward_tensors(kind, case):
    make, rank = CASES[case]
    tensor = gpucp.as_tensor(make())
    check(decompose(tensor, rank, method=Search(rounds=3), seed=0, max_iter=70, **KINDS[kind]), tensor, 1e-9)
