"""`CPModel.plot`, and the tables for notebooks."""

import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import gpucp
from tests.report.examples import AWKWARD, along, awkward, bars, flows, panel, parsed, report, text


def texts(items):
    return [item.get_text() for item in items]


def test_the_figure_has_the_panels_of_the_page(tmp_path):
    figure, page = flows().plot(), report(tmp_path, flows())
    assert [title.partition(":")[0][-1] for title in texts(figure.texts)] == list("1032") and len(figure.axes) == 12
    _, weekdays, hosts, ports = figure.axes[:4]
    assert [bar.get_height() for bar in weekdays.patches] == pytest.approx(np.arange(1, 8) / 28)
    assert texts(weekdays.get_xticklabels())[::6] == ["Mon", "Sun"] and weekdays.get_title("left") == "weekday"
    assert figure.axes[4].patches[0].get_data().values.argmax() == 73
    assert [bar.get_width() for bar in ports.patches] == pytest.approx([5 / 8, 2 / 8, 1 / 8])
    for mode, axes in (2, hosts), (3, ports):
        assert [*zip(texts(axes.texts), texts(axes.get_yticklabels()), strict=True)] == bars(panel(page, 1, mode))


def test_choosing_components():
    model = gpucp.CPModel(np.arange(12), [np.ones((1, 12))] * 2)
    assert texts(model.plot().texts)[::10] == ["Component 11: weight 11 (17%)", "The 10 heaviest of 12 components."]
    assert [title[:11] for title in texts(model.plot(np.array([3, 1])).texts)] == ["Component 3", "Component 1"]
    assert model.plot(0)._repr_png_().startswith(b"\x89PNG")
    for components, message in (12, "no component 12"), ([-1], "at least 0"), ("1", "whole number"), ([], "empty"):
        with pytest.raises(gpucp.InputError, match=message):
            model.plot(components)


def test_negative_entries_go_below_the_axis():
    axes = along(None, [3, -4]).plot().axes[0]
    assert sum(np.reshape([bar.get_height() for bar in axes.patches], (2, 2))) == pytest.approx([0.6, -0.8])


@pytest.mark.filterwarnings("error")
def test_awkward_labels_stay_text_inside_their_panel():
    with matplotlib.rc_context({"figure.autolayout": True}):
        figure = awkward().plot(0)
    FigureCanvasAgg(figure).draw()  # Read as mathematics, one of the labels would raise an error here.
    axes, neighbour = figure.axes
    assert texts(axes.texts)[4:7] == [shown or label for label, shown in AWKWARD.items()][4:7]
    assert all(label.get_window_extent().x1 <= axes.bbox.x1 for label in axes.texts)
    assert axes.get_tightbbox().x1 < neighbour.bbox.x0 and neighbour.get_tightbbox().x1 <= figure.bbox.x1


def test_pyplot_is_left_alone():
    pyplot = sys.modules.get("matplotlib.pyplot")
    assert flows().plot(2).canvas.manager is None and sys.modules.get("matplotlib.pyplot") is pyplot


def test_a_result_and_a_model_in_a_notebook():
    X = gpucp.SparseTensor([[0, 0], [1, 1]], [3, 1], labels=[["ann", "<b>bob"], None], mode_names=["user", "hour"])
    result = gpucp.decompose(X, 2, seed=0, device="numpy")
    for shown in result, result.model:
        table = parsed(shown._repr_html_())
        assert table.find(".//pre").text == repr(shown) and len(table.findall(".//svg")) == 2
        assert bars(table) == [("ann", "100%"), ("<b>bob", "100%")]
    table = parsed(awkward()._repr_html_())
    assert table.find(".//script") is None and table.find(".//img") is None
    assert "mathjax_ignore" in table[0].get("class")  # Or the notebook would typeset $x$.


def test_a_notebook_gets_little_of_a_large_model(monkeypatch):
    model = gpucp.CPModel(np.ones(30), [np.ones((2, 30))] * 2)
    assert len(parsed(model._repr_html_()).find(".//tbody")) == 10
    monkeypatch.setattr("gpucp.report.html._MOST_ENTRIES", 100)
    assert model._repr_html_() is None


def test_a_tensor_in_a_notebook():
    X = gpucp.SparseTensor([[1, 7]], [2.5], (2, 10**12), labels=[["a", "<i>\x1b"], None], mode_names=["<u>", "t"])
    rows = [list(map(text, row)) for row in parsed(X._repr_html_()).iter("tr")]
    assert rows[1:3] == [["<u>", "2", "a", r"<i>\x1b"], ["t", "1,000,000,000,000", "0", "999999999999"]]
    assert rows[4] == [r"<i>\x1b", "7", "2.5"] and "0 nonzeros" in gpucp.as_tensor([[0, 0]])._repr_html_()
