"""One suite for every back end: each kernel against a dense formula."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpucp import SparseTensor, as_tensor
from gpucp.backends.cpu.kernels import CpuKernels
from gpucp.backends.cpu.layout import Plan
from gpucp.backends.devices import open_kernels
from gpucp.backends.protocols import unstack
from gpucp.backends.reference import kernels as reference
from tests import dense

# Small tensors would get one thread, one block and no tables, so the CPU's other routes are forced.
PLANS = {
    "cpu-split": {"parts": 3, "batch": 7, "block_rows": 2, "table_rows": 0},
    "cpu-paired": {"parts": 2, "batch": 32, "block_rows": 3, "table_rows": 10**6},
}


@pytest.fixture(params=["numpy", "cpu", *PLANS, pytest.param("cuda", marks=pytest.mark.gpu)])
def backend(request, monkeypatch):
    monkeypatch.setattr(reference, "CHUNK_ENTRIES", 500)

    def build(tensor, rank, dtype):
        if request.param in PLANS:
            return CpuKernels(tensor, rank, dtype, 1, Plan(dtype, **PLANS[request.param]))
        return open_kernels(tensor, rank, request.param, np.dtype(dtype), 2)

    return build


def check_every_kernel(build, array, rank, dtype):
    kernels = build(as_tensor(array), rank, dtype)
    factors = [f.astype(dtype).astype(float) for f in dense.random_factors(array.shape, rank)]
    on_device = [kernels.upload(factor.astype(dtype)) for factor in factors]
    tolerance = 1e-12 if dtype == "float64" else 3e-5

    def agrees(actual, expected, kind=dtype):
        actual = kernels.download(actual)
        assert actual.dtype == kind and actual.shape == np.shape(expected)
        np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())

    model, modes, nonzero = dense.full(factors), range(array.ndim), array > 0
    agrees(kernels.model_values(on_device, kernels.upload(np.argwhere(model))), model.ravel())
    for mode, result in enumerate(kernels.mttkrp_sweep(on_device, modes)):
        agrees(result, dense.mttkrp(array, factors, mode))
    for mode, power in zip(modes, (0, 2, 1), strict=False):
        agrees(kernels.row_sums(on_device, mode, power), dense.mttkrp(nonzero * array**power, factors, mode))
    phis = [dense.mttkrp(array / model, factors, mode) for mode in modes]
    for mode in modes:
        updates = kernels.updates([f * 2 if n == mode else f for n, f in enumerate(on_device)], mode)
        assert updates.run(1) == 1
        agrees(updates.phi(), phis[mode] / 2)
        agrees(updates.factor(), factors[mode] * phis[mode])
        agrees(updates.phi_at(on_device[mode] * 4), phis[mode] / 4)
    terms = array[nonzero] * np.log(array / model, where=nonzero, out=np.zeros(array.shape))[nonzero]
    total, stacked = kernels.log_ratio_and_phi(on_device)
    for scalar in total, kernels.log_ratio(on_device):
        assert float(scalar) == pytest.approx(terms.sum(), abs=tolerance * (np.abs(terms).sum() + array.sum()))
    agrees(stacked, np.concatenate(phis))

    matrix = kernels.gauss_newton(on_device)
    kernels.log_ratio_and_phi([factor * 3 for factor in on_device])  # Must not disturb the matrix.
    root = dense.jacobian(array, factors) * (np.sqrt(array) / model)[nonzero][:, None]
    direction = np.random.default_rng(0).uniform(-0.5, 1, (sum(array.shape), rank)).astype(dtype)
    image = root @ direction.ravel()
    agrees(matrix.diagonal(), (root**2).sum(axis=0).reshape(-1, rank), "float64")
    agrees(matrix.product(kernels.upload(direction)), (root.T @ image).reshape(-1, rank))
    assert float(matrix.quadratic(kernels.upload(direction))) == pytest.approx(image @ image, rel=10 * tolerance)

    cells = np.random.default_rng(1).integers(array.shape, size=(2 * nonzero.sum(), array.ndim))
    weights, sample = np.random.default_rng(2).uniform(-0.5, 1, len(cells)).astype(dtype), np.zeros(array.shape)
    np.add.at(sample, tuple(cells.T), weights)
    sampled = kernels.sampled_mttkrp(on_device, kernels.upload(cells), kernels.upload(weights))
    agrees(sampled, np.concatenate([dense.mttkrp(sample, factors, mode) for mode in modes]))

    # A row's Hessian is its diagonal block of the Gauss-Newton matrix. Doubling the row halves its Φ.
    logs = array * np.log(array / (2 * model), where=nonzero, out=np.zeros(array.shape))
    for mode, block in enumerate(unstack(root.reshape(len(root), -1, rank).swapaxes(0, 1), array.shape)):
        rows = np.random.default_rng(mode).permutation(len(block))[: len(block) if mode % 2 == 0 else 2]
        problems, at = kernels.row_problems(on_device, mode), list(map(kernels.upload, (rows, 2 * factors[mode][rows])))
        agrees(problems.hessians(*at), block[rows].swapaxes(1, 2) @ block[rows] / 4, "float64")
        log_ratios, phi = problems.evaluate(*at)
        others = (block * (model[nonzero] / np.sqrt(array[nonzero]))[:, None])[rows]
        agrees(problems.grams(at[0]), others.swapaxes(1, 2) @ others, "float64")
        agrees(phi, phis[mode][rows] / 2, "float64")
        expected = np.moveaxis(logs, mode, 0).reshape(len(block), -1).sum(axis=1)[rows]
        np.testing.assert_allclose(
            kernels.download(log_ratios), expected, atol=tolerance * (np.abs(logs) + array).sum()
        )

    coefficients = kernels.download(kernels.line_polynomial(on_device, kernels.upload(direction)))
    assert coefficients.shape == (array.ndim + 1,) and coefficients.dtype == np.float64
    for length in np.linspace(0, 1, array.ndim + 1):
        moved = dense.full(unstack(np.concatenate(factors) + length * direction.astype(float), array.shape))
        size = tolerance * 2**array.ndim * (array * (model + np.abs(moved))).sum()
        assert np.polyval(coefficients[::-1], length) == pytest.approx((array * moved).sum(), abs=size)
    for given_factor, factor in zip(on_device, factors, strict=True):
        np.testing.assert_array_equal(kernels.download(given_factor), factor)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("rank", [1, 5, 16, 17, 24, 33, 48, 56, 64, 100])
@pytest.mark.slow_if(lambda backend, rank: backend == "cuda" and rank in (17, 24, 48, 56, 64))
def test_every_rank(backend, rank, dtype):
    check_every_kernel(backend, dense.random_counts((7, 6, 9, 3)), rank, dtype)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("order", range(2, 9))
@pytest.mark.slow_if(lambda backend, order: backend == "cuda" and order in (5, 7, 8))
def test_every_order(backend, order, dtype):
    check_every_kernel(backend, dense.random_counts((5, 3, 2, 4, 1, 2, 3, 2)[:order]), 3, dtype)


@pytest.mark.parametrize("nnz", [1, 2, 3, 4, 5, 15, 16, 17, 255, 256, 257, 513, 1023, 1024, 1025, 2049])
def test_sizes_around_a_batch_or_a_block(backend, nnz):
    array = np.zeros((9, 10, 8) if nnz < 1000 else (9, 20, 13))
    array.flat[np.random.default_rng(nnz).choice(array.size, nnz, replace=False)] = np.arange(1, nnz + 1)
    check_every_kernel(backend, array, 4, "float64")


@pytest.mark.parametrize(("rank", "dtype"), [(5, "float64"), (33, "float32"), (100, "float64")])
def test_one_heavy_row_among_empty_ones(backend, rank, dtype):
    array = np.zeros((6, 40, 30, 3 if rank < 100 else 1))
    array[2], array[4, 0, 0] = dense.random_counts(array.shape[1:], 0.8), 1
    check_every_kernel(backend, array, rank, dtype)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("loss", dense.LOSSES, ids=lambda loss: loss.label)
def test_every_loss(backend, loss, dtype):
    array = dense.random_counts((7, 6, 9, 3)).clip(max=1 if loss.domain == "binary" else 9)
    factors = [f.astype(dtype).astype(float) for f in dense.random_factors(array.shape, 5)]
    factors[0] *= 4 if loss.nonnegative else np.array([4, -4, 4, -4, 4])
    factors[1][0] *= 2.0**-14  # Into the range of the zero-truncated loss's series.
    kernels, model, nonzero = backend(as_tensor(array), 5, dtype), dense.full(factors), array > 0
    on_device, tolerance = [kernels.upload(f.astype(dtype)) for f in factors], 1e-9 if dtype == "float64" else 1e-4

    def agrees(actual, expected):
        np.testing.assert_allclose(
            kernels.download(actual), expected, rtol=tolerance, atol=tolerance * np.abs(expected).mean()
        )

    x, m, jacobian = array[nonzero], model[nonzero], dense.jacobian(array, factors)
    total, gradient = kernels.loss_and_gradient(on_device, loss)
    assert float(total) == pytest.approx(loss.value(x, m).sum(), rel=tolerance)
    agrees(gradient, (loss.derivative(x, m) @ jacobian).reshape(-1, 5))
    matrix, weights = kernels.gauss_newton(on_device, loss), np.maximum(loss.curvature(x, m), 0)
    direction = np.concatenate(factors).astype(dtype)
    agrees(matrix.diagonal(), (weights @ jacobian**2).reshape(-1, 5))
    agrees(
        matrix.product(kernels.upload(direction)), (weights * (jacobian @ direction.ravel()) @ jacobian).reshape(-1, 5)
    )


@pytest.mark.parametrize("unit", [1.0, 0.01])
@pytest.mark.parametrize("needed", [0, 1, 5, 7, 12])
def test_updates_stop_at_the_first_factor_that_passes_the_kkt_test(backend, needed, unit):
    array, mode = dense.random_counts((7, 6, 9)) * unit, 1
    factors = dense.random_factors(array.shape, 3)
    factors = [f * 50 * unit if n == mode else f / f.sum(axis=0) for n, f in enumerate(factors)]
    kernels, path = backend(as_tensor(array), 3, "float64"), []
    updates = kernels.updates(list(map(kernels.upload, factors)), mode)
    for _ in range(13):
        phi = dense.mttkrp(array / dense.full(factors), factors, mode)
        path.append((np.abs(np.minimum(factors[mode] / unit, 1 - phi)).max(), factors[mode], phi))
        factors[mode] = factors[mode] * phi
    tolerance = path[needed][0] * (1 + 1e-9)
    expected = min(step for step, (violation, _, _) in enumerate(path) if violation < tolerance)
    assert expected == needed and updates.run(20, tolerance, unit) == needed
    np.testing.assert_allclose(kernels.download(updates.factor()), path[needed][1], rtol=1e-11)
    np.testing.assert_allclose(kernels.download(updates.phi()), path[needed][2], rtol=1e-11)
    assert updates.run(1) == 1
    np.testing.assert_allclose(kernels.download(updates.factor()), path[needed][1] * path[needed][2], rtol=1e-11)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("rows", [1, 700])
def test_normalising_keeps_dead_columns_and_drops_negligible_entries(backend, rows, dtype):
    kernels, norms = backend(as_tensor(np.eye(2)), 5, dtype), np.array([2, 0, 0.5, 0, 8.0])
    factor, previous = np.random.default_rng(0).normal(size=(2, rows, 5)).astype(dtype)
    expected = np.column_stack([previous[:, r] if norm == 0 else factor[:, r] / norm for r, norm in enumerate(norms)])
    for negligible in 0.0, 0.25:
        result = kernels.download(kernels.normalised(*map(kernels.upload, (factor, norms, previous)), negligible))
        assert result.dtype == dtype
        np.testing.assert_array_equal(result, expected * (np.abs(expected) > negligible))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("shape", [(1, 1), (0, 3), (7, 5), (50_001, 7), (3000, 129), (40, 256), (30, 600), (1, 5000)])
def test_column_sums_are_in_float64(backend, shape, dtype):
    kernels = backend(as_tensor(np.ones((2, 2, 2))), 5, "float64")
    matrix = np.random.default_rng(0).uniform(0, 1, shape).astype(dtype)
    for sums in kernels.column_sums(kernels.upload(matrix)), kernels.column_sums(kernels.upload(matrix.T).T):
        np.testing.assert_allclose(kernels.download(sums), matrix.astype(float).sum(axis=0), rtol=1e-12, strict=True)


@given(st.integers(0, 2**64), st.sampled_from([(0, 4), (1, 1), (255, 1), (37, 7), (9000, 16)]))
def test_uniform_numbers_are_numpys_and_so_are_those_that_follow(backend, seed, shape):
    kernels = backend(as_tensor(np.ones((2, 2, 2))), 5, "float64")
    own, numpys = (np.random.default_rng(seed) for _ in range(2))
    for generator in own, numpys:
        generator.integers(9, dtype=np.int32)  # This leaves half a word unused.
    np.testing.assert_array_equal(kernels.download(kernels.uniform(own, shape)), numpys.random(shape), strict=True)
    np.testing.assert_array_equal(own.permutation(20), numpys.permutation(20))


@pytest.mark.parametrize("shape", [(3, 4), (50_001, 7), (300_000,), (3, 100_000)])
def test_work_by_rows_reaches_every_row_once(backend, shape):
    kernels, numbers = (
        backend(as_tensor(np.eye(2)), 1, "float64"),
        np.arange(np.prod(shape), dtype=float).reshape(shape),
    )
    given, out = kernels.upload(numbers), kernels.upload(np.ones(shape))

    def divide(block, by):
        block[...] = block / by

    with np.errstate(divide="ignore"):  # Which must hold in every thread.
        assert kernels.by_rows(divide, out, given[::-1]) is None
        np.testing.assert_array_equal(kernels.download(out), 1 / numbers[::-1])
    np.testing.assert_array_equal(
        kernels.download(kernels.by_rows(lambda a: a.sum(axis=0), given)), numbers.sum(axis=0)
    )


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("rank", [3, 16, 24, 32, 40, 100])
@pytest.mark.parametrize(
    ("shape", "far"), [((7, 6, 9), [0, 0, 0]), ((5, 20, 30), [2, 1, 1]), ((3, 2, 4, 20), [1, 1, 1, 0])]
)
def test_ungrouped_modes_whether_their_rows_are_prefetched_or_not(shape, far, rank, dtype):
    array, plan = dense.random_counts(shape), Plan(dtype, parts=2, batch=18, block_rows=1, table_rows=0)
    assert [side.coo.far for side in CpuKernels(as_tensor(array), rank, dtype, 1, plan).layout.sides] == far
    check_every_kernel(lambda *arguments: CpuKernels(*arguments, 1, plan), array, rank, dtype)


def test_the_line_polynomial_when_only_some_modes_pair_up():
    array, plan = dense.random_counts((3, 2, 20, 19, 4), 0.1), Plan("float64", 2, 32, 5, table_rows=7)
    assert sorted(len(side.modes) for side in CpuKernels(as_tensor(array), 3, "float64", 1, plan).layout.sides) == [
        1,
        1,
        1,
        2,
    ]
    check_every_kernel(lambda *problem: CpuKernels(*problem, 1, plan), array, 3, "float64")
    array, plan = dense.random_counts((3, 2, 20, 2, 4), 0.3), plan._replace(table_rows=14)
    assert sorted(len(side.modes) for side in CpuKernels(as_tensor(array), 3, "float64", 1, plan).layout.sides) == [
        1,
        2,
        2,
    ]
    check_every_kernel(lambda *problem: CpuKernels(*problem, 1, plan), array, 3, "float64")


def test_a_long_mode_of_light_rows(backend):
    check_every_kernel(backend, dense.random_counts((2, 900, 3), 0.3), 3, "float64")


def test_nothing_to_do(backend):
    kernels = backend(as_tensor(np.ones((2, 3, 2))), 3, "float64")
    factors, up = list(map(kernels.upload, dense.random_factors((2, 3, 2), 3))), kernels.upload
    cells, nothing = up(np.empty((0, 3), int)), up(np.empty(0))
    assert kernels.model_values(factors, cells).shape == (0,)
    np.testing.assert_array_equal(kernels.download(kernels.sampled_mttkrp(factors, cells, nothing)), np.zeros((7, 3)))
    problems, no_rows = kernels.row_problems(factors, 1), (up(np.empty(0, int)), up(np.empty((0, 3))))
    assert [result.shape for result in problems.evaluate(*no_rows)] == [(0,), (0, 3)]
    hessians = problems.hessians(*no_rows)
    solutions, failed = kernels.solve_rows(hessians, up(np.empty((0, 3))), up(np.empty((0, 3), bool)), nothing)
    assert (hessians.shape, solutions.shape, failed.shape) == ((0, 3, 3), (0, 3), (0,))


def test_the_hessians_of_empty_rows_are_zero(backend):
    kernels = backend(SparseTensor([[1, 0, 0]], [2], (4, 1, 1)), 3, "float64")
    factors = list(map(kernels.upload, dense.random_factors((4, 1, 1), 3)))
    hessians = kernels.row_problems(factors, 0).hessians(kernels.upload(np.array([3, 0])), factors[0][:2])
    np.testing.assert_array_equal(kernels.download(hessians), np.zeros((2, 3, 3)))


def test_arguments_may_be_views(backend):
    array = dense.random_counts((4, 3, 6))
    kernels, factors = backend(as_tensor(array), 3, "float64"), dense.random_factors(array.shape, 3)
    views = [kernels.upload(np.repeat(factor.T, 2, axis=1))[:, ::2].T for factor in factors]
    cells, weights = kernels.upload(np.argwhere(array).T).T, kernels.upload(np.repeat(array[array > 0], 2))[::2]
    expected = np.concatenate([dense.mttkrp(array, factors, mode) for mode in range(3)])
    np.testing.assert_allclose(kernels.download(kernels.sampled_mttkrp(views, cells, weights)), expected, rtol=1e-12)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("rank", [1, 5, 16, 32, 33, 100, 120, 130, 250])
def test_row_systems_are_solved_in_their_free_variables_and_fail_one_by_one(backend, rank, dtype):
    generator, count = np.random.default_rng(rank), 9
    roots = generator.normal(size=(count, rank, rank + 3))
    hessians, rhs = roots @ roots.swapaxes(1, 2), generator.normal(size=(count, rank)).astype(dtype)
    free, damping = generator.random((count, rank)) < 0.7, generator.random(count).astype(dtype)
    free[:, -1], free[0], free[1], damping[0] = True, True, False, 0
    hessians[2, -1, -1] *= -1e3  # Indefinite.
    hessians[3], damping[3] = 0, 0  # Singular, which damping cures in the next.
    hessians[4] = 0
    hessians[5, -1, -1], rhs[6, -1] = np.nan, np.inf
    free[7, 0], hessians[7, 0], hessians[7, :, 0], rhs[7, 0] = False, np.nan, np.nan, np.nan  # Never looked at.
    expected = np.zeros((count, rank))
    for k in 0, 1, 4, 7, 8:
        matrix = hessians[k][np.ix_(free[k], free[k])] + float(damping[k]) * np.eye(free[k].sum())
        expected[k, free[k]] = np.linalg.solve(matrix, rhs[k, free[k]])
    kernels = backend(as_tensor(np.ones((2, 2, 2))), 3, dtype)
    solutions, failed = map(kernels.download, kernels.solve_rows(*map(kernels.upload, (hessians, rhs, free, damping))))
    assert failed.dtype == bool and np.flatnonzero(failed).tolist() == [2, 3, 5, 6] and solutions.dtype == dtype
    np.testing.assert_allclose(solutions, expected, rtol=1e-7 if dtype == "float64" else 1e-5, atol=0)


@pytest.mark.parametrize("rank", [3, 130])
def test_a_matrix_that_is_singular_but_for_rounding_fails(backend, rank):
    u = np.random.default_rng(0).uniform(0.1, 1, (20, rank))
    systems = u[:, :, None] * u[:, None, :], u, np.tile(np.arange(rank) < 2, (20, 1)), np.zeros(20)
    kernels = backend(as_tensor(np.ones((2, 2, 2))), 3, "float64")
    assert kernels.download(kernels.solve_rows(*map(kernels.upload, systems))[1]).all()


@pytest.mark.slow_if(lambda backend: backend == "cuda")
@given(st.lists(st.integers(1, 6), min_size=2, max_size=5), st.integers(1, 20), st.floats(0, 1), st.integers(0, 999))
def test_any_small_tensor(backend, shape, rank, density, seed):
    check_every_kernel(backend, dense.random_counts(tuple(shape), density, seed), rank, "float64")


@pytest.mark.parametrize("modes", [[0, 1, 2, 3], [3, 2, 1, 0], [0, 2, 1, 3, 0], [1, 1], [2]])
def test_a_sweep_uses_the_factors_replaced_on_the_way(backend, modes):
    array = dense.random_counts((4, 3, 6, 5)) - 2 * dense.random_counts((4, 3, 6, 5), seed=1)
    kernels, factors = backend(as_tensor(array), 3, "float64"), dense.random_factors(array.shape, 3)
    on_device = list(map(kernels.upload, factors))
    for step, (mode, result) in enumerate(zip(modes, kernels.mttkrp_sweep(on_device, modes), strict=True)):
        np.testing.assert_allclose(kernels.download(result), dense.mttkrp(array, factors, mode), atol=1e-11)
        factors[mode] = dense.random_factors(array.shape, 3, seed=step + 1)[mode]
        on_device[mode] = kernels.upload(factors[mode])


def test_phi_is_the_negative_gradient_by_finite_differences(backend):
    array = dense.random_counts((4, 3, 5))
    kernels, x = backend(as_tensor(array), 2, "float64"), np.concatenate(dense.random_factors(array.shape, 2))

    def value(point):
        return float(kernels.log_ratio(unstack(kernels.upload(point), array.shape)))

    steps = 1e-6 * np.eye(x.size).reshape(-1, *x.shape)
    slopes = [(value(x + step) - value(x - step)) / 2e-6 for step in steps]
    _, phi = kernels.log_ratio_and_phi(unstack(kernels.upload(x), array.shape))
    np.testing.assert_allclose(-kernels.download(phi).ravel(), slopes, rtol=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_zero_model_value_gives_an_infinite_loss_and_a_finite_phi(backend, dtype):
    array = np.ones((3, 4, 2))
    kernels, factors = backend(as_tensor(array), 2, dtype), dense.random_factors(array.shape, 2)
    factors[0][1] = 0
    total, phi = kernels.log_ratio_and_phi([kernels.upload(factor.astype(dtype)) for factor in factors])
    phi = kernels.download(phi)
    assert float(total) == np.inf and np.isfinite(phi).all() and phi[1].min() > 1e20


@pytest.mark.parametrize("value", [1e-55, 0.7071, 1 - 1e-9, 1.0, 1.4142, 2.0, 3.7e41])
def test_the_logarithm_is_accurate(backend, value):
    kernels = backend(SparseTensor([[0, 0]], [value]), 1, "float64")
    total = kernels.log_ratio([kernels.upload(np.ones((1, 1)))] * 2)
    assert float(total) == pytest.approx(value * np.log(value), rel=2e-15, abs=0)


@pytest.mark.parametrize(("order", "entry"), [(5, 1e-5), (8, 1e-6)])
def test_float32_survives_products_of_small_entries(device, order, entry):
    size = round(1 / entry)
    tensor = SparseTensor(np.arange(3)[:, None].repeat(order, axis=1), [1, 2, 3], (size,) * order)
    kernels = open_kernels(tensor, 1, device, np.dtype("float32"), 1)
    factors = [kernels.upload(np.full((size, 1), entry, "float32"))] * order
    (updates := kernels.updates(factors, 0)).run(1)
    np.testing.assert_allclose(kernels.download(updates.phi())[:3, 0], tensor.values / entry, 1e-5)
    diagonal = kernels.download(kernels.gauss_newton(factors).diagonal())
    np.testing.assert_allclose(diagonal[:3, 0], tensor.values / entry**2, rtol=1e-5)


@pytest.mark.parametrize("rank", [1, 2, 7, 8, 9, 31, 100])
def test_the_inverse_of_a_gram_matrix_is_given_only_where_it_is_sound(device, rank):
    kernels = open_kernels(as_tensor(np.ones((2, 2, 2))), 5, device, np.dtype(float), 1)
    columns = np.random.default_rng(rank).random((2 * rank, rank))
    gram = columns.T @ columns
    inverse = kernels.download(kernels.inverse(kernels.upload(gram), 1e6))
    np.testing.assert_allclose(inverse @ gram, np.eye(rank), atol=1e-10)
    assert kernels.inverse(kernels.upload(gram), 0.99 * inverse.max()) is None
    for bad in 0 * gram, np.nan * gram, np.ones((rank + 1, rank + 1)):
        assert kernels.inverse(kernels.upload(bad), 1e6) is None
