import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

import gpucp
from gpucp.backends.cuda.sources import kernel_folder


def test_the_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    (wheel,) = WheelBuilder(str(Path(__file__).parent.parent)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
        assert {name.split("/")[0] for name in archive.namelist()} == {"gpucp", f"gpucp-{gpucp.__version__}.dist-info"}
        shipped = {Path(name).name for name in archive.namelist() if name.startswith("gpucp/cuda_kernels/")}
        assert shipped == {path.name for path in kernel_folder().iterdir()} and "mttkrp.cu" in shipped
    script = "from gpucp.backends.cuda.sources import kernel_folder as k; print(k())"
    found = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path / "site", text=True)
    assert Path(found.strip()) == tmp_path / "site/gpucp/cuda_kernels"
    script = "import gpucp.cli; print(gpucp.__file__); gpucp.cli.main(['demo'])"
    out = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path / "site", text=True)
    assert str(tmp_path) in out and "on cpu" in out and "Component 9" in out
    page = (tmp_path / "site/flights-report.html").read_text("utf-8")
    assert all(part in page for part in ("JetBlue", "addEventListener", "@media print"))
    templates = [Path(root, "report/templates") for root in (tmp_path / "site/gpucp", *gpucp.__path__)]
    assert {path.name for path in templates[0].iterdir()} == {path.name for path in templates[1].iterdir()}


def test_the_public_names():
    assert set(gpucp.__all__) == {
        *("SparseTensor", "as_tensor", "read_tensor", "write_tensor", "CPModel", "load_model"),
        *("decompose", "complete", "objective", "Result", "InputError", "losses", "solvers", "constraints"),
        *("factor_match_score", "multistart", "compare", "choose_rank", "core_consistency"),
        *("from_events", "event_summary", "Mode"),
        *("anomalies", "backtrack"),
        "write_report",
    }
    assert set(gpucp.solvers.__all__) == {
        *("ADMM", "ALS", "DGN", "GCPLBFGS", "GGN", "MU", "PDNR", "POPT", "PQNR", "QNR"),
        *("GCPAdam", "GCPAdagrad", "GCPSGD", "Mirror", "Hybrid", "SVDrop", "Search"),
    }
    assert set(gpucp.constraints.__all__) == {"Nonnegative", "Bounds", "Ridge", "L1", "Smooth", "Simplex", "Unimodal"}
    assert gpucp.multistart.__all__ == ["planted_poisson", "similarity_rate", "success_rate"]
    assert set(gpucp.losses.__all__) == {
        *("Gaussian", "Huber", "Poisson", "PoissonLog", "ZeroTruncatedPoisson", "NegativeBinomial"),
        *("BernoulliOdds", "BernoulliLogit", "Gamma", "Rayleigh", "Beta", "Custom"),
    }
