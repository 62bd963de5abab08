"""Times and numbers as people write them, and what is done when they could mean two things."""

import datetime as dt
import io

import polars as pl
import pytest

import gpucp
from tests.io.events.tables import axis, build, by_label, refused

MOMENT = dt.datetime(2021, 3, 14, 17, 5)


@pytest.mark.parametrize(
    "text",
    [
        *("2021-03-14 17:05", "2021-03-14T17:05:09", "2021/3/14 17:05:09.5", "2021-03-14 17:05:09,123"),
        *("2021-03-14T17:05:09.123456789Z", "2021-03-14T22:35:09+05:30", "2021-03-14 12:05:09 -0500"),
        *("2021-03-14T18:05+01", "2021-03-14 17:05:09 UTC", "20210314T170509Z", "20210314170509", "202103141705"),
        *("3/14/2021 5:05 PM", "03/14/21 05:05:09pm", "3/14/2021, 5:05:09\u202fPM", "14/03/2021 17:05"),
        *("14.03.2021 17:05:09", "14-03-2021 17:05", "14 Mar 2021 17:05", "March 14, 2021 5:05 PM", "14-MAR-21 17:05"),
        *("14/Mar/2021:17:05:09 +0000", "Sun, 14 Mar 2021 17:05:09 GMT", "  2021-03-14   17:05 "),
        *("1615741509", "1615741509.75", "1615741509,75", "1615741509123", "1.615741509e9", "1615741509123456"),
        "1615741509123456789",
    ],
)
def test_one_moment_in_many_spellings(text):
    assert axis([text, "NA", text], "x:minute")[0] == [MOMENT, None, MOMENT]


def test_forms_may_change_from_row_to_row():
    texts = ["2021-03-14", "3/14/21 12:00 AM", "3/14/2021 12:30 PM", "14 March 2021", "20210314", "2021-03"]
    assert axis(texts, "x:hourofday")[0] == [0, 0, 12, 0, 0, 0]
    assert axis(texts, "x:dayofyear")[0] == [73] * 5 + [60]
    assert axis([1615741509, 1615741509123], "x:minute")[0] == [MOMENT] * 2


def test_a_time_of_day_alone_serves_only_bins_within_a_day():
    assert axis(["1:27", "11:30 PM"], "x:hourofday")[0] == axis([dt.time(1), dt.time(23)], "x:hourofday")[0] == [1, 23]
    with refused("'1:27' in column 'x' is not a date or time"):
        axis(["1:27"], "x:weekday")


def test_small_numbers_need_their_unit():
    with refused("row 1: '61'", "time_unit='s' (--time-unit s)"):
        axis([61], "x:minute")
    assert axis([61], "x:minute", time_unit="s")[0] == [dt.datetime(1970, 1, 1, 0, 1)]
    assert axis(["44269.7118055555"], "x:minute", time_unit="excel")[0] == [MOMENT]
    with refused("is outside the years 100 to 9999"):
        axis([1615741509123456], "x:year", time_unit="s")


def test_time_zones():
    instants = ["2021-01-01T12:00Z", "2021-07-01T12:00Z"]
    assert axis(instants, "x:hourofday", timezone="Europe/Berlin")[0] == [13, 14]
    zoned = pl.Series(instants).str.to_datetime("%FT%R%#z").dt.convert_time_zone("America/New_York")
    assert axis(zoned, "x:hourofday")[0] == [7, 8] and axis(zoned, "x:hourofday", timezone="UTC")[0] == [12, 12]
    assert axis(zoned, "x")[0] == [dt.datetime(2021, 1, 1, 7), dt.datetime(2021, 7, 1, 8)]
    with refused("row 3: '2021-01-01 12:00'", "doesn't say its time zone", "--timezone"):
        axis([*instants, "2021-01-01 12:00"], "x:hourofday")
    assert axis([*instants, "2021-01-01 12:00"], "x:hourofday", timezone="Europe/Berlin")[0] == [13, 14, 12]
    with refused("timezone must be a name"):
        axis(instants, "x:day", timezone="Berlin")


@pytest.mark.parametrize("spec", ["x:day", "x"])
def test_ambiguous_dates_name_the_option_that_settles_them(spec):
    with refused("'03/04/2021' in column 'x' is ambiguous", "date_order='mdy'", "--date-order dmy"):
        axis(["03/04/2021", "05/05/2021"], spec)
    assert axis(["03/04/2021"], spec, date_order="dmy")[0] == [dt.date(2021, 4, 3)]
    assert axis(["03/04/2021"], spec, date_order="mdy")[0] == [dt.date(2021, 3, 4)]
    assert axis(["05/05/2021"], spec)[0] == [dt.date(2021, 5, 5)]
    assert axis(["03.04.2021"], spec)[0] == [dt.date(2021, 4, 3)]


def test_two_digits_between_dashes_may_be_a_year():
    with refused("'21-03-04'", "date_order='ymd'"):
        axis(["21-03-04"], "x:day")
    assert axis(["21-03-04"], "x:day", date_order="ymd")[0] == [dt.date(2021, 3, 4)]
    with refused("is not a date or time with date_order='ymd'"):
        axis(["03/04/2021"], "x:day", date_order="ymd")


@pytest.mark.parametrize(("last", "first"), [("13/04/2021", dt.date(2021, 4, 3)), ("04/13/2021", dt.date(2021, 3, 4))])
def test_the_last_row_of_a_stream_decides_how_the_first_is_read(small_batches, last, first):
    X = build(io.StringIO("ts,y\n" + "03/04/2021,a\n" * 50 + f"{last},a\n"), ["ts:day", "y"])
    assert by_label(X) == {(first, "a"): 50, (dt.date(2021, 4, 13), "a"): 1}
    assert gpucp.event_summary(X)["rows_read"] == 51 and f"line 52: '{last}'" in str(gpucp.event_summary(X))


def test_rows_that_contradict_each_other_are_both_named(saved, small_batches):
    path = saved("ts,y\n13/04/2021,a\n" + "03/04/2021,a\n" * 20 + "04/13/2021,a\n")
    with refused("line 23: '04/13/2021'", "month first, but", "line 2: '13/04/2021'"):
        build(path, ["ts:day", "y"])
    with refused("line 23", "with date_order='dmy'"):
        build(path, ["ts:day", "y"], date_order="dmy")


def total(path, **options):
    return build(path, ["a", "a"], value="x", **options).values.sum()


@pytest.mark.parametrize(
    ("separator", "numbers", "expected"),
    [
        (";", ["1,5", "-2,25", "3"], 2.25),
        (";", ["1.234,5", "1.000"], 2234.5),
        (";", ["1 234,5", "1\u00a0000"], 2234.5),
        (";", ["1.250"] * 30 + ["0,5"], 37_500.5),
        (";", ["1.250"] * 30 + ["0.5"], 38),
        (";", ["1,250"] * 30 + ["0,5"], 38),
        (",", ["1.250"], 1.25),
        (",", ['"1,234.5"', '"1,000"'], 2234.5),
        (",", ['"1,000,000"', " 1e2 ", "−1", "+2", "１", "n/a", "NaN"], 1_000_102),
        (",", ["true", "FALSE", "True"], 2),
        ("\t", ["1,5"], 1.5),
    ],
)
def test_numbers(saved, small_batches, separator, numbers, expected):
    assert total(saved("".join(f"a{separator}{number}\n" for number in ["x", *numbers]))) == expected


@pytest.mark.parametrize(("text", "point", "comma"), [("1,250", 1250, 1.25), ("1.250", 1.25, 1250)])
def test_ambiguous_numbers_name_the_option_that_settles_them(saved, text, point, comma):
    path = saved(f"a;x\nb;{text}\n")
    with refused(f"line 2: '{text}' in column 'x' is ambiguous", "decimal=','"):
        total(path)
    assert (total(path, decimal="."), total(path, decimal=",")) == (point, comma)


def test_both_decimal_marks_in_one_table_are_refused(saved):
    with refused("line 3: '1,5'", "decimal comma, but", "line 2: '2.5'"):
        total(saved("a;x\nb;2.5\nb;1,5\n"))


def test_times_as_servers_and_people_write_them():
    written = ["[04/Mar/2021:21:00:00 +0000]", "Thu Mar  4 21:00:00 2021", "Thu Mar 4 21:00:00 UTC 2021"]
    written += ["March 4, 2021 9 PM", "4 Mar 2021 9:00 p.m.", "2021-03-04 9pm"]
    assert axis(written, "x:minute", timezone="UTC")[1] == (dt.datetime(2021, 3, 4, 21),)
    with refused("'2021-03-04 09:15:02 CST'", "Write its offset"):
        axis(["2021-03-04 09:15:02 CST"], "x:minute")
