import re

import numpy as np
import pytest

import gpucp
from gpucp.analysis.slices import leverages
from tests.analysis.forms import each_form, in_form, noisy_model
from tests.report.examples import facts, report, text


def section(page):
    return page.find(".//*[@id='influence']")


def dots(figure):
    """Each slice's residual and leverage, as its tooltip gives them."""
    found = (re.fullmatch(r"(\d+): residual (.*), leverage (.*)", text(own)).groups() for own in figure.iter("title"))
    return np.array(sorted(tuple(map(float, own)) for own in found))[:, 1:].T


@each_form
def test_each_slice_has_its_residual_and_leverage_and_a_noisy_one_stands_out(form, tmp_path):
    model, means, readings = noisy_model((12, 9, 8), 2)
    readings[7] += np.random.default_rng(1).normal(0, 0.4, (9, 8))
    X, mask, seen = in_form(form, readings)
    page = report(tmp_path, model, X, mask)
    squares = (readings - means) ** 2
    for mode, (figure, factor) in enumerate(zip(section(page).iter("figure"), model.factors, strict=True)):
        residual, leverage = dots(figure)
        assert residual == pytest.approx(squares.mean(tuple({0, 1, 2} - {mode}), where=seen) ** 0.5, rel=0.006)
        assert leverage == pytest.approx(np.diag(factor @ np.linalg.pinv(factor)), rel=0.05)
    assert text(section(page).find("p")).startswith("Standing out: mode0 7")
    assert facts(page)["Fit"].startswith(f"{1 - (squares[seen].sum() / (readings[seen] ** 2).sum()) ** 0.5:.4f}")
    assert ("Missing" in facts(page)) == (not seen.all())


def test_a_slice_that_has_a_component_to_itself_stands_out_and_one_without_cells_is_named(tmp_path):
    factor = np.column_stack([np.ones(20), np.arange(20) == 4])
    model = gpucp.CPModel([1, 1], [factor, np.eye(2) + 1], loss="gaussian")
    X = factor @ model.factors[1].T
    X[9] = np.nan
    found = text(section(report(tmp_path, model, X)))
    assert "Standing out: mode0 4." in found and "Nothing is observed in 1 slice." in found


def test_leverage_ignores_unused_components_and_repeated_columns():
    column = np.arange(1.0, 5)
    model = gpucp.CPModel([1, 1, 0], [np.column_stack([column, -1e200 * column, np.ones(4)]), np.ones((1, 3))])
    assert leverages(model, 0) == pytest.approx(column**2 / 30)


def test_a_long_mode_keeps_the_page_small_and_its_outlier(tmp_path):
    model, _, readings = noisy_model((20_000, 4, 3), 1)
    readings[12_345, 0, 0] += 50
    figure = section(report(tmp_path, model, readings)).find(".//figure")
    assert dots(figure).shape[1] < 1000 and text(figure.find(".//td")) == "12345" == text(figure.find(".//b"))


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_squares_beyond_the_range_of_floats_leave_the_plots_out(tmp_path, size):
    model, _, readings = noisy_model((4, 4, 3), 1)
    assert section(report(tmp_path, model, size * readings)) is None


def test_a_mask_needs_a_tensor(tmp_path):
    with pytest.raises(gpucp.InputError, match="give that too"):
        report(tmp_path, noisy_model((4, 3), 1)[0], None, True)
