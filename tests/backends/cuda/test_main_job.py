"""From a table of events to a report, by the commands that a user types, with the fit on a simulated GPU."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]


def run(*arguments, on=()):
    command = [sys.executable, *on, "-m", "gpucp", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout


def test_a_year_of_crime_reports(simulated, data, tmp_path):
    tensor, model, page = (tmp_path / name for name in ("crime.npz", "model.npz", "report.html"))
    modes = "Date:day", "Date:hourofday", "Community Area", "Primary Type"
    run("build", data / "tables/chicago-crime-2017.csv.gz", "--modes", *modes, "-o", tensor)
    # These iterations take the search through a whole round: growing, merging and fitting again.
    fit = "fit", tensor, "--rank", 4, "--seed", 0, "--max-iter", 16, "--json"
    on_gpu = json.loads(run(*fit, "--device", "cuda", "-o", model, on=("-m", "tests.simulated_gpu")))
    on_cpu = json.loads(run(*fit, "--device", "cpu"))
    assert (on_gpu["device"], on_gpu["method"], on_gpu["iterations"]) == ("cuda", "search", 16)
    assert on_gpu["objective"] == pytest.approx(on_cpu["objective"], rel=1e-9)
    run("report", model, "-o", page)
    assert "THEFT" in page.read_text("utf-8")
