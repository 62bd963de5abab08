import io
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpucp
from gpucp import CPModel, InputError, as_tensor, choose_rank
from gpucp.analysis.ranks import choosing, rules, sweep
from gpucp.analysis.ranks.thinning import HeldOut, thin
from gpucp.fitting.inputs import checked_data
from gpucp.multistart import planted_poisson
from gpucp.tensor import DenseData
from tests import dense

QUICK = {"seed": 0, "starts": 2, "threads": 1}


@pytest.fixture(scope="module")
def choice():
    return choose_rank(dense.planted_counts(), [4, 1, 2, 3, 3], **QUICK)


def noisy(rank, seed, noise=0.5):
    generator = np.random.default_rng(seed)
    signal = dense.full([generator.normal(size=(size, rank)) for size in (12, 14, 16)])
    return signal + generator.normal(0, noise, signal.shape)


@pytest.mark.parametrize(("rank", "seeds"), [(5, 3), pytest.param(10, 10, marks=pytest.mark.slow)])
def test_the_planted_rank_of_counts_is_found(rank, seeds):
    tensors = (planted_poisson((20, 25, 30), rank, 5000 * rank, seed=seed)[0] for seed in range(seeds))
    choices = [choose_rank(X, range(rank - 2, rank + 3), **QUICK).best for X in tensors]
    assert sum(abs(best - rank) <= 1 for best in choices) >= 0.9 * seeds


@pytest.mark.parametrize("noise", [0, 0.5])
def test_the_planted_rank_of_real_numbers_is_found(noise):
    assert [choose_rank(noisy(4, seed, noise), range(2, 7), **QUICK).best for seed in range(3)] == [4, 4, 4]


def test_the_edges_are_pointed_out(choice):
    assert choice.best == 3 and "tried" not in choice.recommendation
    for X in dense.planted_counts(), noisy(3, 0):
        assert "largest rank tried" in choose_rank(X, [1, 2], **QUICK).recommendation
        assert "smallest rank tried" in choose_rank(X, [4, 7], **QUICK).recommendation


def test_thinning_gives_independent_poisson_counts():
    counts = np.random.default_rng(0).poisson(10, (200, 200))
    training, rest = thin(checked_data(counts), np.random.default_rng(1))
    kept, held = (dense.to_array(part).ravel() for part in (training.local, rest))
    assert (kept + held == counts.ravel()).all() and abs(np.corrcoef(kept, held)[0, 1]) < 0.02
    assert [kept.mean(), kept.var(), held.mean(), held.var()] == pytest.approx([8, 8, 2, 2], rel=0.03)


@given(st.integers(0, 999), st.integers(1, 3))
def test_the_score_is_the_dense_poisson_likelihood_of_the_best_mixture(seed, rank):
    training, held = (dense.random_counts((5, 4, 3), seed=seed + n) for n in (0, 1000))
    training[0, 0, 0] = held[0, 0, 0] = held[4, 0, 0] = 1
    training[4] = 0
    model = dense.random_model(training.shape, rank, seed)
    model.factors[0][4] = model.factors[1][0] = 0  # An empty slice, and a zero at a held-out event.
    plain = np.einsum("i,j,k->ijk", *(training.sum(axis=other) for other in ((1, 2), (0, 2), (0, 1))))
    scored, own = held * (plain > 0), dense.model_array(model)

    def likelihood(share):
        means = scored.sum() * ((1 - share) * own / own.sum() + share * plain / plain.sum())
        return stats.poisson.logpmf(scored, means).sum() / scored.sum()

    judge = HeldOut(checked_data(training), as_tensor(held))
    assert (judge.events, judge.unseen) == (scored.sum(), (held - scored).sum())
    gains = judge.gains(model)
    assert judge.mean(gains) == pytest.approx(max(map(likelihood, np.linspace(0.01, 1, 100))) - likelihood(1), abs=1e-3)
    each_event = np.repeat(gains, scored[scored > 0].astype(int))
    assert judge.standard_error(gains) == pytest.approx(stats.sem(each_event, ddof=0), abs=1e-12)


def test_a_tensor_of_rare_labels_and_more_cells_than_64_bits_can_count():
    generator = np.random.default_rng(0)
    cells = 2 * (1000 ** generator.random((1500, 6))).astype(int) + (np.arange(1500) % 2)[:, None]
    found = choose_rank(
        gpucp.SparseTensor(cells, np.ones(1500), (3000,) * 6), [1, 2], device="numpy", max_iter=10, **QUICK
    )
    assert np.isfinite(found.table["held_out"].to_numpy()).all() and "a label that no fitted event has" in str(found)


def test_pruning_drops_half_of_a_split_component_before_a_light_one():
    model = CPModel([5, 4, 1], [np.eye(3), [[1, 1, 0], [0, 0, 1]], [[1, 1, 0], [0, 0, 1]]])
    assert sweep.pruned(model, 2).weights[-1] == 1


@pytest.mark.parametrize(
    ("curve", "elbow"),
    [
        ({1: 100, 2: 20, 3: 19, 4: 18, 5: 17, 6: 16.99, 7: 16.98}, 5),
        ({rank: rank**-2 for rank in (1, 2, 4, 8, 16)}, None),
        ({1: 9, 2: 4, 3: 1e-12, 4: 1e-20, 5: 0}, 3),
        ({1: -10, 2: -20, 3: -20.1, 4: -19}, 2),
        ({1: 0, 2: 0, 3: 0}, None),
    ],
)
def test_the_last_elbow(curve, elbow):
    assert rules.last_elbow(curve) == elbow


@pytest.mark.parametrize("loss", dense.LOSSES, ids=lambda loss: loss.label)
def test_every_loss_has_a_curve_and_poisson_counts_a_likelihood(loss):
    counts = dense.random_counts((5, 4, 3))
    X = {"binary": counts > 0, "positive": counts + 1}.get(loss.domain, counts)
    found = choose_rank(X, [2, 3], loss=loss, max_iter=3, device="numpy", **QUICK)
    assert np.isfinite(found.table["objective", "stability"].to_numpy()).all()
    assert found.table["held_out"].null_count() == (0 if loss.simplest().name == "poisson" else 2)


def test_fractions_are_not_thinned_and_the_figures_are_those_of_the_fits(monkeypatch):
    X, fits = dense.planted_counts() / 7, []
    monkeypatch.setattr(choosing, "decompose", lambda *a, **k: fits.append(gpucp.decompose(*a, **k)) or fits[-1])
    found = choose_rank(X, [1, 4], loss="poisson", max_iter=2, **QUICK)
    row, models = found.table.row(1, named=True), [fit.model for fit in fits if fit.model.rank == 4]
    assert row["objective"] == pytest.approx(min(dense.loss(X, dense.model_array(m), "poisson") for m in models))
    assert row["stability"] == gpucp.factor_match_score(*models[:2]) < 1 and row["held_out"] is None
    assert not row["converged"] and "didn't converge at rank 4" in found.recommendation


def test_the_reported_seed_repeats_the_choice():
    first = choose_rank(dense.planted_counts(), np.array([2, 3]), starts=2)
    again = choose_rank(dense.planted_counts(), range(2, 4), starts=2, seed=first.seed)
    assert first.table.drop("seconds").equals(again.table.drop("seconds"))


def test_the_table_the_text_and_the_plot_agree(choice):
    table, figure = choice.table, choice.plot()
    assert table.columns == ["rank", "objective", "held_out", "held_out_error", "stability", "converged", "seconds"]
    assert table["rank"].to_list() == [1, 2, 3, 4] and table["held_out"][0] == pytest.approx(0, abs=1e-9)
    for panel, column in zip(figure.axes, ("held_out", "objective", "stability"), strict=True):
        assert list(panel.lines[0].get_ydata()) == table[column].to_list() and panel.lines[-1].get_xdata()[0] == 3
    assert figure._repr_png_().startswith(b"\x89PNG")
    (marked,) = (line for line in str(choice).splitlines() if "<- best" in line)
    assert marked.split()[0] == "3" and f"{table['held_out'][2]:.4f}" in marked
    assert choice._repr_html_().count("<tr>") == 5 and "Use rank 3" in choice._repr_html_()


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_only_on_a_terminal(monkeypatch, terminal):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    stream.isatty = lambda: terminal
    choose_rank(noisy(2, 0), [2, 3], **QUICK)
    assert "/7" in stream.getvalue() if terminal else not stream.getvalue()


def test_ctrl_c_ends_the_whole_search(monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(choosing, "decompose", lambda *a, **k: gpucp.decompose(*a, **k, callback=interrupt))
    with pytest.raises(KeyboardInterrupt):
        choose_rank(dense.planted_counts(), [2, 3])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ranks": 5}, "ranks must be a sequence"),
        ({"ranks": "2 4"}, "ranks must be a sequence"),
        ({"ranks": [3, 3]}, "at least two different"),
        ({"ranks": [0, 2]}, "Each of ranks must be a whole number"),
        ({"ranks": [2, 10**9]}, "Lower the rank"),
        ({"starts": 1}, "starts must be a whole number of at least 2"),
        ({"seed": -1}, "seed"),
        ({"method": "magic"}, "magic"),
        ({"X": [[0, 0]]}, "empty"),
        ({"X": np.eye(4)}, r"too few events \(4\)"),
        ({"X": [[1]]}, r"too few events \(1\)"),
        ({"X": [[-1, 2]], "loss": "poisson"}, "negative"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        choose_rank(**{"X": dense.planted_counts(), "ranks": [1, 2], **changes})


def readings():
    """Rank 3, with a faint pattern of higher rank and no other noise, as from a good instrument."""
    generator = np.random.default_rng(0)
    strong, faint = (dense.full([generator.random((n, rank)) ** 3 for n in (9, 20, 15)]) for rank in (3, 12))
    return 1e4 * strong + 50 * faint


@pytest.mark.parametrize("rounded", [False, True])
def test_an_elbow_at_the_smallest_rank_is_seen_and_rounding_does_not_hide_it(rounded):
    found = choose_rank(readings().round() if rounded else readings(), [3, 4, 5], max_iter=150, **QUICK)
    assert found.best == 3 and ("held-out" in found.recommendation) == rounded


def test_an_elbow_below_the_listed_ranks_is_named():
    rows = [rules.Row(rank, 10 / rank, None, None, 0.5, True, 0) for rank in (4, 5)]
    curve = {3: 10 / 3, 4: 10 / 4, 5: 10 / 5}
    best, reason = rules.by_error_curve(rows, {1: 1e4, **curve}, 0.01)
    assert best == 4 and "beyond rank 3, which wasn't among those listed" in reason
    assert "An elbow may lie below rank 4" in rules.by_error_curve(rows, {1: 10, **curve}, 0.01)[1]


def test_values_that_are_not_poisson_counts_and_show_no_elbow_get_a_caution():
    rows = [rules.Row(rank, 1 / rank, np.log(rank), 0, 1, True, 0) for rank in (1, 2, 4)]
    curve = {row.rank: row.objective for row in rows}
    assert "can't tell" in rules.by_held_out(rows, curve, lambda _: 9.0)[1]
    assert rules.by_held_out(rows, curve, lambda _: 1.0) == rules.by_likelihood(rows)


@pytest.mark.slow
@pytest.mark.parametrize(("rounded", "ranks"), [(False, range(3, 7)), (True, range(1, 7))])
def test_the_amino_acids_have_rank_3(data, rounded, ranks):
    array = np.load(data / "arrays" / "amino-acids.npz")["X"]
    assert choose_rank(array.round().clip(0) if rounded else array, ranks, max_iter=150, **QUICK).best == 3


def test_least_squares_shows_the_core_consistency_of_each_best_fit(monkeypatch):
    X, fits = noisy(2, 0), []
    monkeypatch.setattr(choosing, "decompose", lambda *a, **k: fits.append(gpucp.decompose(*a, **k)) or fits[-1])
    found = choose_rank(X, [2, 4], **QUICK)
    best = [min((fit for fit in fits if fit.model.rank == rank), key=lambda fit: fit.objective) for rank in (2, 4)]
    high, low = (gpucp.core_consistency(X, fit.model) for fit in best)
    assert found.table["core_consistency"].to_list() == [high, low] and low < 99 < high
    assert all("core consistency" in own and f"{high:.1f}" in own for own in (str(found), found._repr_html_()))
    assert list(found.plot().axes[0].lines[0].get_ydata()) == [high, max(low, 0)]


def test_core_consistency_is_left_out_for_a_matrix_and_for_a_large_core(monkeypatch):
    matrix = choose_rank(noisy(2, 0)[0], [1, 2], **QUICK)
    assert matrix.table["core_consistency"].null_count() == 2 and "consistency" not in str(matrix)
    monkeypatch.setattr(choosing, "_LARGEST_CORE", 7)
    found = choose_rank(noisy(2, 0), [1, 2], **QUICK)
    assert found.table["core_consistency"].to_list() == [pytest.approx(100), None] and " - " in str(found)


def test_low_core_consistency_at_the_chosen_rank_is_pointed_out():
    rows = [rules.Row(rank, 1, None, None, 1, True, 0, value) for rank, value in enumerate([100, 95, 60, -7], 1)]
    assert "(-7.0), so read its components with care. It is high at rank 2." in rules.advice(rows, 4, "")
    assert "consistency" not in rules.advice(rows, 3, "")


def test_an_array_is_fitted_as_it_is_and_under_the_constraints(monkeypatch):
    X, fits = np.abs(noisy(2, 0)), []
    monkeypatch.setattr(DenseData, "as_coordinates", lambda _: pytest.fail("It was turned into coordinates."))
    monkeypatch.setattr(choosing, "decompose", lambda *a, **k: fits.append(gpucp.decompose(*a, **k)) or fits[-1])
    choose_rank(X, [2, 3], constraints={1: "simplex"}, max_iter=3, **QUICK)
    assert len(fits) == 7 and all(fit.model.factors[1].sum(axis=0) == pytest.approx(1) for fit in fits)
