"""Models to report on, and a reader of pages that shares nothing with their writer."""

import datetime as dt
import re
from html.parser import HTMLParser
from xml.etree.ElementTree import TreeBuilder

import numpy as np

import gpucp

# Each awkward label, and the text that a reader should get for it.
AWKWARD = {
    "<script>window.hacked = 1</script>": None,
    "</script><!--<script>": None,
    '"><img src=x onerror="window.hacked = 1">': None,
    r"$x$ & $\frac$ {{ 7 * 7 }} &amp;": None,
    "\x1b[2J\x1b[31mred\0\n": r"\x1b[2J\x1b[31mred\x00\n",
    "שלום עולם 123": None,
    "\u202eevil\u2028\ud800": r"\u202eevil\u2028\ud800",
    "W" * 500: None,
}
DAYS = [dt.date(2021, 1, 1) + dt.timedelta(day) for day in range(120)]
WEEKDAYS = ["Fri", "Mon", "Sat", "Sun", "Thu", "Tue", "Wed"]


def flows():
    """0 is a backup on one day, 1 is broad and the heaviest, 2 is dead, and 3 is a steady scan from one host."""
    days, weekdays, hosts, ports = np.ones((120, 4)), np.ones((7, 4)), np.ones((30, 4)), np.zeros((4, 4))
    days[:, 0], days[:60, 3] = np.arange(120) == 73, 0.5
    weekdays[:, 1] = [5, 1, 6, 7, 4, 2, 3]
    hosts[:, 0], hosts[:, 3] = np.arange(30) < 10, np.arange(30) == 23
    ports[:, 0], ports[:, 1], ports[:, 2], ports[:, 3] = [0, 1, 3, 0], [0, 1, 2, 5], 1, [1, 0, 0, 0]
    return gpucp.CPModel(
        [300, 600, 0, 100],
        [factor / factor.sum(axis=0) for factor in (days, weekdays, hosts, ports)],
        loss="poisson",
        labels=[DAYS, WEEKDAYS, [f"Host-{host}" for host in range(30)], [23, 123, 443, 8080]],
        mode_names=["ts:day", "weekday", "src", "port"],
    )


def awkward():
    sizes = np.linspace(1, 0.5, len(AWKWARD))[:, None]
    sizes = np.hstack([sizes, sizes[::-1] ** 40])
    names = ["</style></title>$y$" + "W" * 500, "\x1b[1m<b>שלום"]
    return gpucp.CPModel(
        [2, 1], [sizes, np.ones((120, 2))], loss="poisson", labels=[[*AWKWARD], DAYS], mode_names=names
    )


def along(labels, values, name="x"):
    """A model of one component, with these entries in its first mode."""
    return gpucp.CPModel([1], [np.reshape(values, (-1, 1)), [[1]]], labels=[labels, ["a"]], mode_names=[name, "y"])


class _Reader(HTMLParser):
    def __init__(self):
        super().__init__()
        self.tree = TreeBuilder()
        self.handle_data, self.handle_endtag = self.tree.data, self.tree.end

    def handle_starttag(self, tag, attrs):
        self.tree.start(tag, {name: value or "" for name, value in attrs})
        if tag in ("meta", "link", "input", "br"):
            self.tree.end(tag)


def parsed(html):
    reader = _Reader()
    reader.feed(f"<root>{html}</root>")
    return reader.tree.close()


def report(folder, model, tensor=None, mask=None):
    gpucp.write_report(model, folder / "report.html", tensor=tensor, mask=mask)
    return parsed((folder / "report.html").read_text("utf-8"))


def text(element):
    return " ".join("".join(element.itertext()).split())


def facts(page):
    return dict(zip(map(text, page.iter("dt")), map(text, page.iter("dd")), strict=True))


def panel(page, component, mode):
    return page.find(f".//*[@id='component-{component}']").findall(".//figure")[mode]


def bars(figure):
    return [(row.find(".//bdi").get("title") or text(row[0]), text(row[1])) for row in figure.iter("li")]


def ticks(figure):
    marks = figure.find("div[@class='ticks']")
    return {text(mark): float(re.search(r"[\d.]+", mark.get("style"))[0]) / 100 for mark in marks}


def heights(figure, side="above"):
    """The outline's height in the middle of each column, where the whole picture is 1 high."""
    *_, width, height = map(int, figure.find(".//svg").get("viewbox").split())
    found, level, path = np.zeros(width), 0, figure.find(f".//path[@class='{side}']")
    start = 0
    for command, number in re.findall(r"([VH])([-\d.]+)", "" if path is None else path.get("d")):
        if command == "V":
            level = -float(number) / height
        else:
            end = round(float(number))
            found[start:end], start = level, end
    return found
