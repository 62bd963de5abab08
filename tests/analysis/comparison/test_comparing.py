import datetime as dt
import itertools
import re
import tracemalloc
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpucp
from gpucp import CPModel, InputError, compare
from tests import dense


def cosine(x, y):
    return np.vdot(x, y) / (np.linalg.norm(x) * np.linalg.norm(y))


def parts_on(model, axes):
    """Each component as a dense array over the labels `axes`, cell by cell."""
    parts = np.zeros((model.rank, *map(len, axes)))
    for cell in itertools.product(*map(range, model.shape)):
        labels = [own[index] for own, index in zip(model.labels, cell, strict=True)]
        if all(label in axis for label, axis in zip(labels, axes, strict=True)):
            place = [axis.index(label) for label, axis in zip(labels, axes, strict=True)]
            parts[:, *place] = model.weights * np.prod([f[i] for f, i in zip(model.factors, cell, strict=True)], axis=0)
    return parts


def days(first, count, step=1):
    return [dt.date(2021, 3, 1) + dt.timedelta(first + step * n) for n in range(count)]


def labelled(*labels, rank=2, seed=0, names=None):
    factors = dense.random_factors(tuple(map(len, labels)), rank, seed)
    return CPModel(np.arange(rank, 0, -1), factors, labels=labels, mode_names=names)


hosts = st.lists(st.sampled_from("bcdef"), unique=True, max_size=4).flatmap(lambda some: st.permutations(["a", *some]))


@given(st.integers(1, 4), st.integers(1, 4), hosts, hosts, st.integers(-2, 2), st.integers(0, 999))
def test_every_figure_is_that_of_the_dense_arrays(rank_a, rank_b, hosts_a, hosts_b, shift, seed):
    generator = np.random.default_rng(seed)

    def signed(rank, *labels):
        factors = [
            generator.choice([-1, 1, 1], (len(own), rank)) * generator.uniform(0.1, 1, (len(own), rank))
            for own in labels
        ]
        return CPModel(generator.normal(size=rank), factors, labels=labels)

    a, b = signed(rank_a, hosts_a, days(0, 4), [1, 2]), signed(rank_b, hosts_b, days(shift, 4), [2, 1])
    axes = list("abcdef"), sorted(set(days(0, 4)) & set(days(shift, 4))), [1, 2]
    own, other = parts_on(a, axes), parts_on(b, axes)
    scores = np.array([[cosine(x, y) for y in other] for x in own])
    found = compare(a, b, min_score=0.1)
    assert found.cosines_a == pytest.approx([cosine(x, other.sum(axis=0)) for x in own])
    assert found.cosines_b == pytest.approx([cosine(y, own.sum(axis=0)) for y in other])
    wide = scores if rank_a <= rank_b else scores.T
    pairings = [wide[range(len(wide)), list(p)] for p in itertools.permutations(range(wide.shape[1]), len(wide))]
    assert found.score == pytest.approx(max(paired.mean() for paired in pairings))
    assert sum(m.score for m in found.matches) == pytest.approx(max(paired[paired >= 0.1].sum() for paired in pairings))
    assert all(score == pytest.approx(scores[r, s]) for r, s, score in found.matches)
    assert sorted([*found.unmatched_b, *(m.b for m in found.matches)]) == list(range(rank_b))


def test_a_model_equals_itself_with_modes_rows_and_components_shuffled_and_rescaled():
    a = labelled(list("abcd"), [80, 443, 22], days(0, 5), rank=3, names=["host", "port", "day"])
    factors = [-7 * factor[::-1, [2, 0, 1]] for factor in a.factors[::-1]]
    labels = [own[::-1] for own in a.labels[::-1]]
    b = CPModel(-1e200 * a.weights[[2, 0, 1]], factors, labels=labels, mode_names=a.mode_names[::-1])
    found = compare(a, b, min_score=1)
    assert [match[:2] for match in found.matches] == [(0, 1), (1, 2), (2, 0)] and found.notes == ()


def test_without_labels_the_score_is_the_factor_match_score():
    a, b = dense.random_model((5, 4, 3), 2), dense.random_model((5, 4, 3), 4, seed=1)
    assert compare(a, b).score == pytest.approx(gpucp.factor_match_score(a, b))
    assert compare(a.to_pyttb(), b).matches == compare(a, b).matches


def test_a_scan_that_only_one_fit_saw_is_listed_with_its_labels():
    usual = [("ann", 443, 50), ("bob", 443, 30), ("cat", 53, 40)]

    def fitted(rows, rank):
        table = dict(zip(("src", "port", "n"), map(list, zip(*rows, strict=True)), strict=True))
        return gpucp.decompose(gpucp.from_events(table, ["src", "port"], value="n"), rank, starts=5, seed=0).model

    found = compare(fitted(usual, 2), with_scan := fitted([*usual, ("bad", 23, 5)], 3))
    assert (len(found.matches), found.only_a, found.only_b) == (2, (), (2,))
    assert re.search(r"Only in B.*\n  Component 2: 5 events \(4.0%\), .*\n +src +bad \(100%\)\n +port +23", str(found))
    assert "Component 2: 5 events (4.0%)" in with_scan.describe()


def test_half_of_a_split_component_has_no_partner_but_was_found_by_both():
    whole, halves = CPModel([1], [[[3], [2]], [[1]]]), CPModel([3, 2], [np.eye(2), [[1, 1]]])
    found = compare(whole, halves)
    assert (found.unmatched_b, found.only_b) == ((1,), ()) and "In B without a partner, but overlapping A" in str(found)
    assert compare(whole, halves, threshold=0.6).only_b == (1,)


def test_a_burst_beyond_the_common_span_is_not_matched_by_its_residue():
    a = CPModel([1], [[[1e-9], [1e-9], [1e-9], [1]], [[1]]], labels=[days(0, 4), None])
    found = compare(a, CPModel([1], [np.ones((4, 1)), [[1]]], labels=[days(-1, 4), None]))
    assert (found.matches, found.only_a, found.only_b) == ((), (0,), (0,))
    assert "outside B's span of time" in str(found) and "2021-03-01 to 2021-03-03" in found.notes[0]


@pytest.mark.parametrize("loss", [None, "poisson"])
def test_dead_components_are_named_but_are_no_findings(loss):
    a = CPModel([2, 0, 1], [[[1, 1, 0], [1, 1, 0]], np.ones((3, 3))], loss=loss)
    found = compare(a, a, min_score=0)
    assert [match[:2] for match in found.matches] == [(0, 0)] and found.unmatched_a == found.only_b == ()
    assert "Unused in A (weight 0): components 1, 2." in str(found)
    against_nothing = compare(a, CPModel([0], [np.ones((2, 1)), np.ones((3, 1))]))
    assert against_nothing.only_a == (0,) and against_nothing.cosines_a == (0, 0, 0) and against_nothing._repr_html_()


NOON = dt.datetime(2021, 3, 1, 12, tzinfo=dt.UTC)


@pytest.mark.parametrize(
    ("own", "other"),
    [
        ([80, 443.0], ["443", "80"]),
        ([None, "None"], ["None", None]),
        ([float("nan"), (1, "a")], [("1", "a"), float("nan")]),
        ([NOON, None], [None, NOON.astimezone(dt.timezone(dt.timedelta(hours=2)))]),
        (range(1, 3), range(2, 0, -1)),
    ],
)
def test_labels_meet_whatever_their_type(own, other):
    a, b = (CPModel([2, 1], [np.eye(2), np.ones((1, 2))], labels=[labels, None]) for labels in (own, other))
    assert [match[:2] for match in compare(a, b).matches] == [(0, 1), (1, 0)]


def test_choices_made_for_the_user_are_told():
    a = labelled(["x", "y"], [5, 6], names=["src", "port"])
    notes = " ".join(compare(a, CPModel(*a, loss="poisson-log")).notes)
    assert "A's 'src' is B's 'mode0'" in notes and "no labels in B, and goes by position" in notes
    assert "logarithmic" in notes


@pytest.mark.parametrize(
    ("own", "other", "message"),
    [
        (range(3), range(4), "has length 3 in A and 4 in B, and no labels in A or B"),
        (["x", "y"], range(4), "no labels in B"),
        (["x", "y"], ["z"], "no label that both models share: A has x to y, and B z"),
        (days(0, 3), days(3, 3), "no label that both.*hourofday"),
        (days(0, 9), days(0, 3, step=7), "bins of 1 day in A, but of 7 days in B"),
        (["x", "y", "x"], ["x", "y"], "A has 'x' more than once"),
    ],
)
def test_models_that_cannot_be_compared_name_the_mode(own, other, message):
    with pytest.raises(InputError, match=f"^Mode 'when' .*{message}"):
        compare(*(labelled([1, 2], labels, names=["who", "when"]) for labels in (own, other)))


def test_other_bad_input():
    a = labelled([1], [2], names=["src", "dst"])
    with pytest.raises(InputError, match="2 modes, but B has 3: only B has 'port'"):
        compare(a, labelled([1], [3], [2], names=["src", "port", "dst"]))
    with pytest.raises(InputError, match=r"b must be a CPModel, not Result. Pass its \.model"):
        compare(a, gpucp.decompose([[1]], 1, device="numpy"))
    for option, value in ("min_score", 1.5), ("threshold", -1), ("top", 0):
        with pytest.raises(InputError, match=option):
            compare(a, a, **{option: value})


def test_awkward_labels_stay_plain_text():
    awkward = ["<script>alert(1)</script>", "$x$", "\x1b[2J\n", "שלום\u202e", "w" * 500]
    a = CPModel([1], [[[1]] * 5 + [[0]], [[1]]], labels=[[*awkward, "z"], None], mode_names=["<i>\x1b" * 200, "m"])
    found = compare(a, CPModel([1], [[[1]], [[1]]], labels=[["z"], None]), top=9)
    assert all(line.isprintable() and len(line) <= 100 for line in str(found).split("\n"))
    assert all(text in str(found) for text in (*awkward[:2], r"\x1b[2J\n", r"שלום\u202e", "www...www"))
    parser, tags, texts = HTMLParser(), set(), []
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(found._repr_html_())
    assert tags == {"div", "p", "strong", "ul", "li", "bdi", "em"} and set(awkward[:2]) <= set(texts)


def test_memory_follows_the_factors():
    a, b = (dense.random_model((5000,) * 6, 2, seed) for seed in (0, 1))
    compare(a, a)  # SciPy loads.
    tracemalloc.start()
    compare(a, b)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * sum(factor.nbytes for factor in a.factors)
