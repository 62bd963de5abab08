"""The sampling kernels of every back end, against dense formulas."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpucp import SparseTensor, as_tensor, losses
from gpucp.backends.cpu import sampler as cpu_sampler
from gpucp.backends.devices import open_data
from gpucp.backends.protocols import unstack
from gpucp.backends.sampling.sampler import EXTRAPOLATE, Descent, Gradient, Mirroring, MirrorMemory, MirrorPlan, Moments
from gpucp.backends.sampling.strata import AS_ZERO, LEAVE_OUT, LOOK_UP, make_strata
from gpucp.base.hashing import random_keys
from gpucp.tensor import DenseData, SparseData
from tests import dense

X = dense.random_counts((5, 4, 6), 0.3)
KINDS = ["uniform", "stratified", "semi-stratified", "dense"]


@pytest.fixture(params=["numpy", "cpu", "cpu-team", pytest.param("cuda", marks=pytest.mark.gpu)])
def open_sampler(request, monkeypatch):
    device, _, form = request.param.partition("-")
    if form == "team":  # Small problems would get one thread and one call.
        monkeypatch.setattr(cpu_sampler, "_LINES_PER_THREAD", 1)
        monkeypatch.setattr(cpu_sampler, "_LINES_PER_CALL", 5000)
    return lambda data, rank, **options: sampler_of(data, rank, device, **options)


def sampler_of(data, rank, device="numpy", in_place=False, dtype="float64"):
    data = DenseData(data) if in_place else SparseData(as_tensor(data))
    return open_data(data, rank, device, np.dtype(dtype), 3).sampler()


def cell_strata(kind, array, draws):
    if kind in ("uniform", "dense"):
        return make_strata(0, 0, draws, array.size, LOOK_UP)
    overlap = LEAVE_OUT if kind == "stratified" else AS_ZERO
    return make_strata(draws, np.count_nonzero(array), draws, array.size, overlap)


def fibre_strata(array, mode, draws, in_place):
    every = array.size // array.shape[mode]
    if in_place:
        return make_strata(0, 0, draws, every, LOOK_UP)
    return make_strata(draws, int(array.any(axis=mode).sum()), draws, every, LEAVE_OUT)


def exact_gradient(array, factors, loss):
    slopes = loss.derivative(array, dense.full(factors)) * (array != 0 if loss.ignores_zeros else 1)
    return np.concatenate([dense.mttkrp(slopes, factors, mode) for mode in range(array.ndim)])


def gradients(sampler, factors, plan, key, steps=1):
    """Through the fused kernel: at a rate of 0, the last gradient and the sum of all their squares."""
    x = sampler.kernels.upload(np.concatenate(factors))
    rule, keys = Descent(0.0, 1.0, 1.0, False, 0.0, 0.0), random_keys(key, 0, steps)
    moments = sampler.descend(Moments(x, 0 * x, 0 * x), x, plan, rule, np.zeros(steps), keys)
    return map(sampler.kernels.download, moments[1:])


def close(actual, expected, tolerance=1e-11):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("kind", [*KINDS, "exact zeros"])
def test_the_mean_sampled_gradient_is_the_exact_gradient(open_sampler, kind):
    """The mean of many small samples lies within five standard errors, which are small beside the gradient."""
    factors, loss = dense.random_factors(X.shape, 2), losses.Poisson()
    sampler, plan = open_sampler(X, 2, in_place=kind == "dense"), Gradient(loss, cell_strata(kind, X, 25), False)
    if kind == "exact zeros":
        plan = Gradient(loss, plan.strata._replace(anywhere=0), True)
    assert 1 not in (plan.strata.listed_weight, plan.strata.anywhere_weight)
    steps = 3000
    x, keys = sampler.kernels.upload(np.concatenate(factors)), random_keys(1, 0, steps)
    # A momentum this near 1 weighs all steps alike.
    rule = Descent(1 - 2.0**-30, 1.0, 1 / steps, False, 0.0, 0.0)
    _, mean, square = map(
        sampler.kernels.download, sampler.descend(Moments(x, 0 * x, 0 * x), x, plan, rule, np.zeros(steps), keys)
    )
    mean, exact = mean * 2.0**30 / steps, exact_gradient(X, factors, loss)
    errors = np.sqrt(np.maximum(square - mean**2, 0) / steps) + 1e-4
    assert (np.abs(mean - exact) < 5 * errors).all() and np.linalg.norm(errors) < 2 / steps**0.5 * np.linalg.norm(exact)


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("device", ["numpy", "cpu"])
def test_the_mean_gradient_over_sampled_fibres_is_the_exact_gradient(device, in_place):
    array = dense.random_counts((5, 7, 6), 0.15)
    factors, sampler = dense.random_factors(array.shape, 2), sampler_of(array, 2, device, in_place)
    exact = unstack(exact_gradient(array, factors, losses.Beta(0.5)), array.shape)
    for mode in range(3):
        strata = fibre_strata(array, mode, 7, in_place)
        drawn = [np.subtract(*sampler.fibre_sums(np.concatenate(factors), mode, 0.5, strata, k)) for k in range(400)]
        errors = np.std(drawn, axis=0) / 20
        assert (np.abs(np.mean(drawn, axis=0) - exact[mode]) < 5 * errors).all()
        assert 0 < np.linalg.norm(errors) < 0.1 * np.linalg.norm(exact[mode])


@pytest.mark.parametrize("kind", KINDS)
def test_a_sample_larger_than_the_tensor_gives_every_losss_exact_gradient(open_sampler, kind):
    factors = dense.random_factors(X.shape, 3)
    for loss in dense.LOSSES:
        array = X + 1 if loss.domain == "positive" else (X > 0) * 1.0 if loss.domain == "binary" else X
        plan = Gradient(loss.simplest(), cell_strata(kind, array, 10**6), False)
        gradient, _ = gradients(open_sampler(array, 3, in_place=kind == "dense"), factors, plan, 0)
        close(gradient, exact_gradient(array, factors, loss))


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize(("shape", "rank"), [((40, 70), 17), ((3, 19, 6), 3), ((4, 1, 5, 3), 3)])
def test_all_fibres_give_the_exact_sums(open_sampler, shape, rank, in_place):
    array = dense.random_counts(shape, 0.1)
    factors, sampler = dense.random_factors(shape, rank), open_sampler(array, rank, in_place=in_place)
    x, model = sampler.kernels.upload(np.concatenate(factors)), dense.full(factors)
    for mode, beta in zip(range(len(shape)), (1.0, -0.5, 2.5, 1.0), strict=False):
        p, n = map(
            sampler.kernels.download, sampler.fibre_sums(x, mode, beta, fibre_strata(array, mode, 999, in_place), 0)
        )
        close(p, dense.mttkrp(model ** (beta - 1), factors, mode))
        close(n, dense.mttkrp(array * model ** (beta - 2), factors, mode))


@pytest.mark.parametrize("kind", KINDS)
def test_a_key_gives_every_back_end_the_same_cells_with_their_true_values(open_sampler, kind):
    array = dense.random_counts((9, 30, 7), 0.2)
    sampler, strata = open_sampler(array, 3, in_place=kind == "dense"), cell_strata(kind, array, 150)
    indices, values, weights = drawn = list(map(sampler.kernels.download, sampler.draw(strata, 2**62 + 5)))
    np.testing.assert_equal(drawn, list(sampler_of(array, 3, in_place=kind == "dense").draw(strata, 2**62 + 5)))
    true, known = array[tuple(indices.T)], 150 if kind == "semi-stratified" else strata.size
    np.testing.assert_array_equal((weights * values)[:known], (weights * true)[:known])
    assert true[: strata.listed].all() and not values[known:].any()
    assert (weights == 0).sum() == (np.count_nonzero(true[150:]) if kind == "stratified" else 0)


def test_sampling_spans_1e30_cells(open_sampler):
    tensor = SparseTensor([[0] * 6, [10**5 - 1] * 6], [2, 3])
    sampler = open_sampler(tensor, 1)
    strata = make_strata(5, 2, 600, math.prod(tensor.shape), LEAVE_OUT)
    indices, values, weights = map(sampler.kernels.download, sampler.draw(strata, 0))
    assert values[:3].tolist() == [2, 3, 0] and weights.sum() == pytest.approx(1e30)
    assert np.abs(indices[2:].mean(axis=0) / 1e5 - 0.5).max() < 0.05
    assert np.abs(np.corrcoef(indices[2:].T) - np.eye(6)).max() < 0.2


@pytest.mark.parametrize(("shape", "rank", "dtype"), [((5, 4, 6), 3, "float32"), ((40, 70), 17, "float64")])
def test_descent_follows_adams_formulas(open_sampler, shape, rank, dtype):
    array, loss = dense.random_counts(shape), losses.Poisson()
    sampler, x = open_sampler(array, rank, dtype=dtype), np.concatenate(dense.random_factors(shape, rank))
    scales, rates, keys = np.arange(x.size).reshape(x.shape) % 3 / 2, np.array([0.9, 0.2, 0.1]), random_keys(0, 0, 3)
    plan = Gradient(loss, make_strata(20, np.count_nonzero(array), 0, array.size, AS_ZERO), True)
    start = Moments(*map(sampler.kernels.upload, (x, 0 * x, 0 * x)))
    rule = Descent(0.9, 0.99, 0.01, True, 0.2, 0.1, 1.2)
    moved = sampler.descend(start, sampler.kernels.upload(scales), plan, rule, rates, keys)
    np.testing.assert_array_equal(sampler.kernels.download(start.x), x)
    first = second = 0
    for rate, key in zip(rates, keys.tolist(), strict=True):
        indices, values, weights = sampler_of(array, rank).draw(plan.strata, key)
        sample = np.zeros(shape)
        np.add.at(sample, tuple(indices.T), weights * values)
        g = exact_gradient(sample, unstack(x, shape), loss)
        first, second = 0.9 * first + 0.1 * g, 0.99 * second + 0.01 * g**2
        step = np.clip(first / np.sqrt(second), -1.2, 1.2)
        x = np.maximum.reduce([x - rate * scales * step, 0.2 * x, np.minimum(x, 0.1 * scales)])
    for actual, expected in zip(moved, (x, first, second), strict=True):
        close(sampler.kernels.download(actual), expected, 1e-10 if dtype == "float64" else 1e-4)


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize(
    ("beta", "power", "shift", "simplex"), [(0.5, -0.5, 0, False), (1, 1, 0, False), (3, 2, 1, False), (1, 1, 0, True)]
)
def test_mirror_steps_agree_with_numpy(open_sampler, beta, power, shift, simplex, in_place):
    array = dense.random_counts((21, 9, 12), 0.1)
    x = np.concatenate(dense.random_factors(array.shape, 3))
    rule = Mirroring(beta, power, 0.3, 1.5, 2, 0.2, 0.5, shift, 0.05, simplex)
    plans = [MirrorPlan(fibre_strata(array, mode, 70, in_place), rule) for mode in range(3)]
    schedule = np.array([0, 2, EXTRAPOLATE, 1, 0]), np.array([1.0, 1.2, 0.9, 0.5, 0.7]), random_keys(0, 0, 5)
    sampler, start = open_sampler(array, 3, in_place=in_place), MirrorMemory(x, 0 * x, x)
    moved = sampler.mirror(MirrorMemory(*map(sampler.kernels.upload, start)), plans, *schedule)
    expected = sampler_of(array, 3, in_place=in_place).mirror(start, plans, *schedule)
    for own, right in zip(moved, expected, strict=True):
        close(sampler.kernels.download(own), right)


@given(
    st.sampled_from(["f8", "f4", "f2", ">f8", "i8", "i4", "i2", "i1", "u8", "u4", "u2", "u1", "?"]),
    st.permutations(range(3)),
    st.sampled_from([1, -1, 2]),
)
def test_the_cpu_reads_any_type_and_layout(kind, axes, step):
    array = (X * (-1 if "i" in kind else 25)).astype(kind).transpose(axes)[:, ::step]
    array.flags.writeable = False
    sampler = sampler_of(array, 1, "cpu", in_place=True)
    np.testing.assert_array_equal(sampler.draw(cell_strata("dense", array, 999), 0).values, array.ravel())
    assert np.shares_memory(sampler.array, array) == (kind not in ("f2", ">f8", "u8"))
