"""Public tables give the tensors that were derived from them by other means."""

import numpy as np
import pytest

import gpucp
from tests.io.events.tables import build

CASES = {
    "chicago-crime-2017": (
        "chicago-crime-2017.csv.gz",
        ["Date:day", "Date:hourofday", "Community Area", "Primary Type"],
        {"where": "Community Area > 0"},
    ),
    "enron-184-month": ("enron-events.csv.gz", ["sender", "receiver", "time:month"], {"where": "time > '1980-01-01'"}),
    "enron-184-day-topic": (
        "enron-events.csv.gz",
        ["sender", "receiver", "time:day", "ldc_topic"],
        {"where": "time > '1980-01-01'"},
    ),
    "plant-pollinator-2011-2013": (
        "plant-pollinator-2011-2013.csv.gz",
        ["VISSP_CODE", "PLTSP_CODE", "DATE"],
        {"value": "NO_INT", "where": "NO_INT > 0 and VISSP_CODE != 'NA'"},
    ),
    "netflow-ipasn": ("cs448b_ipasn.csv", ["date:day", "l_ipn", "Bytes"], {"value": "Time"}),
}


@pytest.mark.parametrize("name", CASES)
def test_every_nonzero_agrees(data, name):
    table, modes, options = CASES[name]
    X, expected = build(data / "tables" / table, modes, **options), gpucp.read_tensor(data / f"tensors/{name}.tns.gz")
    indices = X.indices.copy()
    if "enron" in name:  # Three people never send, and only the published numbering has places for them.
        indices[:, 0] = np.array(X.labels[0])[indices[:, 0]] - 1
    assert np.array_equal(indices, expected.indices) and np.array_equal(X.values, expected.values)


@pytest.mark.slow
def test_uber_in_april_has_the_pickups_of_each_day_and_hour(data):
    X = build(data / "tables/uber-raw-data-apr14.csv.gz", ["Date/Time:day", "Date/Time:hourofday"])
    months = gpucp.read_tensor(data / "tensors/uber-2014-apr-jun.tns.gz")
    april = months.indices[:, 0] < 30
    assert np.array_equal(X.values, gpucp.SparseTensor(months.indices[april, :2], months.values[april]).values)
