import multiprocessing
import os
import pickle
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import gpucp
from gpucp import CPModel, InputError, decompose
from gpucp.backends.reference import kernels as reference
from gpucp.solvers import MU
from tests import dense

X = dense.planted_counts()


def same_model(a, b, tolerance=0.0):
    np.testing.assert_allclose(dense.model_array(a), dense.model_array(b), rtol=0, atol=tolerance * X.max())


@pytest.mark.slow_if(lambda device: device == "cuda")
def test_result_is_in_standard_form_and_reports_the_true_objective(method, device):
    result = decompose(X, 4, seed=0, device=device, **method)
    weights, factors = result.model
    assert result.objective == pytest.approx(dense.loss(X, dense.model_array(result.model), result.loss), rel=1e-10)
    assert result.objective == pytest.approx(gpucp.objective(X, result.model, result.loss), rel=1e-10)
    assert (np.diff(weights) <= 0).all() and weights[-1] > 0
    for factor in factors:
        np.testing.assert_allclose(np.linalg.norm(factor, 1 if result.loss == "poisson" else 2, axis=0), 1)
    assert [record.iteration for record in result.history] == list(range(result.iterations + 1))
    assert (result.device, result.model.method, result.model.loss) == (device, method["method"], result.loss)
    assert pickle.loads(pickle.dumps(result)).history == result.history == result.model.history


def test_back_ends_and_precisions_agree(method):
    options = {"seed": 3, "max_iter": 10, "tol": 0, **method}
    exact = decompose(X, 3, device="numpy", **options)
    same_model(decompose(X, 3, device="cpu", **options).model, exact.model, 1e-9)
    for device in "numpy", "cpu":
        assert decompose(X, 3, device=device, dtype="float32", **options).objective == pytest.approx(
            exact.objective, 1e-3
        )


@pytest.mark.parametrize(
    ("array", "options", "expected"),
    [
        (X, {}, ("search", "poisson")),
        (X / 3, {}, ("search", "gaussian")),
        (-X, {}, ("search", "gaussian")),
        (X, {"loss": "gaussian"}, ("search", "gaussian")),
        (X, {"nonnegative": False}, ("search", "gaussian")),
        (X / 3, {"loss": gpucp.losses.Poisson()}, ("search", "poisson")),
    ],
)
def test_auto_follows_the_data_and_the_loss(array, options, expected):
    result = decompose(array, 1, max_iter=1, **options)
    assert (result.method, result.loss) == expected and all(name in str(result) for name in expected)


def test_a_seed_repeats_and_leaves_numpys_global_generator_alone(method):
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    first = decompose(X, 3, max_iter=5, **method)
    same_model(decompose(X, 3, max_iter=5, seed=first.seed, **method).model, first.model)
    assert decompose(X, 3, max_iter=5, seed=first.seed + 1, **method).objective != first.objective
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_a_seed_gives_every_method_and_device_the_same_start_with_the_datas_total():
    starts = [
        decompose(X, 3, method=m, device=d, seed=5, max_iter=0).model for m in ("mu", "popt") for d in ("cpu", "numpy")
    ]
    for start in starts:
        same_model(start, starts[0])
    assert starts[0].weights.sum() == pytest.approx(X.sum())


def test_the_best_of_several_starts_is_returned():
    result = decompose(X, 5, starts=6, seed=0, max_iter=3)
    objectives = [start.objective for start in result.starts]
    assert len(set(objectives)) == 6 and result.objective == min(objectives)
    assert gpucp.objective(X, result.model) == pytest.approx(result.objective)
    assert objectives[0] == decompose(X, 5, seed=0, max_iter=3).objective


def test_the_best_iterate_is_returned_when_a_method_goes_uphill():
    result = decompose(X, 3, method=MU(inner=1, kappa=5, kappa_tol=1e-3), seed=0, max_iter=30, tol=0)
    objectives = [record.objective for record in result.history]
    assert objectives[-1] > min(objectives) == result.objective == pytest.approx(gpucp.objective(X, result.model))


def test_each_limit_names_itself(method):
    limited = decompose(X, 3, max_iter=90, tol=0, **method)
    assert (limited.stop_reason, limited.iterations, limited.converged) == ("max_iter", 90, False)
    timed = decompose(X, 3, max_iter=10**9, max_time=0.05, tol=0, starts=50, **method)
    assert (timed.stop_reason, len(timed.starts), timed.converged) == ("max_time", 1, False)
    loose = decompose(X, 3, seed=0, tol=1e-2, **method)
    assert (loose.stop_reason, loose.converged) == ("tol", True)
    assert loose.history[-2].objective == pytest.approx(loose.history[-1].objective, rel=1e-2)


def test_heavy_damping_is_not_taken_for_convergence():
    heavy = decompose(X, 3, method=gpucp.solvers.POPT(damping=1e12), seed=0, tol=1e-4)
    assert heavy.objective < 1.01 * decompose(X, 3, seed=0).objective


def test_a_callback_sees_each_iteration_and_can_stop_the_fit(method):
    seen = []
    result = decompose(X, 3, starts=4, callback=lambda step: seen.append(step) or step.iteration == 3, **method)
    assert (result.stop_reason, result.iterations, len(result.starts)) == ("callback", 3, 1)
    assert [step.objective for step in seen] == [record.objective for record in result.history[1:]]
    assert gpucp.objective(X, seen[0].model) == pytest.approx(seen[0].objective)


def test_an_interrupt_inside_an_iteration_keeps_the_last_whole_model(method, monkeypatch):
    tensor = gpucp.as_tensor(X)
    expected = decompose(tensor, 3, seed=0, max_iter=4, device="numpy", **method)
    armed, row_products = [], reference._row_products

    def interrupt_the_second_kernel(*arguments, **options):
        if armed and armed.pop():
            raise KeyboardInterrupt
        return row_products(*arguments, **options)

    monkeypatch.setattr(reference, "_row_products", interrupt_the_second_kernel)
    options = {"seed": 0, "starts": 3, "device": "numpy", **method}
    result = decompose(tensor, 3, callback=lambda s: s.iteration == 4 and armed.extend([1, 0]), **options)
    assert (result.stop_reason, result.iterations, result.converged) == ("interrupted", 4, False)
    same_model(result.model, expected.model)


def threaded_fit(seed, **options):
    tensor = gpucp.as_tensor(dense.random_counts((60, 70, 80)))
    result = decompose(tensor, 16, **{"seed": seed, "max_iter": 3, "threads": 2, "device": "cpu", **options})
    assert tensor._device_copies["cpu"][1].plan.parts == 2
    return tensor, result


def threaded_objective(seed):
    return threaded_fit(seed)[1].objective


def test_a_real_ctrl_c_during_threaded_kernels():
    expected = threaded_objective(0)
    timer = threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        tensor, result = threaded_fit(
            0, max_iter=2000, tol=0, callback=lambda step: step.iteration == 1 and timer.start()
        )
    finally:
        signal.signal(signal.SIGINT, previous)
    assert result.stop_reason == "interrupted"
    assert gpucp.objective(tensor, result.model) == pytest.approx(result.objective, rel=1e-10)
    assert threaded_objective(0) == expected


def test_python_threads_can_share_a_tensor_and_blas_gets_its_threads_back():
    tensor, _ = threaded_fit(0)
    before = threadpoolctl.threadpool_info()

    def fit(rank):
        return decompose(tensor, rank, seed=0, max_iter=3, threads=2).objective

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(fit, [16, 16, 24, 9])) == list(map(fit, [16, 16, 24, 9]))
    assert threadpoolctl.threadpool_info() == before


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("how", ["fork", "spawn"])
def test_a_process_pool_after_a_threaded_fit(how):
    expected = [threaded_objective(seed) for seed in range(2)]
    with ProcessPoolExecutor(2, multiprocessing.get_context(how)) as pool:
        assert list(pool.map(threaded_objective, range(2), timeout=200)) == expected


def test_progress_goes_to_stderr_and_only_when_wanted(capsys):
    decompose(X, 2, max_iter=3)
    assert capsys.readouterr() == ("", "")
    decompose(X, 2, max_iter=3, starts=2, progress=True)
    out, err = capsys.readouterr()
    assert not out and "search, start 2 of 2" in err and "objective" in err


def test_a_start_is_unchanged_and_its_scaling_does_not_matter(method):
    factors = dense.random_factors(X.shape, 2)
    start = CPModel([50, 0.1], factors)
    twin = CPModel([1, 1], [factors[0], np.asfortranarray(factors[1] * [50, 0.1]), factors[2]])
    fits = [decompose(X, 2, init=init, max_iter=8, **method) for init in (start, start, twin)]
    assert start.weights.tolist() == [50, 0.1] and all(map(np.array_equal, start.factors, factors))
    assert fits[0].history[0].objective == pytest.approx(gpucp.objective(X, start, fits[0].loss))
    same_model(fits[0].model, fits[1].model)
    same_model(fits[0].model, fits[2].model, 1e-9)


@pytest.mark.parametrize("fixed", [(0,), (2,), (0, 1), (1, 2)])
@pytest.mark.slow_if(lambda device: device != "cpu")
def test_fixed_modes_keep_their_factors_scale_and_order(method, device, fixed):
    best = decompose(X, 3, seed=0, starts=3, tol=1e-12, **method)
    factors = dense.random_factors(X.shape, 3)
    for mode in fixed:
        factors[mode] = best.model.factors[mode][:, ::-1] * [3, 0.5, 7]
    start = CPModel(np.ones(3), factors)
    result = decompose(X, 3, init=start, fixed_modes=fixed, starts=2, seed=0, tol=1e-12, device=device, **method)
    for mode in fixed:
        np.testing.assert_array_equal(result.model.factors[mode], factors[mode])
    assert gpucp.objective(X, result.model) == pytest.approx(result.objective, rel=1e-9)
    assert result.objective == pytest.approx(best.objective, rel=1e-5)


@pytest.mark.parametrize("name", ["mu", "popt"])
def test_a_start_that_is_zero_at_a_nonzero_is_repaired_unless_that_factor_is_fixed(name):
    start = decompose(X, 3, seed=0).model
    cell = np.argwhere(X)[0]
    start.factors[0][cell[0]] = start.factors[1][cell[1]] = 0
    assert decompose(X, 3, method=name, init=start).objective < 1.001 * decompose(X, 3, seed=0).objective
    with pytest.raises(InputError, match=rf"fixed factors make the model zero at \({cell[0]}, "):
        decompose(X, 3, method=name, init=start, fixed_modes=[0])


def test_labels_travel_into_the_model_and_a_start_with_others_is_refused():
    tensor = gpucp.SparseTensor([[0, 0], [1, 1]], [1, 2], labels=[["a", "b"], None], mode_names=["x", "y"])
    model = decompose(tensor, 1).model
    assert (model.labels, model.mode_names) == (tensor.labels, ("x", "y"))
    with pytest.raises(InputError, match="label 'b' at index 0 of mode 0; the tensor has 'a'"):
        decompose(tensor, 1, init=CPModel(*model, labels=[["b", "a"], None]))


START = dense.random_model(X.shape, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 0}, "rank must be a whole number of at least 1, not 0"),
        ({"rank": 2.5}, "rank"),
        ({"rank": True}, "rank"),
        ({"rank": 10**9}, "GB"),
        ({"method": "sgd"}, "'sgd'.*auto, als, mu, popt"),
        ({"method": "mu", "loss": "gaussian"}, "can't minimise the gaussian loss. These can: als"),
        ({"method": "popt", "nonnegative": False}, "needs nonnegative"),
        ({"X": -X, "method": "mu"}, r"at \(\d+, \d+, \d+\) is negative"),
        ({"X": np.zeros((2, 2))}, "empty"),
        ({"X": X * 1e200}, "Rescale"),
        ({"X": X * 1e30, "dtype": "float32"}, "use float64"),
        ({"init": dense.random_model((2, 2, 2), 2)}, r"has shape \(2, 2, 2\), but the tensor has shape \(14, 11, 9\)"),
        ({"init": START, "rank": 3}, "has rank 2, but rank 3"),
        ({"init": CPModel([1, -1], START.factors)}, "negative entry"),
        ({"init": "nvecs"}, "'random', 'svd', a CPModel or a list of factors"),
        ({"init": START.factors[0]}, "must be a CPModel"),
        ({"fixed_modes": [0]}, "needs a model as init"),
        ({"fixed_modes": [3], "init": START}, "numbered 0 to 2"),
        ({"fixed_modes": 1, "init": START}, "sequence"),
        ({"fixed_modes": [1], "init": CPModel([1, 1], [f * [1, 0] for f in START.factors])}, "Column 1 .* all zeros"),
        ({"fixed_modes": [0, 1, 2], "init": START}, "nothing to fit"),
        *(({"device": name}, "Unknown device.*auto, cuda, cuda:N, cpu") for name in ("tpu", "cuda:", "cuda:-1", 0)),
        ({"dtype": "int32"}, "dtype"),
        *(({name: -1}, name) for name in ("starts", "seed", "max_iter", "max_time", "tol", "threads", "callback")),
        ({"tol": np.nan}, "tol"),
    ],
)
def test_bad_arguments_name_their_cause(options, message):
    with pytest.raises(InputError, match=message):
        decompose(**{"X": X, "rank": 2, **options})
