import numpy as np
import pytest

import gpucp
from bench.missing import kept_cells
from gpucp import InputError, complete
from tests import dense
from tests.fitting.test_missing import listed, planted_with_holes
from tests.mpi import on_processes

GENERATOR = np.random.default_rng(0)
TRUTH = dense.full([GENERATOR.normal(size=(size, 2)) for size in (14, 12, 10)])
NOISY, MASK = TRUTH + 0.2 * TRUTH.std() * GENERATOR.normal(size=TRUTH.shape), GENERATOR.random(TRUTH.shape) < 0.3
FEW = {"mask": MASK, "seed": 0, "fits": 2, "max_iter": 9}


def error(model, truth=TRUTH, hidden=~MASK):
    return np.linalg.norm((model.to_array() - truth)[hidden]) / np.linalg.norm(truth[hidden])


def test_a_rank_that_is_too_high_predicts_as_well_as_a_fit_that_knows_the_rank():
    knowing = gpucp.decompose(NOISY, 2, mask=MASK, seed=0).model
    model = complete(NOISY, 8, mask=MASK, seed=0)
    assert model.rank == 40 and error(model) < 1.2 * error(knowing) < 0.2  # The noise's own size.
    assert error(gpucp.decompose(NOISY, 8, mask=MASK, seed=0, method="als", max_iter=100).model) > 3 * error(model)


@pytest.mark.parametrize("seed", range(3))
def test_no_strong_component_is_pruned_among_five_modes(seed):
    array, truth = planted_with_holes((8,) * 5, 0.8)
    assert error(complete(array, 3, seed=seed), truth, np.isnan(array)) < 0.01


def test_exact_data_are_recovered():
    assert error(complete(np.where(MASK, TRUTH, np.nan), 2, seed=0)) < 1e-5


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_unit_of_the_data_does_not_matter(scale):
    np.testing.assert_allclose(
        complete(NOISY * scale, 3, **FEW).to_array() / scale, complete(NOISY, 3, **FEW).to_array(), atol=1e-7
    )


def test_every_device_gives_the_same_and_goes_on_from_a_checkpoint(device, tmp_path):
    options = FEW | {"device": device, "checkpoint": tmp_path / "run"}
    complete(NOISY, 2, callback=lambda seen: seen.iteration == 4, **options)
    expected = complete(NOISY, 2, device="numpy", **FEW).to_array()
    np.testing.assert_allclose(complete(NOISY, 2, **options).to_array(), expected, atol=1e-7)


def test_float32():
    assert error(complete(NOISY, 3, mask=MASK, seed=0, dtype="float32")) < 0.1


def test_a_slice_with_nothing_observed_is_predicted_as_a_usual_one():
    truth = dense.full([1 + 0.1 * np.random.default_rng(size).random((size, 1)) for size in (20, 6, 5)])
    with pytest.warns(UserWarning, match="Nothing is observed in 1 of the 20 slices"):
        model = complete(truth, 1, mask=(np.arange(20) != 3)[:, None, None], seed=0)
    np.testing.assert_allclose(model.to_array()[3], truth[3], rtol=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "No cell is missing"), ({"mask": MASK, "fits": 0}, "fits must be"), ({"mask": MASK & False}, "hides every")],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        complete(NOISY, 2, **options)


@on_processes(2)
def test_under_mpi(comm, _):
    options = {"seed": 0, "fits": 2, "max_iter": 9, "device": "numpy"}
    model = complete(listed(NOISY, MASK & (np.arange(10) % 2 == comm.rank)), 2, comm=comm, **options)
    np.testing.assert_allclose(model.to_array(), complete(NOISY, 2, mask=MASK, **options).to_array(), atol=1e-7)


@pytest.mark.filterwarnings("ignore:Nothing is observed")
@pytest.mark.parametrize(
    ("name", "rank", "hidden", "published"),
    [
        ("birmingham-parking", 20, "cells", (0.0770, 25.57)),
        ("birmingham-parking", 20, "fibres", (0.1216, 74.29)),
        pytest.param("hangzhou-metro", 30, "cells", (0.1977, 33.68), marks=pytest.mark.slow),
        pytest.param("hangzhou-metro", 30, "fibres", (0.2137, 76.11), marks=pytest.mark.slow),
    ],
)
def test_the_published_figures_are_beaten(data, name, rank, hidden, published):
    array = np.load(data / "arrays" / f"{name}.npz")["X"].astype(float)
    kept = kept_cells(array.shape, hidden)
    scored = ~kept & (array != 0)
    errors = (complete(array, rank, mask=kept & (array != 0), seed=0).to_array() - array)[scored]
    assert np.mean(abs(errors) / array[scored]) < published[0] and np.sqrt(np.mean(errors**2)) < published[1]
