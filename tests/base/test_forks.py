"""Each case runs in a process of its own, since it matters what that process has done with Polars."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

POOL = """
import multiprocessing
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(work).get(60))
"""


def printed(folder, program):
    (folder / "a.tns").write_text("0 1 2\n1 0 3.5\n")
    (folder / "bad.tns").write_text("1 1 2\n1 x 3\n")
    done = subprocess.run(
        [sys.executable, "-c", program + POOL], cwd=folder, capture_output=True, text=True, timeout=90
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(autouse=True)
def package_in_reach(monkeypatch, pytestconfig):
    monkeypatch.setenv("PYTHONPATH", str(pytestconfig.rootpath), prepend=os.pathsep)


def test_a_worker_reads_and_writes_text_after_its_parent_has(tmp_path):
    program = """
import warnings, gpucp
gpucp.read_tensor("a.tns", index_base=0)
def work():
    with warnings.catch_warnings(record=True) as caught:
        X = gpucp.read_tensor("a.tns")
    gpucp.write_tensor(X, "b.tns")
    try:
        gpucp.read_tensor("bad.tns")
    except gpucp.InputError as error:
        return X.values.tolist(), str(caught[0].message)[:28], str(error)[:26]
"""
    assert (
        printed(tmp_path, program) == "([2.0, 3.5], 'a.tns, line 1: an index is 0', \"bad.tns, line 2: index 'x'\")\n"
    )
    assert (tmp_path / "b.tns").read_text() == "1 2 2.0\n2 1 3.5\n"


@pytest.mark.slow
def test_a_worker_writes_and_reads_models(tmp_path):
    program = """
import gpucp
gpucp.read_tensor("a.tns", index_base=0)
def work():
    model = gpucp.CPModel([2], [[[1], [3]], [[4]]])
    model.to_ktensor("m.ktensor"), model.to_csv("m.csv")
    return gpucp.load_model("m.ktensor").factors[0].tolist(), len(open("m.csv").readlines())
"""
    assert printed(tmp_path, program) == "([[1.0], [3.0]], 5)\n"


@pytest.mark.slow
def test_a_worker_scores_and_traces_a_large_tensor(tmp_path):
    program = """
import gpucp, numpy as np
gpucp.read_tensor("a.tns", index_base=0)
def work():
    X, labels = np.ones((50_000, 2)), [list(map(str, range(50_000))), [1.5, None]]
    model = gpucp.CPModel([X.size], [X[:, :1] / len(X), [[0.5], [0.5]]], labels=labels)
    return gpucp.backtrack(X, model, 0).height, gpucp.anomalies(X, model, top=None).height
"""
    assert printed(tmp_path, program) == "(100000, 100000)\n"


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="needs Linux")  # noqa: PTH112
@pytest.mark.parametrize(("use", "lost"), [("", False), ("frame.sort('a'); frame.write_csv()", True)])
def test_frames_are_refused_only_if_the_parent_used_polars_even_if_it_never_saw_gpucp(tmp_path, use, lost):
    program = f"""
import polars as pl
frame = pl.DataFrame({{"a": [2, 1]}})
{use}
def work():
    from gpucp.base.forks import fork_safe
    from gpucp.io.spreadsheet import write_frame
    said = []
    for call in (lambda: write_frame(frame, "f.csv"), lambda: fork_safe(len)(frame)):
        try:
            said.append(call())
        except ValueError as error:
            said.append("get_context('spawn')" in str(error))
    return said
"""
    assert printed(tmp_path, program) == ("[True, True]\n" if lost else "[None, 2]\n")
