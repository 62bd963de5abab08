"""Fits and objectives over the observed cells, against plain formulas on the whole array."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpucp
from gpucp import InputError, decompose, losses, solvers
from gpucp.backends.devices import open_data
from gpucp.backends.observed import for_observed_cells
from gpucp.fitting import inputs
from gpucp.objectives import exact_objective
from tests import dense
from tests.mpi import on_processes

SHAPE = 7, 6, 5
MASK = np.random.default_rng(5).random(SHAPE) < 0.7
COUNTS = dense.planted_counts(SHAPE, 2, 600)
CUSTOM = losses.Custom(lambda x, m: (m - x) ** 4, lambda x, m: 4 * (m - x) ** 3, lambda x, m: 12 * (m - x) ** 2)
LOSSES = [*(kind() for kind in losses.COMPILED), CUSTOM]


@pytest.fixture(params=["observed", "missing"])
def listing(request, monkeypatch):
    """Which cells are listed. Small tensors would always list the observed ones."""
    monkeypatch.setattr(inputs, "_lists_observed", lambda *_: request.param == "observed")
    return request.param


def suitable(loss, array=COUNTS):
    return {"binary": (array > 1) * 1.0, "positive": array + 1}.get(loss.domain, array)


def summed(loss, array, mask, factors):
    seen = mask & (array != 0) if loss.ignores_zeros else mask
    return loss.value(array[seen], dense.full(factors)[seen]).sum()


def of_model(loss, array, mask, model):
    return summed(losses.as_loss(loss), array, mask, [model.factors[0] * model.weights, *model.factors[1:]])


def listed(array, mask):
    return gpucp.SparseTensor(np.argwhere(mask), array[mask], array.shape, unlisted="missing")


def opened(array, mask, loss, device, rank=2):
    data = inputs.suited(inputs.checked_data(array, mask), solvers.GGN(), loss)
    kernels = for_observed_cells(data, open_data(data.stored, rank, device, np.dtype(float), 2), rank, 2)
    return exact_objective(data, kernels, loss)


@pytest.mark.parametrize("loss", LOSSES, ids=lambda loss: loss.name)
def test_value_gradient_and_curvature(listing, device, loss):
    array, factors = suitable(loss), dense.random_factors(SHAPE, 2)
    objective = opened(np.where(MASK, array, 99), MASK, loss, device)
    up, down = objective.kernels.upload, objective.kernels.download
    seen = MASK & (array != 0) if loss.ignores_zeros else MASK
    x, m, jacobian = array[seen], dense.full(factors)[seen], dense.jacobian(seen, factors)
    value, gradient = objective.value_and_gradient(list(map(up, factors)), range(3))
    assert value == pytest.approx(loss.value(x, m).sum(), rel=1e-11)
    np.testing.assert_allclose(down(gradient).ravel(), loss.derivative(x, m) @ jacobian, rtol=1e-9, atol=1e-9)
    matrix = jacobian.T * loss.curvature(x, m).clip(0) @ jacobian
    (own,) = objective.curvature(list(map(up, factors))) or [objective.squares_matrix(up(np.vstack(factors)))]
    direction = np.random.default_rng(0).normal(size=(sum(SHAPE), 2))
    np.testing.assert_allclose(
        down(own.product(up(direction))).ravel(), matrix @ direction.ravel(), rtol=1e-9, atol=1e-8
    )
    np.testing.assert_allclose(down(own.diagonal()).ravel(), matrix.diagonal(), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    "loss", [own for own in LOSSES if own.nonnegative and own.domain in ("nonnegative", "binary")], ids=repr
)
def test_a_listed_zero_where_the_model_is_zero_costs_nothing(device, loss):
    objective = opened(np.array([[1.0, 0], [0, np.nan]]), None, loss, device, 1)
    value, gradient = objective.value_and_gradient([objective.kernels.upload(np.array([[1.0], [0]]))] * 2, range(2))
    assert value == pytest.approx(float(loss.value(1.0, 1.0)), abs=1e-14)
    assert np.isfinite(objective.kernels.download(gradient)).all()


@pytest.mark.parametrize("length", [1, 1e-7])
def test_the_line_polynomial(listing, device, length):
    objective, x = opened(COUNTS, MASK, losses.Gaussian(), device), np.vstack(dense.random_factors(SHAPE, 2))
    direction = np.random.default_rng(0).normal(size=x.shape)
    coefficients = objective.line_polynomial(*map(objective.kernels.upload, (x, length * direction)))
    for tau in (-1, 0.3, 2):
        expected = summed(losses.Gaussian(), COUNTS, MASK, np.split(x + tau * direction, [7, 13]))
        assert np.polynomial.polynomial.polyval(tau / length, coefficients) == pytest.approx(expected, rel=1e-10)


def test_an_iteration_of_als_solves_each_rows_least_squares(listing, device):
    start = dense.random_model(SHAPE, 2)
    factors = [factor.copy() for factor in start.factors]
    for mode in range(3):
        for row in range(SHAPE[mode]):
            seen = np.zeros(SHAPE, bool)
            np.moveaxis(seen, mode, 0)[row] = np.moveaxis(MASK, mode, 0)[row]
            design = np.prod(
                [f[cells] for n, (f, cells) in enumerate(zip(factors, seen.nonzero(), strict=True)) if n != mode],
                axis=0,
            )
            factors[mode][row] = np.linalg.lstsq(design, COUNTS[seen])[0]
    result = decompose(COUNTS, 2, mask=MASK, method="als", init=start, max_iter=1, device=device)
    np.testing.assert_allclose(dense.model_array(result.model), dense.full(factors), atol=1e-5)


def test_an_iteration_of_mu_divides_by_the_observed_cells(listing, device):
    start = dense.random_model(SHAPE, 2)
    factors = [factor.copy() for factor in start.factors]
    for mode, spec in enumerate(["ijk,jr,kr->ir", "ijk,ir,kr->jr", "ijk,ir,jr->kr"]):
        for _ in range(2):
            others = factors[:mode] + factors[mode + 1 :]
            factors[mode] = (
                factors[mode]
                * np.einsum(spec, MASK * COUNTS / np.maximum(dense.full(factors), 1e-300), *others)
                / np.einsum(spec, MASK, *others)
            )
    result = decompose(COUNTS, 2, mask=MASK, method=solvers.MU(inner=2), init=start, max_iter=1, tol=0, device=device)
    np.testing.assert_allclose(dense.model_array(result.model), dense.full(factors), rtol=1e-9)


@pytest.mark.slow_if(lambda device, name: device == "cuda" and name not in ("als", "mu"))
@pytest.mark.parametrize(
    "name", ["auto", "als", "als+", "qnr", "dgn", "dgn+", "mu", "svdrop", "popt", "gcp-lbfgs", "ggn"]
)
def test_the_missing_cells_of_an_exact_model_are_recovered(listing, device, name):
    array = 30 * dense.full([factor**3 for factor in dense.random_factors(SHAPE, 2)])
    options = {"method": name.removesuffix("+"), "nonnegative": "+" in name or None, "device": device, "seed": 1}
    result = decompose(np.where(MASK, array, np.nan), 2, max_iter=40 if device == "cuda" else 1000, **options)
    assert result.objective == pytest.approx(of_model(result.loss, array, MASK, result.model), rel=1e-8, abs=1e-9)
    assert result.missing == (~MASK).sum() and f"{result.missing} cells" in repr(result)
    assert result.converged or device == "cuda"
    assert np.abs(dense.model_array(result.model) - array).max() < (0.3 if device == "cuda" else 0.01) * array.max()


@pytest.mark.parametrize("loss", LOSSES, ids=lambda loss: loss.name)
def test_every_loss_reaches_one_optimum_by_exact_and_sampled_steps(loss):
    array, options = suitable(loss), {"mask": MASK, "loss": loss, "seed": 0, "device": "cpu"}
    results = [decompose(array, 1, method="gcp-lbfgs", **options)]
    near = gpucp.CPModel(0.6 * results[0].model.weights, results[0].model.factors)  # Signs make several optima.
    for method in "ggn", solvers.GCPAdam(epoch_steps=100):
        results.append(decompose(array, 1, method=method, init=near, max_iter=60, **options))
    for result in results:
        assert result.objective == pytest.approx(of_model(loss, array, MASK, result.model), rel=1e-9)
        assert result.objective == pytest.approx(results[0].objective, rel=0.03)


@pytest.mark.parametrize("name", ["als", "mu", "dgn", "gcp-adam", "search", "hybrid"])
def test_the_values_in_missing_cells_and_the_form_of_the_mask_change_nothing(name, tmp_path):
    options = {"method": name, "seed": 0, "max_iter": 4, "device": "cpu"}
    expected = decompose(COUNTS, 2, mask=MASK, **options).objective
    forms = [
        (np.where(MASK, COUNTS, np.nan), None),
        (np.where(MASK, COUNTS, np.nan).tolist(), None),
        (np.where(MASK, COUNTS, -np.inf), MASK.astype(int)),
        (np.ma.masked_array(COUNTS + 5 * ~MASK, ~MASK), None),
        (listed(COUNTS, MASK), None),
        (listed(COUNTS, MASK | (COUNTS > 3)), MASK),
        (listed(COUNTS, MASK | (COUNTS > 3)), gpucp.as_tensor(MASK)),
        (gpucp.as_tensor(COUNTS), MASK),
        (gpucp.as_tensor(COUNTS), gpucp.as_tensor(MASK)),
        (COUNTS.astype(np.int16), gpucp.as_tensor(MASK)),
    ]
    assert [decompose(X, 2, mask=mask, **options).objective for X, mask in forms] == [expected] * len(forms)
    decompose(COUNTS, 2, mask=MASK, checkpoint=tmp_path / "run", callback=lambda seen: seen.iteration == 2, **options)
    for other in None, MASK | (COUNTS == 0):
        with pytest.raises(InputError, match="checkpoint is of another fit"):
            decompose(COUNTS * MASK, 2, mask=other, checkpoint=tmp_path / "run", **options)
    assert decompose(COUNTS, 2, mask=MASK, checkpoint=tmp_path / "run", **options).objective == expected


@pytest.mark.filterwarnings("ignore:Nothing is observed", "ignore:The fit is degenerate")
@pytest.mark.parametrize("name", ["als", "mu", "dgn", "ggn"])
@given(st.lists(st.integers(1, 4), min_size=2, max_size=4), st.integers(1, 4), st.integers(0, 999), st.booleans())
def test_any_small_tensor_and_mask(listing, name, shape, rank, seed, narrow):
    generator, array = np.random.default_rng(seed), dense.random_counts(shape, 0.7, seed)
    mask = generator.random([size if generator.random() < 0.7 else 1 for size in shape]) < 0.7
    if (array * mask).any():
        X = gpucp.as_tensor(array) if seed % 2 else array
        result = decompose(X, rank, mask=mask, method=name, seed=seed, max_iter=8, dtype="f4" if narrow else "f8")
        expected = of_model(result.loss, array, np.broadcast_to(mask, shape), result.model)
        assert result.objective == pytest.approx(expected, rel=1e-4 if narrow else 1e-7, abs=1e-6)
        assert gpucp.objective(X, result.model, mask=mask) == pytest.approx(expected, rel=1e-7, abs=1e-6)
        assert result.objective <= result.history[0].objective * (1 + 1e-5) + 1e-5


def planted_with_holes(shape, share, seed=0):
    generator = np.random.default_rng(seed)
    truth = dense.full([generator.normal(size=(size, 3)) for size in shape])
    array = truth + 0.05 * generator.normal(size=shape)
    return np.where(generator.random(shape) < share, np.nan, array), truth


@pytest.mark.parametrize("seed", range(3))
def test_the_default_finds_the_planted_model_from_five_cells_for_each_parameter(seed):
    array, truth = planted_with_holes((30, 30, 30), 0.95, seed)
    result = decompose(array, 3, seed=0)
    assert result.converged and np.linalg.norm(result.model.to_array() - truth) < 0.05 * np.linalg.norm(truth)


@pytest.mark.parametrize("name", ["als", "mu"])
def test_a_model_that_is_huge_in_the_missing_cells_is_degenerate(name):
    """At rank 1 the products along the two diagonals are equal, so an exact fit needs a huge fourth cell."""
    with pytest.warns(UserWarning, match="grow in the missing cells"):
        result = decompose([[1e-4, 1], [1, np.nan]], 1, method=name, init=[[[1e-2], [1e2]]] * 2)
    assert result.degenerate and not result.converged and result.model.to_array()[1, 1] == pytest.approx(1e4)


def test_masks_inside_a_list_or_another_object_are_kept():
    hidden = np.ma.masked_array(np.where(MASK, COUNTS, -999), ~MASK)
    variable = type("Variable", (), {"__array__": lambda *_, **__: hidden})()
    for X in list(hidden), [list(matrix) for matrix in hidden], variable:
        assert decompose(X, 1, max_iter=0).missing == (~MASK).sum() and gpucp.as_tensor(X).nnz == MASK.sum()


def test_an_outage_in_a_vast_tensor_of_counts_costs_only_the_mask(device):
    generator, shape = np.random.default_rng(0), (6, 30_000, 20_000)
    indices = np.column_stack([generator.integers(size, size=400) for size in (6, 9, 8)])
    X, up = gpucp.SparseTensor(indices, np.ones(400), shape), np.array([1, 1, 0, 1, 1, 1], bool)
    kept = X.indices[:, 0] != 2
    without = gpucp.SparseTensor(X.indices[kept], X.values[kept], shape)
    options = {"method": "mu", "seed": 0, "max_iter": 3, "tol": 0, "device": device}
    with pytest.warns(UserWarning, match=r"Nothing is observed in 1 of the 6 slices of mode 0 \(mode0\): 2\."):
        result = decompose(X, 1, mask=up[:, None, None], **options)
    assert result.objective == pytest.approx(decompose(without, 1, **options).objective, rel=1e-9)
    assert result.missing == 30_000 * 20_000
    with pytest.raises(InputError, match="has to list the mask's 600,000,000 missing cells"):
        decompose(X, 1, mask=up[:, None, None], method="als", device=device)


@pytest.mark.parametrize("name", ["auto", "als", "mu", "dgn", "qnr", "gcp-lbfgs", "ggn", "gcp-adam"])
def test_a_slice_with_nothing_observed_is_warned_of_and_left_at_zero(listing, name):
    mask = MASK.copy()
    mask[:, 4] = False
    with pytest.warns(UserWarning, match="Nothing is observed in 1 of the 6 slices of mode 1"):
        model = decompose(COUNTS, 2, mask=mask, method=name, seed=0, max_iter=20).model
    assert np.abs(model.factors[1][4]).max() < 1e-6


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (MASK[:3], r"The mask has shape \(3, 6, 5\), but the tensor has shape \(7, 6, 5\)"),
        (MASK[None], "The mask has shape"),
        (np.ones(7), "The mask has shape"),
        (gpucp.as_tensor(MASK[:3]), "The mask has shape"),
        (MASK & False, "hides every cell"),
        (False, "hides every cell"),
        (MASK / 2, "holds the value 0.5"),
        (np.where(MASK, 1, np.nan), "holds the value nan"),
        ("yes", "mask must be an array of real numbers"),
    ],
)
@pytest.mark.parametrize("form", [np.asarray, gpucp.as_tensor])
def test_a_bad_mask_is_refused(form, mask, message):
    with pytest.raises(InputError, match=message):
        decompose(form(COUNTS), 2, mask=mask)


@pytest.mark.parametrize("name", ["pdnr", "pqnr", "mirror"])
def test_a_method_that_needs_every_cell_names_those_that_do_not(name):
    with pytest.raises(InputError, match=f"Method '{name}'.*missing.*mu, popt"):
        decompose(COUNTS, 2, mask=MASK, method=name)


def test_a_mask_that_hides_nothing_changes_nothing():
    options = {"method": "pdnr", "seed": 0, "max_iter": 3}
    whole = decompose(COUNTS, 2, **options)
    for X, mask in (COUNTS, True), (gpucp.as_tensor(COUNTS), MASK | True), (listed(COUNTS, MASK | True), None):
        result = decompose(X, 2, mask=mask, **options)
        assert result.objective == whole.objective and "missing" not in repr(result)


@pytest.mark.gpu
def test_an_array_on_the_gpu_with_nan(cupy):
    array, options = np.where(MASK, COUNTS, np.nan), {"method": "als", "seed": 0, "max_iter": 2}
    result = decompose(cupy.asarray(array), 2, device="cuda", **options)
    assert result.objective == pytest.approx(decompose(array, 2, device="numpy", **options).objective, rel=1e-8)


@on_processes(3)
def test_observed_cells_spread_over_processes(comm, _):
    array = COUNTS * (np.arange(7) > 2)[:, None, None]  # The first process gets nothing but zeros.
    own = MASK & (np.arange(5) % comm.size == comm.rank)
    for name in "als", "als+", "mu", "dgn", "ggn", "gcp-lbfgs", "search":
        options = {"method": name.removesuffix("+"), "nonnegative": "+" in name or None, "seed": 0, "max_iter": 4}
        result = decompose(listed(array, own), 2, comm=comm, device="numpy", **options)
        assert result.objective == pytest.approx(
            decompose(array, 2, mask=MASK, device="numpy", **options).objective, rel=1e-6
        )
        assert result.missing == (~MASK).sum()
    sampled = decompose(
        listed(array, own), 1, comm=comm, device="numpy", method=solvers.GCPAdam(epoch_steps=50), seed=0, max_iter=8
    )
    assert sampled.objective == pytest.approx(decompose(array, 1, mask=MASK, device="numpy").objective, rel=0.05)
    with pytest.raises(InputError, match="A mask can't be spread"):
        decompose(array, 2, mask=MASK, comm=comm)


def test_a_component_that_dies_in_a_search_overflows_nothing(data):
    result = decompose(np.load(data / "arrays" / "il2-response.npz")["X"], 3, seed=0)
    assert result.converged and result.fit > 0.76
