"""The benchmarks run, and count what they say. Their times are not tested."""

import numpy as np
import pytest

import gpucp
from bench import speed, tensors
from bench.__main__ import main
from bench.kernels import sweep_bytes
from bench.launches import per_iteration
from bench.papers.dense_beta import factor_error
from bench.patterns import holds, with_pattern
from bench.peers import ours, splatt
from bench.peers.job import Job, Measurement
from gpucp.multistart import planted_poisson
from gpucp.solvers import MU
from tests import dense


@pytest.fixture
def table(tmp_path, capsys):
    gpucp.write_tensor(dense.planted_counts(), path := tmp_path / "t.npz")

    def run(command, *flags):
        main([command, str(path), "--ranks", "3", *flags])
        header, _, *rows = (
            line.strip("| ").split(" | ")
            for line in capsys.readouterr().out.split("\n\n")[-1].splitlines()
            if "|" in line
        )
        return [dict(zip(header, row, strict=True)) for row in rows]

    return run


def test_on_a_gpu_each_timing_waits_for_the_gpu_and_bandwidth_stands_beside_its_peak(simulated, table):
    table("kernels", "--device", "cuda:1", "--rounds", "1")
    before = simulated.counts["sync"]
    (row,) = table("kernels", "--device", "cuda:1", "--rounds", "2")
    assert simulated.counts["sync"] - before >= 2 * 4 * 2 and simulated.launches[-1].gpu == 1
    assert row["GPU's peak, GB/s"] == "320" and 0 < float(row["Needed, GB/s"]) < float(row["Requested, GB/s"])


def test_the_bytes_of_a_sweep_over_one_nonzero():
    # Each of three modes reads 12 bytes of indices and 8 of value, and two read 4 of a permutation. A row is 16.
    assert sweep_bytes(gpucp.SparseTensor([[0, 0, 1]], [1]), 2, 8) == (68 + 3 * 4 * 16, 68 + 6 * 16 + 4 * 16)


def test_a_peer_is_given_the_same_work(tmp_path, capsys):
    gpucp.write_tensor(dense.planted_counts(), path := tmp_path / "t.npz")
    main(["speed", str(path), "--ranks", "3", "--methods", "mu", "--peers", "pyttb", "--rounds", "1"])
    (row,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("| t |"))
    assert float(row.split("|")[-2]) < 1e-10


def test_a_peers_mean_is_met_by_a_mean_over_as_many_iterations(monkeypatch):
    monkeypatch.setattr(splatt, "measure", lambda job: Measurement([7.0], None, averaged_over=4))
    monkeypatch.setattr(ours, "measure", lambda job: Measurement([1.0, 2.0, 6.0, 100.0][: job.iterations - 1], None))
    own, theirs = speed._in_turn(Job("", "als", 3, 1, 2, "cpu"), "splatt")
    assert (own.seconds, theirs.seconds) == ([3.0], [7.0])


def test_optima_compares_the_methods(table):
    assert [row["Method"] for row in table("optima", "--starts", "1", "--methods", "mu", "ggn")] == ["mu", "ggn"]


def test_least_squares_gives_the_papers_table(table):
    rows = table("least-squares", "--starts", "2")
    assert [row["Method"] for row in rows] == ["als", "qnr", "dgn", "dgn, paper's rule"]
    assert {row["Best fit"] for row in rows} == {"0.785"} and rows[0]["Iteration, in als's"] == "1.0"


@pytest.mark.slow
def test_report_gives_a_row_for_its_case(capsys):
    main(["report", "--rank", "3", "--labels", "900", "--nnz", "50", "--cases", "minutes-signed", "--rounds", "1"])
    *_, row = capsys.readouterr().out.splitlines()
    assert row.startswith("| minutes-signed |") and 0 < float(row.split("|")[4]) < 1


@pytest.mark.slow
def test_the_papers_experiments_write_their_tables_and_plots_and_name_what_is_missing(tmp_path):
    for name in "low-rank-small", "netflow-ipasn", "enron-184-month":
        gpucp.write_tensor(dense.planted_counts(), tmp_path / f"{name}.npz")
    main(["papers", str(tmp_path), "--out", str(out := tmp_path / "out"), "--quick"])
    assert {path.stem for path in out.glob("*.png")} == {"planted", "dense", "enron"}
    tables = {path.stem: path.read_text("utf-8") for path in out.glob("*.md")}
    assert "| svdrop |" in tables["low-rank-small"] and "| hybrid |" in tables["planted"]
    assert "**lowest**" in tables["equal-time"] and "no chicago-crime-2017" in tables["equal-time"]
    assert "| ggn |" in tables["dense"] and "+0.0% | 1.00" in tables["enron"]


def test_the_factor_error_ignores_order_and_scale():
    truth = [np.eye(3)[:, :2]] * 2
    assert factor_error(truth, [3 * factor[:, ::-1] for factor in truth]) == 0
    assert factor_error(truth, [truth[0], np.eye(3)[:, ::2]]) == 0.5  # One of four columns is √2 away.


@pytest.mark.slow
def test_sampling_sets_gcp_adam_beside_mu(tmp_path, capsys):
    gpucp.write_tensor(dense.planted_counts(), path := tmp_path / "t.npz")
    main(["sampling", str(path), "--rank", "3", "--starts", "1", "--samples"])
    (row,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("| t |"))
    assert abs(float(row.split("|")[2].strip(" %"))) < 2


def test_auto_stands_beside_a_baseline_that_is_fitted_once(table, tmp_path):
    flags = "--losses", "poisson", "--runs", "1", "--starts", "2", "--cache", str(tmp_path / "cache")
    (row,) = table("auto", *flags)
    assert abs(float(row["Median"].strip("%"))) < 1e-2
    (cached,) = (tmp_path / "cache").iterdir()
    cached.write_text("[1e6, 50]")
    assert [(row["All plain, s"], row["Wins"]) for row in table("auto", *flags)] == [("50.0", "1 of 1")]


@pytest.mark.slow
def test_score_gives_a_row_for_each_case(capsys):
    main(["score", "--nnz", "2000", "--rank", "2", "--rounds", "1"])
    assert capsys.readouterr().out.splitlines()[-1].startswith("| A new day, folded in |")


def test_scan_gives_a_row_for_each_seed(capsys):
    main(["scan", "--seeds", "3", "--rows", "20000", "--rank", "2", "--max-iter", "2"])
    seed, *_, host, _, _ = capsys.readouterr().out.splitlines()[-1].strip("|").split("|")
    assert int(seed) == 3 and int(host) >= 1


def test_a_race_follows_a_peer_along_the_same_path(table, tmp_path):
    rows = table("race", "--peers", "pyttb", "--iterations", "2", "--plot", str(plot := tmp_path / "race.png"))
    for loss in "gaussian", "poisson":
        last = {row["Contestant"]: float(row["Last objective"].replace(",", "")) for row in rows if row["Loss"] == loss}
        assert last["auto"] <= last["gpucp"] == last["pyttb"]
    assert plot.stat().st_size > 0


def test_scaling_compares_the_precisions(table):
    rows = table("scaling", "--cliffs", "2", "4", "--rounds", "1")
    assert [row["Method"] for row in rows] == ["als", "mu"]
    assert all(0 < float(row["Its objective differs by"]) < 1e-4 for row in rows)


@pytest.mark.slow
def test_limits_gives_a_share_for_each_kernel(table):
    (row,) = table("limits", "--rounds", "1")
    assert all("%" in row[kernel] for kernel in ("Sweep", "Gauss-Newton product", "Loss and gradient"))


def test_a_planted_burst_is_found_where_the_rank_has_room_for_it(table):
    assert (
        table("patterns", "--ranks", "4", "--share", "0.05", "--kinds", "burst", "--trials", "1")[0]["auto"] == "1 of 1"
    )


def test_a_pattern_adds_its_share_and_only_its_own_component_counts():
    usual, truth = planted_poisson((30, 40, 20), 2, 10_000, seed=0)
    mixed, pattern = with_pattern(usual, "scan", 0.01, 0)
    assert mixed.values.sum() - usual.values.sum() == round(usual.values.sum() / 100) == pattern[1].sum()
    assert [np.count_nonzero(vector) > 1 for vector in pattern] == [False, True, False]
    assert holds(gpucp.CPModel([1.0], [vector[:, None] for vector in pattern]), pattern)
    assert not holds(truth, pattern)


def test_launches_are_counted_per_iteration(simulated):
    tensor = gpucp.as_tensor(dense.planted_counts((9, 7, 6), events=300))
    few, more = (per_iteration(simulated, tensor, 2, MU(inner=inner), 1) for inner in (1, 2))
    # For each of three modes: a walk, the kernel that adds its blocks' partial rows, and the product.
    assert more["kernels"] - few["kernels"] == 3 * 3 and more["bytes"] > few["bytes"]
    assert more["sync"] == few["sync"] and more["operations"] == few["operations"] and more["crossing"] == 8


def test_scale_sets_the_estimate_beside_the_peak(table):
    (row,) = table("scale", "--methods", "als")
    peak, estimate = (float(row[name]) for name in ("Peak, MB", "Estimate, MB"))
    assert float(row["Off by"].removesuffix("%")) == pytest.approx(100 * (estimate / peak - 1), abs=1.5)
    assert tensors.load("hypersparse:3e4").nnz == 30_000


@pytest.mark.slow
def test_mpi_gives_both_sides_the_same_work(table):
    (row,) = table("mpi", "--methods", "mu", "--rounds", "1")
    assert float(row["Objectives differ by"]) < 1e-12
