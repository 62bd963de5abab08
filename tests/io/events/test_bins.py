import datetime as dt
import ipaddress
import math
from fractions import Fraction

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpucp import Mode
from tests.io.events.tables import axis, build, by_label, refused

TIME_BINS = {
    "day": lambda t: t.date(),
    "week": lambda t: t.date() - dt.timedelta(t.weekday()),
    "month": lambda t: dt.date(t.year, t.month, 1),
    "quarter": lambda t: dt.date(t.year, (t.month - 1) // 3 * 3 + 1, 1),
    "year": lambda t: dt.date(t.year, 1, 1),
    "12h": lambda t: t.replace(hour=t.hour // 12 * 12, minute=0, second=0, microsecond=0),
    "secondofminute": lambda t: t.second,
    "minuteofhour": lambda t: t.minute,
    "minuteofday": lambda t: f"{t:%H:%M}",
    "hourofday": lambda t: t.hour,
    "hourofweek": lambda t: f"{t:%a %H}:00",
    "weekday": lambda t: f"{t:%a}",
    "dayofmonth": lambda t: t.day,
    "dayofyear": lambda t: t.timetuple().tm_yday,
    "weekofyear": lambda t: t.isocalendar().week,
    "monthofyear": lambda t: f"{t:%b}",
    "quarterofyear": lambda t: (t.month + 2) // 3,
}


@settings(max_examples=6)
@given(st.lists(st.datetimes(dt.datetime(1967, 1, 1), dt.datetime(1973, 1, 1)), min_size=1, max_size=8))
def test_time_bins_agree_with_the_calendar(times):
    for name, expected in TIME_BINS.items():
        assert axis([time.isoformat() for time in times], f"x:{name}")[0] == list(map(expected, times)), name


@pytest.mark.parametrize(("name", "seconds"), [("second", 1), ("minute", 60), ("10min", 600), ("hour", 3600)])
def test_a_time_axis_has_no_gaps(name, seconds):
    start, step = dt.datetime(2021, 12, 31, 23), dt.timedelta(seconds=seconds)
    _, labels = axis([start + 4.5 * step, start + 0.9 * step], f"x:{name}")
    assert labels == tuple(start + count * step for count in range(5))


def test_empty_months_and_a_whole_cycle_are_on_the_axis():
    days = ["2021-02-10", "2020-11-30"]
    assert [f"{month:%Y-%m}" for month in axis(days, "x:month")[1]] == ["2020-11", "2020-12", "2021-01", "2021-02"]
    assert axis(days, "x:weekday")[1] == ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
    assert axis(days, "x:hourofday")[1] == tuple(range(24))


def test_decades_are_exact_at_their_edges_and_signed():
    edges = [float(f"1e{exponent}") for exponent in range(-20, 23)]
    assert axis(edges, "x:log10")[0] == edges
    assert axis([math.nextafter(edge, 0) for edge in edges[1:]], "x:log10")[0] == edges[:-1]
    assert axis([999, 0, -10, -9, 1000, 0.5], "x:log10") == ([100, 0, -10, -1, 1000, 0.1], (-10, -1, 0, 0.1, 100, 1000))
    assert axis([1023, 1024, 0.3, -3], "x:log2")[0] == [512, 1024, 0.25, -2]


@given(st.lists(st.decimals(-1000, 1000, places=2), min_size=1), st.sampled_from(["0.01", "0.1", "0.25", "7", "500"]))
def test_widths_agree_with_exact_arithmetic(numbers, width):
    expected = [float(Fraction(number) // Fraction(width) * Fraction(width)) for number in numbers]
    found, labels = axis(list(map(str, numbers)), f"x:bin={width}")
    assert found == expected and labels == tuple(sorted(set(expected)))


def test_rounding_and_remainders():
    assert axis([40.7694, -73.9549, -0.0001, 0.0001], "x:round=3") == ([40.769, -73.955, 0, 0], (-73.955, 0, 40.769))
    assert axis([149, 151], "x:round=-2")[0] == [100, 200]
    assert axis([61, -1, 3.7], "x:mod=60")[0] == [1, 59, 3]
    assert axis([2**60 + 1, 2**60], "x:bin=1")[1] == (2**60, 2**60 + 1)
    assert axis(pl.Series([0.7], dtype=pl.Float32), "x:bin=0.1")[0] == [0.7]


@given(st.lists(st.ip_addresses(), min_size=1, max_size=8), st.integers(0, 32), st.integers(0, 128))
def test_subnets_agree_with_the_standard_library(addresses, bits4, bits6):
    hosts = [getattr(address, "ipv4_mapped", None) or address for address in addresses]
    networks = [ipaddress.ip_network((host, bits4 if host.version == 4 else bits6), strict=False) for host in hosts]
    found, labels = axis([address.exploded for address in addresses], f"x:subnet={bits4}/{bits6}")
    assert found == list(map(str, networks))
    assert labels == tuple(map(str, sorted(set(networks), key=ipaddress.get_mixed_type_key)))


def test_one_prefix_length_serves_both_families():
    assert axis(["10.1.2.3", "2001:db8::1", "-"], "x:subnet=24")[0] == ["10.1.2.0/24", "2001:d00::/24", None]
    assert axis([" 10.1.2.3", "[2001:DB8::1]"], "x:subnet=64")[0] == ["10.1.2.3/32", "2001:db8::/64"]


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        (["443", "80", "-1", " 80"], (-1, 80, 443)),
        (["10", "2.5", "2"], (2, 2.5, 10)),
        (["7", "007", "10", "NA", "Ann", "ann"], ("007", "7", "10", "Ann", "NA", "ann")),
        (["1.10", "1.1"], ("1.1", "1.10")),
        (["Jose\u0301", "Jos\u00e9"], ("Jos\u00e9",)),
        (["1", "1.0"], (1,)),
        (["1", "1.0", "1.0.3"], ("1", "1.0", "1.0.3")),
        (["nan", "inf", "1"], ("1", "inf", "nan")),
        (["1.2.10", "1.2.9"], ("1.2.10", "1.2.9")),
        (["10.0.0.10", "::1", "10.0.0.9"], ("10.0.0.9", "10.0.0.10", "::1")),
        (["TRUE", "false", "true"], (False, True)),
        (["12/31/2020", "2021-01-02", "1/2/2021"], (dt.date(2020, 12, 31), dt.date(2021, 1, 2))),
        (["2021-01-02", "2021-01-02 report"], ("2021-01-02", "2021-01-02 report")),
        ([dt.datetime(2021, 1, 2, 3), dt.datetime(2021, 1, 1)], (dt.datetime(2021, 1, 1), dt.datetime(2021, 1, 2, 3))),
        ([2.5, 1e-7, float("nan")], (1e-7, 2.5)),
    ],
)
def test_labels_without_a_bin_stay_as_typed_in_their_natural_order(values, labels):
    found = axis(values, "x")[1]
    assert found == labels and list(map(type, found)) == list(map(type, labels))


def test_the_bin_text_converts_nothing():
    assert axis(["03/04/2021", "1"], "x:text")[1] == ("1", "03/04/2021")


def test_fused_modes_hold_the_combinations_that_occur_and_a_column_may_feed_two_modes():
    table = {"lat": [2.04, 1.0, 2.01], "lon": [5.0, 9.0, 5.0], "ts": ["2021-01-09", "2021-01-01", "2021-01-09"]}
    X = build(table, ["lat:round=1+lon:round=1", "ts:day+lat:round=0", "ts:weekday", "lon", "lon"])
    assert X.labels[0] == ((1, 9), (2, 5)) and X.labels[1] == ((dt.date(2021, 1, 1), 1), (dt.date(2021, 1, 9), 2))
    assert X.mode_names == ("lat:round=1+lon:round=1", "ts:day+lat:round=0", "ts:weekday", "lon", "lon (2)")
    assert X.values.tolist() == [1, 2]


def test_names_that_hold_a_colon_or_a_plus():
    table = {"a:b": [12], "c+d": ["x"], 'e"': ["y"], "^f.*$": ["z"], "*": ["w"]}
    typed = build(table, [Mode("a:b", "log10"), (Mode("c+d"), 'e"'), "^f.*$", "*"])
    quoted = build(table, ['"a:b":log10', '"c+d"+"e"""', "^f.*$", "*"])
    assert by_label(typed) == by_label(quoted) == {(10, ("x", "y"), "z", "w"): 1}
    with refused("Did you mean 'c+d'?", "gpucp.Mode"):
        build(table, ["c+d", "*"])


@pytest.mark.parametrize(
    ("modes", "message"),
    [
        (["x:huor", "y"], "'huor' is not a bin. Did you mean 'hour'?"),
        (["x:10m", "y"], "'10m' is not a bin"),
        (["x:10ms", "y"], "'10ms' is not a bin"),
        (["x:0min", "y"], "'0min' is not a bin"),
        (["x:bin=0", "y"], "bin takes a width above 0"),
        (["x:round", "y"], "round takes a number of decimals"),
        (["x:subnet=129", "y"], "subnet takes a prefix length"),
        (["x+", "y"], "isn't COLUMN or COLUMN:BIN"),
        (["", "y"], "isn't COLUMN or COLUMN:BIN"),
        ([3, "y"], "A mode must be a string"),
        ("x y", "modes must be a list"),
        (["x"], "from 2 to 16 modes"),
        (["x"] * 17, "from 2 to 16 modes"),
        (None, "Give modes"),
    ],
)
def test_bad_modes_are_refused_before_any_file_is_opened(modes, message):
    with refused(message):
        build("no such file", modes)


@pytest.mark.parametrize(
    ("spec", "good", "bad", "reason"),
    [
        ("x:log10", "1", "12 kB", "is not a number"),
        ("x:log10", "1", "inf", "is not a finite number"),
        ("x:bin=0.5", "1", "1e300", "is too large for the bin"),
        ("x:day", "2021-02-28", "2021-02-30", "is not a date or time"),
        ("x:day", "2021-02-28", "soon", "is not a date or time"),
        ("x:day", "1614556800", "5", "is a time in a unit that its size doesn't tell"),
        ("x:subnet=8", "10.0.0.1", "10.0.0.256", "is not an IP address"),
    ],
)
def test_a_value_that_will_not_bin_is_named_with_its_file_and_line(saved, small_batches, spec, good, bad, reason):
    path = saved("x,y\n" + f"{good},a\n" * 40 + f'\n{good},"two\nlines"\n{bad},a\n')
    with refused(f"events.csv, line 45: '{bad}' in column 'x' {reason}"):
        build(path, [spec, "y"])


def test_a_stray_year_is_refused_with_both_ends_and_can_be_filtered(saved):
    path = saved("ts,y\n2021-01-01 00:00:00,a\n9999-12-31 23:59:59,a\n2021-01-01 00:00:02,a\n")
    with refused("251,792,841,600 labels, over the limit", "line 2: '2021", "line 3: '9999-12-31 23:59:59'", "where="):
        build(path, ["ts:second", "y"])
    assert build(path, ["ts:second", "y"], where="ts < '2100-01-01'").shape == (3, 1)


@pytest.mark.parametrize("spec", ["x", "x:bin=1", "a+b"])
def test_other_modes_have_the_same_limit(monkeypatch, spec):
    for module in "keys", "axes":
        monkeypatch.setattr(f"gpucp.io.events.{module}.LONGEST_MODE", 3)
    with refused(f"The mode '{spec}' has more labels than the limit"):
        build({"x": [1, 2, 3, 4], "a": [0, 0, 1, 1], "b": [0, 1, 0, 1]}, [spec, "a"])
