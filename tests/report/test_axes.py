"""Ordered modes, read back from the page's pictures."""

import datetime as dt
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpucp
from tests.report.examples import along, bars, flows, heights, panel, report, text, ticks


@pytest.fixture
def drawn(tmp_path):
    return lambda *arguments: panel(report(tmp_path, along(*arguments)), 0, 0)


def test_weekdays_are_put_in_order_and_days_lie_at_their_dates(tmp_path):
    page = report(tmp_path, flows())
    assert heights(panel(page, 1, 1)) == pytest.approx(np.arange(1, 8) / 7, abs=1e-3)
    assert list(ticks(panel(page, 1, 1))) == ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
    assert np.flatnonzero(heights(panel(page, 0, 0))).tolist() == [73]
    starts = {"2021": 0, "Feb": 31, "Mar": 59, "Apr": 90}
    assert ticks(panel(page, 0, 0)) == pytest.approx({name: (at + 0.5) / 120 for name, at in starts.items()}, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "labels", "expected"),
    [
        ("x", ["March", "January", "April"], [2, 0, 1, 3]),
        ("x", ["10:00", "9:00", "12:00"], [2, 1, 0, 3]),
        ("x", [dt.time(2), dt.time(0), dt.time(1)], [2, 3, 1]),
        ("x", ["2021-03-04", "2021-03-01", "2021-03-02"], [2, 3, 0, 1]),
        ("x", ["2020-12", "2021-03", "2021-01"], [1, 3, 0, 2]),
        ("x", [dt.date(2021, 3, 1), dt.date(2021, 3, 8), None], [1, 2]),
        ("x", [0.3, 0.1, 0.4], [2, 0, 1, 3]),
        ("pickup_hour", [3, 0, 1], [2, 3, 0, 1]),
        ("bytes:log10", [0, 10, 10**6], [1, 2, 3]),
        ("bytes:bin=500", [0, 500, 1500], [1, 2, 0, 3]),
        ("x", None, [1, 2, 3]),
    ],
)
def test_ordered_modes_are_in_order_with_their_gaps(drawn, name, labels, expected):
    assert heights(drawn(labels, [1, 2, 3], name)) == pytest.approx(np.divide(expected, max(expected)), abs=1e-3)


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("port", [22, 23, 80]),
        ("holiday", [1, 2, 3]),
        ("x", ["May", "June", "Bob"]),
        ("x", ["2021-13-45", "2021-01-01", "2021-01-02"]),
        ("ts:text", ["2021-01-01", "2021-01-02", "2021-01-03"]),
        ("lat:round=1+lon:round=1", [(0.1, 0.2), (0.1, 0.3), (0.2, 0.2)]),
    ],
)
def test_other_modes_are_bars(drawn, name, labels):
    assert [share for _, share in bars(drawn(labels, [1, 2, 3], name))] == ["50%", "33%", "17%"]


@pytest.mark.parametrize("bin", ["hourofday", "weekday", "hourofweek", "minuteofday", "monthofyear", "dayofyear", "6h"])
def test_the_bins_of_events_are_series(tmp_path, bin):
    X = gpucp.from_events({"ts": ["2021-03-04 09:15", "2021-05-01 22:00"], "user": ["a", "a"]}, [f"ts:{bin}", "user"])
    column = np.bincount(X.indices[:, 0], minlength=X.shape[0])[:, None]
    figure = panel(
        report(tmp_path, gpucp.CPModel([1], [column, [[1]]], labels=X.labels, mode_names=X.mode_names)), 0, 0
    )
    found = heights(figure)
    assert np.flatnonzero(found) / len(found) == pytest.approx(X.indices[:, 0] / X.shape[0], abs=2e-3)
    assert 2 <= len(ticks(figure)) <= 7


@given(st.integers(2, 5000), st.floats(0, 1), st.sampled_from([1, 60, 3600, 86_400, 7 * 86_400]))
def test_a_spike_keeps_its_place_and_its_date_on_an_axis_of_any_length(drawn, length, where, seconds):
    labels = [dt.datetime(2019, 11, 7, 5) + dt.timedelta(seconds=seconds * step) for step in range(length)]
    values, row = np.ones(length), round(where * (length - 1))
    values[row] = 9
    figure = drawn(labels, values)
    found = heights(figure)
    assert abs(found.argmax() - row / (length - 1) * (len(found) - 1)) <= 0.5 and len(found) <= 750
    assert (found.min(), found.max()) == (0.111, 1) and f"Peaks: {labels[row]:%Y-%m-%d %H:%M}" in text(figure)
    assert ticks(figure)


def test_stray_values_do_not_squeeze_a_scale(tmp_path):
    labels = [-900.0, *np.linspace(40, 41, 101).round(2).tolist()]
    page = report(tmp_path, along(labels, [0.01, *np.ones(101)], "lat:round=2"))
    assert len(heights(panel(page, 0, 0))) == 101 and "the axis is cut" in text(page.find(".//footer"))
    assert heights(panel(report(tmp_path, along(labels, np.ones(102), "lat:round=2")), 0, 0))[0] == 1


def test_stray_dates_squeeze_neither_the_axis_nor_the_burstiness(tmp_path):
    labels = [dt.date(2015, 1, 1) + dt.timedelta(day) for day in range(2000)]
    values = np.array([0.5, *np.zeros(1899), *np.ones(100)])
    page = report(tmp_path, along(labels, values))
    assert heights(panel(page, 0, 0)).tolist() == [1] * 100 and text(panel(page, 0, 0)).endswith("0.5% off the axis")
    assert float(page.find(".//article").get("data-burstiness")) < 0.01 and "stray" in text(page.find(".//footer"))
    for kept in np.where(values == 0.5, 5, values), np.maximum(values, 1e-4):  # Not few, and not beyond a gap.
        assert "2015-01-01 to" in text(panel(report(tmp_path, along(labels, kept)), 0, 0))


def test_a_component_of_stray_dates_still_tells_them(tmp_path):
    labels = [dt.date(1970, 1, 1), *(dt.date(2021, 1, day) for day in range(1, 11)), dt.date(2199, 1, 1)]
    days = np.transpose([[0, *[0.1] * 10, 0], [0.6, *[0] * 10, 0.4]])
    model = gpucp.CPModel([999, 1], [days, [[1, 1]]], labels=[labels, ["a"]])
    figure = panel(report(tmp_path, model), 1, 0)
    assert heights(figure).tolist() == [0] * 10
    assert text(figure).endswith("Peaks: 1970-01-01 (60%) 2199-01-01 (40%) 100% off the axis")
    assert model.plot(1).axes[0].get_xlabel() == "Peak: 1970-01-01 (60%)\n100% off the axis"


@pytest.mark.parametrize("hours", [24, 6])
def test_weekends_are_shaded(drawn, hours):
    labels = [dt.datetime(2021, 3, 7) + dt.timedelta(hours=hours * step) for step in range(14 * 24 // hours)]
    path = drawn(labels, np.ones(len(labels))).find(".//path[@class='weekends']").get("d")
    bands = [map(float, band) for band in re.findall(r"M([\d.]+) \S+?h([\d.]+)", path)]
    shaded = [column for start, width in bands for column in range(round(start), round(start + width))]
    assert shaded == [row for row, label in enumerate(labels) if label.weekday() >= 5]


def test_long_numbers_get_round_ticks(drawn):
    labels = np.linspace(-74.411, -73.511, 901).round(3).tolist()
    assert list(ticks(drawn(labels, np.ones(901)))) == ["-74.4", "-74", "-73.6"]


def test_a_night_stands_out_across_midnight(tmp_path):
    hours = [8 if hour in (23, 0, 1, 2) else 1.5 for hour in range(24)]
    assert text(report(tmp_path, along(list(range(24)), hours, "hour")).find(".//tbody")[0][2]) == "hour 23 to 2"
