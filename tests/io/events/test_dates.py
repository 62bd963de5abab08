"""Dates that could be misread, formats that the user names, and long time axes."""

import datetime as dt
import pickle
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpucp
from tests.io.events.tables import axis, build, by_label, refused

FILES = Path(__file__).parents[2] / "files"
MARCH = [dt.date(2024, 3, day) for day in range(1, 32)]


@pytest.mark.parametrize(
    "dates", [MARCH[:1], MARCH[:3], MARCH, [dt.date(year, 1, 1) for year in range(2014, 2025)], [dt.date(1998, 3, 1)]]
)
@pytest.mark.parametrize("form", ["%y/%m/%d", "%y/%m/%d %H:%M:%S"])
def test_a_short_year_that_may_come_first_is_asked_about(dates, form):
    texts = [date.strftime(form) for date in dates]
    with refused("is ambiguous", "--date-order ymd"):
        axis(texts, "x:day")
    assert axis(texts, "x:day", date_order="ymd")[0] == dates


@pytest.mark.parametrize("form", ["%d/%m/%y", "%m/%d/%y", "%d.%m.%y"])
def test_a_short_year_is_last_where_the_days_show_it(form):
    assert axis([date.strftime(form) for date in MARCH[10:15]], "x:day")[0] == MARCH[10:15]


@pytest.mark.parametrize(
    "dates",
    [
        MARCH[24:26],
        [dt.date(2023, 12, 30), dt.date(2023, 12, 31), dt.date(2024, 1, 1)],
        [dt.date(2028, 3, day) for day in (13, 14, 15)],
        [dt.date(2013 + month // 12, 1 + month % 12, 15) for month in range(100)],
    ],
    ids=["two days", "New Year", "a year like a month's end", "monthly"],
)
@pytest.mark.parametrize("mark", "/.")
def test_the_spread_of_a_few_dates_shows_where_the_year_is(dates, mark):
    assert axis([date.strftime(f"%d{mark}%m{mark}%y") for date in dates], "x:day")[0] == dates
    with refused("is ambiguous"):
        axis([date.strftime(f"%y{mark}%m{mark}%d") for date in dates], "x:day")


@pytest.mark.parametrize("fraction", ["", "1", "00", "123", "1234", "12345"])
def test_the_digits_of_a_time_may_go_on_to_a_fraction_of_a_second(fraction):
    texts, times = [f"2024030{day}101530{fraction}" for day in (1, 2)], [dt.datetime(2024, 3, 1, 10, 15, 30)]
    times.append(times[0].replace(day=2))
    assert axis(texts, "x:second")[0] == axis(list(map(int, texts)), "x:second")[0] == times


def test_unix_times_as_large_as_such_digits_stay_what_they_are():
    years = [dt.date(2034, 1, 1)]
    assert axis([2024030110153000], "x:year", time_unit="us")[0] == years
    assert axis([2024037199000000], "x:year")[0] == axis([2024037199 * 10**9], "x:year")[0] == years


def test_ten_digits_may_be_a_date_and_an_hour():
    hours = [dt.datetime(2024, 3, 1, 10), dt.datetime(2024, 3, 2)]
    assert axis([2024030110, 2024030200], "x:hour")[0] == axis(["2024030110", "2024030200"], "x:hour")[0] == hours
    assert axis([2024030110], "x:year", time_unit="s")[0] == axis([2024037199], "x:year")[0] == [dt.date(2034, 1, 1)]
    with refused("'2024033210'", "is not a date and an hour"):
        axis([2024030110, 2024030111, 2024033210], "x:hour")
    with refused("'2403011015'", "--time-format %y%m%d%H%M"):
        axis([2403011015], "x:hour")


def test_the_time_of_day_needs_neither_the_year_nor_the_order():
    texts = ["Feb 29 01:00:00", "03/01-02:00:00.123456", "13/1/2024 3:00", "1/13/2024 4:00", "24-03-01 05:00"]
    assert axis(texts, "x:hourofday")[0] == [1, 2, 3, 4, 5]
    with refused("is ambiguous"):  # In January that is 13:00 in Berlin, and in July 14:00.
        axis(["01/07/2024 12:00Z"], "x:hourofday", timezone="Europe/Berlin")


@pytest.mark.parametrize(("form", "options"), [("%b %d 10:00:00", {}), ("%m%d %Hh", {"time_format": "%m%d %Hh"})])
def test_a_log_without_years_runs_over_new_year(form, options):
    def read(dates, year):
        return axis([date.strftime(form) for date in dates], "x:day", year=year, **options)[0]

    winter = [dt.date(2023, 9, 1) + dt.timedelta(days) for days in range(300)]
    assert read(winter, 2023) == winter and read(winter[::-1], 2023) == winter[::-1]
    whole_year = [dt.date(2023, 1, 1) + dt.timedelta(days) for days in range(365)]
    assert read(whole_year, 2023) == whole_year
    with refused("29 February, but 2025 isn't a leap year"):
        read(winter, 2024)
    with refused("may run from December into January"):
        read([dt.date(2023, 12, 2), dt.date(2024, 1, 20)], 2023)


def test_the_names_of_zones():
    def hours(*names, **options):
        return axis([f"Mar  4, 2024 09:15:02.123456000 {name}" for name in names], "x:hourofday", **options)[0]

    assert hours("CET", "CEST", "PST", "UTC", "+03", "Coordinated Universal Time") == [8, 7, 17, 9, 6, 9]
    assert hours("IST") == hours("W. Europe Standard Time") == hours("Mitteleuropäische Zeit") == [9]
    assert hours("CST", "CDT", "UTC", timezone="America/Chicago") == [9, 9, 3]
    for names, options in (["IST", "CST"], {}), (["CST"], {"timezone": "UTC"}):
        with refused("may stand for several"):
            hours(*names, **options)
    assert axis(["Mon Mar  4 09:15:02 EST 2024", "March 4th 2024, 14:15:02.000 UTC"], "x:hourofday")[0] == [14, 14]


@settings(max_examples=4)
@given(st.lists(st.datetimes(dt.datetime(2020, 1, 1), dt.datetime(2020, 12, 31)), min_size=1, max_size=4))
def test_a_given_format_reads_as_strptime_does(times):
    forms = ["%d.%m.%Y %Hh%M", "%y%m%d %H%M%S", "%Y-%m-%d-%H.%M.%S.%f", "%Y%m%d-%H:%M:%S:%f", "%j/%Y %I %p", "%Y%d%m"]
    for form in [*forms, "%Y%m%d%H", "%a %d %B %Y, %I:%M:%S %p"]:
        texts = [time.strftime(form) for time in times]
        expected = [dt.datetime.strptime(text, form).replace(microsecond=0) for text in texts]
        assert axis(texts, "x:hour", time_format=form)[0] == [time.replace(minute=0, second=0) for time in expected]


def test_a_given_format_is_not_overruled():
    assert axis([2403011015], "x:minute", time_format="%y%m%d%H%M")[0] == [dt.datetime(2024, 3, 1, 10, 15)]
    assert axis(["01|03|2024 10:00 +0100"], "x:hourofday", time_format="%d|%m|%Y %H:%M %z")[0] == [9]
    assert axis(["0301 10h"], "x:day", time_format="%m%d %Hh", year=2024)[0] == MARCH[:1]
    with refused("'03/13/2024'", "with time_format='%d/%m/%Y'"):
        axis(["01/03/2024", "03/13/2024"], "x:day", time_format="%d/%m/%Y")
    with refused("No value in 'x' is written as time_format"):
        axis(["2024-03-01"], "x:day", time_format="%d/%m/%Y")
    with refused("time_format must be"):
        axis(["2024-03-01"], "x:day", time_format="yyyy-MM-dd")


@pytest.mark.parametrize("write", [pl.DataFrame.write_csv, pl.DataFrame.write_ndjson, pl.DataFrame.write_parquet])
def test_columns_are_joined_in_every_source_and_in_filters(tmp_path, write):
    table = {"day": [*MARCH[:2], None], "at": [dt.time(23), dt.time(1), dt.time(2)], "a,b": ["x", "y", "z"]}
    write(pl.DataFrame(table), path := tmp_path / "events")
    X = build(path, ["day,at:hour", "a,b"], where="`day,at` > '2024-03-01 23:30'")
    assert by_label(X) == {(dt.datetime(2024, 3, 2, 1), "y"): 1}
    with refused("there is no column 'hour'"):
        build(path, ["day,hour:hour", "a,b"])


def test_stray_dates_give_a_warning_whose_filter_leaves_them_out():
    table = {"the day": [dt.date(1970, 1, 1), *MARCH * 5, dt.date(2099, 1, 1)], "a": ["x"] * 157}
    with pytest.warns(
        UserWarning, match="from 31 bins to 47,118: 1 row is in the bin of 1970-01-01 and 1 row"
    ) as heard:
        gpucp.from_events(table, ["the day:day", "a"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        where = str(heard[0].message).rpartition("(--where): ")[2]
        assert gpucp.from_events(table, ["the day:day", "a"], where=where).shape == (31, 1)
        two_seasons = [*MARCH, *(day.replace(year=2021) for day in MARCH)]
        gpucp.from_events({"day": two_seasons, "a": ["x"] * 62}, ["day:day", "a"])
        gpucp.from_events({"day": [*MARCH[:5], dt.date(2024, 4, 1)], "a": ["x"] * 6}, ["day:day", "a"])


def test_the_stray_dates_of_enron(data):
    with pytest.warns(UserWarning, match="from 189 bins to 1,173: 174 rows are in the bin of 1979-12-31"):
        gpucp.from_events(data / "tables/enron-events.csv.gz", ["time:week", "sender"])


def test_regular_bins_cost_nothing_for_each_label(tmp_path):
    start, second = dt.datetime(2024, 3, 1), dt.timedelta(seconds=1)
    table = {"ts": [start, start + 4_999_999 * second, None], "a": ["x", "y", "y"]}
    build(table, ["ts:day", "a"])
    tracemalloc.start()
    gpucp.write_tensor(build(table, ["ts:second", "a"], missing="label"), tmp_path / "t.npz")
    X = build(table, like=tmp_path / "t.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6 and X.shape == (5_000_001, 2)
    assert by_label(X) == {(start, "x"): 1, (table["ts"][1], "y"): 1, (None, "y"): 1}


def test_a_long_axis_behaves_as_the_tuple_of_its_labels(tmp_path):
    days = tuple(dt.date(1990, 1, 1) + dt.timedelta(days) for days in range(102_000))
    X = build({"ts": [days[0], days[-1]], "a": ["x", "y"]}, ["ts:day", "a"])
    labels = X.labels[0]
    assert labels == days == pickle.loads(pickle.dumps(labels)) and hash(labels) == hash(days) and labels != days[1:]
    assert (labels[-3::2], labels.index(days[77]), tuple(reversed(labels))) == (days[-3::2], 77, days[::-1])
    assert dt.datetime(1990, 1, 2) not in labels and "x" not in labels and np.array(labels).shape == (102_000,)
    assert labels + days[:1] == days + days[:1] and 2 * labels == labels * 2 == days * 2 and days[:5] < labels <= days
    assert by_label(gpucp.read_tensor(FILES / "periods-v2.npz")) == {(days[0], "x"): 1, (days[11_999], "y"): 1}
    for tensor, version in (X, 2), (build({"ts": days[:9], "a": days[:9]}, ["ts:day", "a"]), 1):
        gpucp.decompose(tensor, 1, max_iter=1, seed=0, device="numpy").model.save(path := tmp_path / "m.npz")
        assert gpucp.load_model(path).labels == tensor.labels and np.load(path)["format_version"] == version
