"""Constraints hold in every model that a fit shows, and the fit is optimal under them as the docs define them."""

import warnings

import numpy as np
import pytest

import gpucp
from gpucp import CPModel, InputError, decompose
from gpucp.constraints import L1, Bounds, Nonnegative, Ridge, Simplex, Smooth, Unimodal
from gpucp.fitting.memory import check as memory
from gpucp.solvers import ALS, MU, Mirror
from gpucp.solvers.steps import subproblem
from tests.fitting.test_memory import allocated, made_up
from tests.mpi import on_processes

GENERATOR = np.random.default_rng(0)
PEAKS = np.exp(-(((np.arange(14)[:, None] - [4, 9]) / 2.5) ** 2))
TRUTH = CPModel([30, 20], [GENERATOR.random((6, 2)), PEAKS, GENERATOR.random((5, 2))])


def full(model):
    return np.einsum("r,ir,jr,kr->ijk", model.weights, *model.factors)


X = full(TRUTH) + GENERATOR.normal(size=TRUTH.shape)
COUNTS = GENERATOR.poisson(full(TRUTH) + 0.1)
MASK = GENERATOR.random(X.shape) < 0.7
SIGNED = CPModel([3, -2], [GENERATOR.normal(size=(size, 2)) for size in X.shape])


def fit(constraints, data=X, **options):
    return decompose(data, 2, constraints=constraints, **{"seed": 0, "device": "cpu", **options})


def assert_holds(constraints, model):
    assert model.weights.min() >= 0
    for mode, each in constraints.items():
        factor, steps = model.factors[mode], np.diff(model.factors[mode], axis=0)
        for own in each:
            if isinstance(own, Nonnegative | Simplex):
                assert factor.min() >= 0
            if isinstance(own, Simplex):
                np.testing.assert_allclose(factor.sum(axis=0), 1, rtol=1e-6 if len(each) > 1 else 1e-14)
            if isinstance(own, Bounds):
                assert own.low <= factor.min() and factor.max() <= own.high
            if isinstance(own, Unimodal):
                rising = np.arange(len(steps))[:, None] < factor.argmax(axis=0)
                assert (np.where(rising, steps, -steps) >= 0).all()


HARD = {
    "signs": {0: [Nonnegative()]},
    "simplex": {0: [Simplex()], 1: [Simplex(), Smooth(), Unimodal()], 2: [Simplex()]},
    "peaks": {1: [Unimodal(), L1()], 2: [Nonnegative(), Ridge()]},
    "caps": {1: [Bounds(0, 0.4), Unimodal()], 2: [Bounds(-0.6, 0.6)]},
    "ranges": {0: [Bounds(-5, -2)], 1: [Bounds(-3, -0.1), Smooth()], 2: [Bounds(0.1, 0.3), Simplex()]},
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dtype": "float32"},
        {"max_iter": 0},
        {"max_iter": 0, "init": SIGNED},
        {"init": SIGNED},
        {"mask": MASK},
        {"mask": MASK, "dtype": "float32"},
    ],
    ids=lambda options: " ".join(options),
)
@pytest.mark.filterwarnings("ignore:The fit is degenerate")
def test_they_hold_in_every_model_and_the_objective_is_the_loss_alone(name, options):
    if name == "simplex" and "init" in options:  # Where no factor may be negative, neither may a start.
        options = options | {"init": CPModel([3, 2], list(map(abs, SIGNED.factors)))}
    seen = []
    result = fit(HARD[name], callback=seen.append, **{"max_iter": 8, **options})
    assert result.model.weights.any() or not seen
    for step in *seen, result:
        assert_holds(HARD[name], step.model)
        loss = ((X - full(step.model)) ** 2 * options.get("mask", 1)).sum() / 2
        assert step.objective == pytest.approx(loss, rel=1e-3 if "dtype" in options else 1e-9)


@pytest.mark.parametrize(
    ("constraints", "data", "mask"),
    [(HARD["simplex"], X, None), (HARD["caps"], X, MASK), ({0: [L1()], 1: [Smooth(), Simplex()]}, COUNTS, MASK)],
)
def test_every_device_takes_the_same_course(device, constraints, data, mask):
    result, plain = (fit(constraints, data, mask=mask, device=own, max_iter=2) for own in (device, "numpy"))
    assert_holds(constraints, result.model)
    np.testing.assert_allclose(full(result.model), full(plain.model), atol=1e-6)


def test_they_hold_after_an_interrupt_in_the_first_iteration(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(gpucp.solvers.ADMM, "step", interrupt)
    result = fit(HARD["ranges"])
    assert result.stop_reason == "interrupted"
    assert_holds(HARD["ranges"], result.model)


def merit(data, mask, loss, strengths, factors):
    """As docs/constraints.md defines it, from factors of any scale."""
    model, lengths = full(CPModel([1, 1], factors)), [np.linalg.norm(factor, axis=0) for factor in factors]
    weights = np.prod(lengths, axis=0)
    total = (mask * ((data - model) ** 2 / 2 if loss == "gaussian" else model - data * np.log(model + 1e-300))).sum()
    for (mode, name), strength in strengths.items():
        unit, share = factors[mode] / lengths[mode], (mask * data).sum() / 2
        if name == "ridge":
            total += strength / 2 * (weights ** (2 / 3)).sum()
        elif loss == "gaussian":
            carrying = unit * weights
            total += strength * (abs(carrying).sum() if name == "l1" else (np.diff(carrying, axis=0) ** 2).sum() / 2)
        elif name == "l1":
            total += strength * share * np.log(unit.sum(axis=0)).sum()
        else:
            total += 2 * strength * share * (np.diff(np.sqrt(unit / unit.sum(axis=0)), axis=0) ** 2).sum()
    return total


@pytest.mark.parametrize("mask", [None, MASK], ids=["whole", "masked"])
@pytest.mark.parametrize(
    ("loss", "nonnegative", "strengths"),
    [
        ("gaussian", True, {}),
        ("gaussian", False, {(1, "l1"): 2}),
        ("gaussian", False, {(1, "smooth"): 0.5, (0, "ridge"): 10}),
        ("gaussian", True, {(1, "smooth"): 0.5, (1, "l1"): 1, (2, "l1"): 2}),
        ("poisson", True, {(1, "l1"): 0.3}),
        ("poisson", True, {(1, "smooth"): 2, (0, "l1"): 0.1}),
        ("poisson", True, {(1, "smooth"): 1, (1, "l1"): 0.2}),
        ("poisson", True, {(1, "ridge"): 1}),
    ],
)
def test_at_convergence_no_entry_can_move_downhill(loss, nonnegative, strengths, mask):
    data, constraints = X if loss == "gaussian" else COUNTS, {mode: [] for mode in range(3)}
    for (mode, name), strength in strengths.items():
        constraints[mode].append(f"{name}:{strength}")
    method = "admm" if loss == "gaussian" else "auto" if (1, "ridge") in strengths else MU(kkt_tol=1e-8)
    result = fit(constraints, data, loss=loss, method=method, nonnegative=nonnegative, mask=mask, tol=1e-12)
    assert result.converged
    factors = [factor * result.model.weights ** (1 / 3) for factor in result.model.factors]
    problem = data, 1 if mask is None else mask, loss, strengths
    here = merit(*problem, factors)
    for factor in factors:
        for place, entry in np.ndenumerate(factor.copy()):
            for moved in entry + 1e-4, max(entry - 1e-4, 0 if nonnegative else -np.inf):
                factor[place] = moved
                assert merit(*problem, factors) > here - 1e-7
            factor[place] = entry


@pytest.mark.parametrize("data", [X, COUNTS], ids=["squares", "counts"])
def test_a_penalty_on_one_mode_bites_harder_with_its_strength(data):
    def mode_one(penalty):
        return fit({1: penalty}, data, method="admm" if data is X else "mu").model.factors[1]

    zeros = [(mode_one(L1(strength)) == 0).sum() for strength in (0, None, 8 if data is X else 0.3)]
    roughness = [(np.diff(mode_one(Smooth(strength)), axis=0) ** 2).sum() for strength in (0, None, 5)]
    assert zeros[0] <= zeros[1] < zeros[2] and zeros[0] + 4 < zeros[2]
    assert roughness[0] > 1.2 * roughness[1] > 1.5 * roughness[2]


def test_under_poisson_a_penalty_keeps_the_total():
    assert fit({0: "l1", 1: "smooth:5"}, COUNTS).model.weights.sum() == pytest.approx(COUNTS.sum())


@pytest.mark.parametrize("data", [X, COUNTS], ids=["squares", "counts"])
def test_smoothness_bridges_slices_with_nothing_observed(data):
    with pytest.warns(UserWarning, match="observed"):
        model = fit({1: "smooth"}, data, mask=(np.arange(14) != 6)[:, None], nonnegative=True).model
    np.testing.assert_allclose(model.factors[1][6], model.factors[1][[5, 7]].mean(axis=0), rtol=0.2)


@pytest.mark.parametrize("name", ["l1", "smooth", "ridge"])
@pytest.mark.parametrize(("data", "loss"), [(X, "gaussian"), (COUNTS, "poisson")])
def test_a_strength_of_none_follows_the_scale_of_the_data(name, data, loss):
    small, large = (fit({1: name}, data * scale, loss=loss, tol=1e-11).model for scale in (1e-5, 1e5))
    np.testing.assert_allclose(full(small) * 1e5, full(large) / 1e5, atol=2e-3)


def test_bounds_are_not_met_by_shrinking_and_a_range_finds_a_model_that_obeys_it():
    capped = fit({1: Bounds(0, 0.4)}).model.factors[1]
    np.testing.assert_allclose([capped.max(axis=0), np.linalg.norm(capped, axis=0)], [[0.4] * 2, [1] * 2])
    planted = CPModel([1, 1], [np.random.default_rng(size).uniform(2, 5, (size, 2)) for size in X.shape])
    assert fit(Bounds(2, 5), full(planted)).fit > 0.999
    with pytest.warns(UserWarning, match="limit only their signs"):
        assert fit({1: "bounds:0:0.1"}).model.factors[1].max(axis=0).tolist() == [0.1, 0.1]


@pytest.mark.parametrize("method", ["admm", "als", "dgn", "qnr", "gcp-lbfgs"])
def test_a_ridge_is_that_of_the_option(method):
    expected = fit(None, method=ALS(ridge=5), tol=1e-12).objective
    assert fit(Ridge(5), method=method, tol=1e-12).objective == pytest.approx(expected, rel=1e-4)


def test_rows_whose_matrices_are_too_many_to_hold_get_the_same_answer(monkeypatch):
    constraints = {0: "nonnegative", 1: ["smooth", "unimodal"]}
    held = fit(constraints, mask=MASK, tol=1e-10)
    monkeypatch.setattr(subproblem, "HELD_ENTRIES", 0)
    assert fit(constraints, mask=MASK, tol=1e-10).objective == pytest.approx(held.objective, rel=1e-4)


def test_fixed_factors_are_kept_and_must_meet_their_constraints():
    result = fit({0: "simplex", 1: "unimodal", 2: "l1"}, init=TRUTH, fixed_modes=[1])
    np.testing.assert_array_equal(result.model.factors[1], PEAKS)
    assert_holds({0: [Simplex()]}, result.model)
    assert result.objective == pytest.approx(gpucp.objective(X, result.model)) and result.fit > 0.75
    for name, fault in {
        "simplex": "doesn't sum",
        "unimodal": "has more than one peak",
        "bounds:0:0.5": "above",
    }.items():
        with pytest.raises(InputError, match=f"of the fixed factor 0 .*{fault}"):
            fit({0: name}, init=TRUTH, fixed_modes=[0])


@pytest.mark.parametrize("loss", ["gaussian", "beta:0.5", "poisson"])
def test_mirrors_simplex_holds_in_the_returned_model(loss):
    result = fit(None, COUNTS + 1, method=Mirror(simplex=(0,), epoch_steps=5), loss=loss, max_iter=2, device="numpy")
    assert_holds({0: [Simplex()]}, result.model)
    assert result.objective == pytest.approx(gpucp.objective(COUNTS + 1, result.model))


@pytest.mark.parametrize(
    ("constraints", "data", "chosen"),
    [
        ("nonnegative", X, ("search", "gaussian")),
        ("simplex", X, ("search", "gaussian")),
        ({0: "simplex"}, X, ("admm", "gaussian")),
        ({0: "simplex"}, COUNTS, ("search", "poisson")),
        ({"1": "bounds:0:inf", "2": ["l1:0.1", Smooth()]}, COUNTS, ("mu", "poisson")),
        ("ridge", COUNTS, ("gcp-lbfgs", "poisson")),
        ({1: "unimodal"}, COUNTS, ("admm", "gaussian")),
    ],
)
def test_auto_takes_a_method_that_can(constraints, data, chosen):
    result = fit(constraints, data, max_iter=1)
    assert (result.method, result.loss) == chosen


def test_auto_keeps_the_constraints_when_it_adds_a_ridge():
    border = np.array([[[0, 1], [1, 0]], [[1, 0], [0, 0]]]) + 0.0
    with warnings.catch_warnings(action="ignore"):
        result = fit({0: "simplex"}, border, loss="gaussian", max_iter=300)
    assert result.ridge > 0
    assert_holds({0: [Simplex()]}, result.model)


def test_a_modes_name_comes_before_its_number():
    whole = gpucp.as_tensor(X)
    named = gpucp.SparseTensor(whole.indices, whole.values, mode_names=["sample", "0", "time"])
    assert_holds({1: [Simplex()], 2: [Simplex()]}, fit({"0": "simplex", "time": "simplex"}, named, max_iter=1).model)


@pytest.mark.parametrize(
    ("constraints", "options", "message"),
    [
        ("smooth", {"method": "als"}, r"'als' can't honour these constraints \(smooth\).*These can: admm\.$"),
        ({0: "nonnegative"}, {"method": "dgn"}, "only some modes.*These can: als, admm"),
        ("l1", {"method": "svdrop", "data": COUNTS}, r"These can: mu\.$"),
        ("l1", {"method": "hybrid", "data": COUNTS}, r"These can: mu\.$"),
        ("unimodal", {"loss": "poisson", "data": COUNTS}, "No method can.*gaussian loss, these can: admm"),
        ("l1", {"loss": "huber"}, "No method can"),
        ("simplex", {"nonnegative": False}, "nonnegative is False"),
        ("sparse", {}, "Unknown constraint 'sparse'. The constraints are: nonnegative, bounds"),
        (Smooth, {}, r"Write Smooth\(\)"),
        ("bounds:1", {}, "as 'bounds:LOW:HIGH'"),
        ("simplex:1", {}, "as 'simplex'"),
        ("l1:much", {}, "must be a number"),
        ("l1:-1", {}, "strength of l1 must be a finite number of at least 0"),
        ("bounds:nan:1", {}, "low bound must be a number"),
        ("bounds:1:0", {}, "must be below"),
        (["bounds:-2:-1", "nonnegative"], {}, "no room"),
        (["bounds:0.5:1", "simplex"], {}, "can't sum to one"),
        ("bounds:1:inf", {}, "can't have unit length"),
        (["nonnegative", None, "smooth"], {}, "pass a mapping"),
        ({3: "l1"}, {}, "key 3, but the modes are numbered 0 to 2"),
        ({"time": "l1"}, {}, "key 'time'"),
        *((None, {"method": name, "data": COUNTS, "mask": MASK}, "missing cells.*mu") for name in ("pdnr", "mirror")),
    ],
)
def test_what_cannot_be_honoured_is_refused(constraints, options, message):
    with pytest.raises(InputError, match=message):
        fit(constraints, **options)


@pytest.mark.parametrize(("constraints", "data"), [(HARD["caps"], X), ({1: ["smooth", "l1"]}, COUNTS)])
def test_a_checkpoint_goes_on_to_the_last_bit_and_only_with_its_constraints(tmp_path, constraints, data):
    options = {"max_iter": 9, "tol": 0, "method": "admm" if data is X else "mu"}
    fit(constraints, data, checkpoint=tmp_path / "run", callback=lambda seen: seen.iteration == 5, **options)
    for other in None, {1: "smooth"}:
        with pytest.raises(InputError, match=r"its constraints is .* in mode 1"):
            fit(other, data, checkpoint=tmp_path / "run", **options)
    resumed = fit(constraints, data, checkpoint=tmp_path / "run", **options)
    np.testing.assert_equal(tuple(resumed.model), tuple(fit(constraints, data, **options).model))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "constraints"), [("admm", ["nonnegative", "smooth"]), ("admm", "unimodal"), (MU(inner=2), "smooth")]
)
def test_the_memory_estimate_follows_the_constraints(monkeypatch, method, constraints):
    estimates, tensor = [], made_up((8000, 3000, 500), 10_000)
    monkeypatch.setattr(memory, "check", lambda estimate, _: estimates.append(estimate))
    peak = allocated(tensor, 16, method=method, constraints=constraints, max_iter=3)
    tensor.release()
    assert estimates[-1].on_host().total == pytest.approx(peak, rel=0.25)


@pytest.mark.slow
@on_processes(2)
def test_processes_get_the_answer_of_one(comm, _):
    cells = np.argwhere(MASK)
    for data, constraints in (X, HARD["simplex"]), (COUNTS, {0: "l1", 1: "smooth"}):
        for unlisted in "zero", "missing":
            own, whole = (
                gpucp.SparseTensor(cells[rows], data[MASK][rows], X.shape, unlisted=unlisted)
                for rows in (slice(comm.rank, None, 2), slice(None))
            )
            spread = fit(constraints, own, comm=comm, max_iter=4, device="numpy")
            alone = fit(constraints, whole, max_iter=4, device="numpy")
            np.testing.assert_allclose(full(spread.model), full(alone.model), atol=1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("nonnegative", {"non_negative": True}),
        ({0: "simplex"}, {"simplex": {0: 1.0}}),
        ({1: "unimodal"}, {"unimodality": {1: True}}),
    ],
)
def test_the_objective_is_no_higher_than_tensorlys(ours, theirs):
    decomposition = pytest.importorskip("tensorly.decomposition")
    peer = CPModel(*decomposition.constrained_parafac(X, 2, n_iter_max=30, random_state=0, **theirs))
    assert fit(ours, method="admm").objective <= gpucp.objective(X, peer, "gaussian") * (1 + 1e-6)


def test_a_penalty_that_leaves_no_component_is_warned_of():
    with pytest.warns(UserWarning, match="every weight is zero"):
        gpucp.decompose(np.random.default_rng(0).random((6, 5, 4)), 2, seed=0, constraints="l1:100")
