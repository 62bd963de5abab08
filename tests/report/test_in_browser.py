"""The page in headless Chromium."""

import shutil

import numpy as np
import pytest

import gpucp
from tests import dense
from tests.report.browser import Browser
from tests.report.examples import AWKWARD, awkward, flows

# Elements that reach out of their card or panel, and ticks that run into the next.
OVERFLOWING = """[...document.querySelectorAll('body *:not(svg *, option, bdi, figcaption *)')].filter(e => {
  const [own, home] = [e, e.parentElement.closest('.panel, .card, body')].map(x => x.getBoundingClientRect());
  const next = e.matches('.ticks span') && e.nextElementSibling?.getBoundingClientRect();
  return own.width && (own.right > home.right + 8 || own.left < home.left - 8 || (next && own.right > next.left));
}).map(e => e.outerHTML.slice(0, 200))"""


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    if not (program := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    browser = Browser(program, tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture
def show(chromium, tmp_path):
    """Whatever a test does, the page must not complain, and must ask for nothing but itself."""
    path = tmp_path / "report.html"

    def opened(model, tensor=None):
        gpucp.write_report(model, path, tensor=tensor)
        chromium.open(path)
        return chromium

    yield opened
    assert chromium.complaints() == [] and chromium.requests() == [path.as_uri()]


def order(page):
    cards = page.each("article", "Number(e.dataset.number)")
    assert cards == page.each("#index tbody a", "Number(e.textContent)")
    return cards


def assert_it_fits(page):
    for width in (320, 390, 700, 1024, 1280):
        page.resize(width)
        assert page.value("document.documentElement.scrollWidth") <= width and page.value(OVERFLOWING) == []


def test_sorting(show):
    page = show(flows())
    for key, expected in ("concentration", [3, 0, 1, 2]), ("burstiness", [0, 3, 1, 2]), ("weight", [1, 0, 3, 2]):
        page.choose("#sort", key)
        assert order(page) == expected
    assert_it_fits(page)


def test_search(show):
    page = show(flows())
    for query, expected in ("23", [3]), ("44", [1, 0]), (" HOST-23", [1, 3]), ("2021-03-15", [1, 0, 3]), (".*", []):
        page.type("#search", query)
        assert order(page) == expected and page.each("#status")[0].startswith(f"{len(expected)} of 4")
    page.type("#search", "host-23")
    page.choose("#sort", "match")
    assert order(page) == [3, 1] and page.each("article .matches") == ["src Host-23 (100%)", "src Host-23 (3.3%)"]
    page.choose("#mode", "3")
    assert order(page) == []
    page.type("#search", " ")
    assert order(page) == [1, 0, 3, 2] and page.each(".matches") == []


def test_the_pointer_tells_a_columns_date_and_share(show):
    page = show(flows())
    for plot, at, expected in ("0 .dates", 73.5 / 120, "2021-03-15: 100%"), ("1 .clock", 0.95, "Sun: 25%"):
        (box,) = page.each(f"#component-{plot} svg", "(e.scrollIntoView(), e.getBoundingClientRect().toJSON())")
        page.call("Input.dispatchMouseEvent", type="mouseMoved", x=box["x"] + at * box["width"], y=box["bottom"] - 5)
        assert page.value("document.getElementById('tip').textContent") == expected


def test_awkward_labels_stay_text_and_in_place(show):
    page = show(awkward())
    for label, shown in AWKWARD.items():
        page.type("#search", shown or label)
        assert (shown or label)[:50] in page.each("#component-0 .matches")[0]
    assert page.value("window.hacked") is None and page.each("img") == []
    assert_it_fits(page)
    assert set(page.each(".bars li", "e.offsetHeight")) == {19}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "modes"),
    [
        ("chicago-crime-2017.csv.gz", ["Date:day", "Date:hourofday", "Community Area", "Primary Type"]),
        ("uber-raw-data-apr14.csv.gz", ["Date/Time:hour", "Date/Time:weekday", "Lat:round=3", "Lon:round=3", "Base"]),
        ("enron-events.csv.gz", ["sender", "receiver", "time:month", "time:hourofweek"]),
        ("cs448b_ipasn.csv", ["date:day", "l_ipn", "Bytes", "Time:log10"]),
    ],
)
def test_real_tables_fit_every_width(data, show, table, modes):
    X = gpucp.from_events(data / "tables" / table, modes)
    assert_it_fits(show(gpucp.decompose(X, 3, seed=0, max_iter=3).model, X))


def test_residuals_and_leverage_fit_with_any_labels(show):
    model = gpucp.CPModel(*awkward(), loss="gaussian", labels=awkward().labels, mode_names=awkward().mode_names)
    X = dense.model_array(model) + np.random.default_rng(0).normal(0, 0.01, model.shape)
    X[[0, -1]] += np.random.default_rng(1).normal(0, [[0.5], [1]], (2, 120))
    page = show(model, X)
    assert len(page.each("#influence .plot b")) >= 2 and page.value("window.hacked") is None
    assert_it_fits(page)
