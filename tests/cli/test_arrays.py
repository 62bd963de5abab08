"""Dense arrays, missing cells and constraints from the command."""

import gzip
import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import gpucp
from gpucp.cli import fit, main

ARRAY = np.random.default_rng(0).random((4, 5, 3))
MASK = np.random.default_rng(1).random(ARRAY.shape) < 0.8
FIT = "--rank 2 --method als --seed 0 --max-iter 4 --device numpy --json"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", ARRAY)

    def command(line):
        return main(shlex.split(line)), *capsys.readouterr()

    return command


@pytest.fixture
def passed(run, monkeypatch):
    """What a command gives to `decompose`."""

    class Called(Exception):
        pass

    def decompose(X, rank, **options):
        raise Called({"X": X, **options})

    def arguments(line):
        with pytest.raises(Called) as call:
            run(line)
        return call.value.args[0]

    monkeypatch.setattr(fit, "decompose", decompose)
    return arguments


def test_a_dense_file_stays_an_array_and_a_plain_npy_is_mapped(passed):
    X = passed("fit x.npy --rank 1")["X"]
    assert isinstance(X, np.memmap) and not X.flags.writeable and np.array_equal(X, ARRAY)
    np.savez("x.npz", X=ARRAY)
    scipy.io.savemat("x.mat", {"X": ARRAY})
    Path("x.npy.gz").write_bytes(gzip.compress(Path("x.npy").read_bytes()))
    np.savetxt("x.txt", ARRAY.ravel("F"), header="tensor\n3\n4 5 3", comments="")
    for name in "x.npz", "x.mat", "x.npy.gz", "x.txt":
        X = passed(f"fit {name} --rank 1")["X"]
        assert type(X) is np.ndarray and np.array_equal(X, ARRAY), name


@pytest.mark.filterwarnings("ignore:.*will pass for zeros")
def test_every_way_to_say_what_is_missing_gives_the_same_fit(run):
    np.save("holed.npy", holed := np.where(MASK, ARRAY, np.nan))
    np.save("mask.npy", MASK * -7)
    np.savez("both.npz", X=ARRAY, W=MASK)
    gpucp.write_tensor(holed, "holed.npz")
    gpucp.write_tensor(holed, "holed.tns")
    gpucp.write_tensor(MASK * 2, "mask.tns")
    np.savetxt("cells.txt", np.argwhere(MASK) + 1, "%d")
    for given in (
        "holed.npy",
        "holed.npz",
        "holed.tns --unlisted missing",
        "holed.tns --mask mask.npy",
        "x.npy --mask mask.npy",
        "x.npy --mask mask.tns",
        "x.npy --mask cells.txt",
        "both.npz --variable X --mask both.npz --mask-variable W",
    ):
        status, out, err = run(f"fit {given} {FIT} -o m.npz")
        assert (status, err, json.loads(out)["missing"]) == (0, "", (~MASK).sum()), given
        errors = gpucp.load_model("m.npz").predict(np.argwhere(MASK)) - ARRAY[MASK]
        assert json.loads(out)["objective"] == pytest.approx(errors @ errors / 2), given


def test_a_mask_broadcasts(run):
    np.save("mask.npy", MASK[0])
    assert json.loads(run(f"fit x.npy --mask mask.npy {FIT}")[1])["missing"] == 4 * (~MASK[0]).sum()
    assert json.loads(run(f"fit x.npy {FIT}")[1])["missing"] == 0


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--mask nan.npy", "nan.npy: a mask can't hold NaN"),
        ("--mask two.npz", "Choose one with --mask-variable"),
        ("--mask two.npz --mask-variable short", "The mask has shape (2, 2)"),
        ("--mask two.npz --mask-variable none", "hides every cell"),
        ("--mask nan.npy -o nan.npy", "would overwrite the mask"),
        ("--mask-variable W", "needs --mask"),
        ("--shape 4 5 4", "x.npy: this file has its own shape"),
        ("--constraints 3=smooth", "one mode's name ('mode0', 'mode1', 'mode2') or its number"),
        ("--constraints 0=smooth,", "lacks a name"),
    ],
)
def test_faults(run, more, message):
    np.save("nan.npy", np.where(MASK, 1, np.nan))
    np.savez("two.npz", short=np.ones((2, 2)), none=np.zeros(ARRAY.shape))
    status, _, err = run(f"fit x.npy --rank 1 {more}")
    assert status == 2 and message in err


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["nonnegative", "l1:0.1,bounds:0:1"], ["nonnegative", "l1:0.1", "bounds:0:1"]),
        (["2=smooth, nonnegative"], {2: ["smooth", "nonnegative"]}),
        (["lat:round=3=smooth", "ts=unimodal", "0=ridge"], {0: ["smooth", "ridge"], 1: ["unimodal"]}),
        (["1=smooth", "nonnegative"], {0: ["nonnegative"], 1: ["nonnegative", "smooth"], 2: ["nonnegative"]}),
    ],
)
def test_constraints_are_split_by_mode(passed, flags, expected):
    gpucp.write_tensor(gpucp.SparseTensor([[0, 0, 0]], [1], mode_names=["lat:round=3", "ts:hour", "who"]), "t.npz")
    options = passed(f"fit t.npz --rank 1 --init svd {' '.join(f'--constraints {flag!r}' for flag in flags)}")
    assert (options["constraints"], options["init"]) == (expected, "svd")


def test_build_info_and_convert_count_the_missing_cells(run):
    Path("r.csv").write_text("user,film,stars\nann,up,0\nann,jaws,\nbob,up,4\nbob,up,3\ncat,jaws,1\n")
    status, out, err = run("build r.csv --modes user film --value stars --unlisted missing -o r.npz")
    assert status == 0 and "3 observed cells and 3 missing" in out and "1 value is for a cell" in err
    assert "observed  3 cells (50%)\n  missing   3\n" in run("info r.npz")[1]
    assert json.loads(run("info r.npz --json")[1])["missing"] == 3
    assert json.loads(run("build r.csv --like r.npz --json")[1])["unlisted"] == "missing"
    assert "3 such cells will pass for zeros" in run("convert r.npz -o r.tns")[2]
    assert json.loads(run("convert r.tns --unlisted missing -o back.npz --json")[1])["missing"] == 3
    assert gpucp.read_tensor("back.npz").values.tolist() == [0, 7, 1]


def test_constraints_hold_in_the_saved_model(run):
    flags = "--constraints nonnegative --constraints 1=simplex --init svd"
    assert run(f"fit x.npy --rank 2 --seed 0 --max-iter 5 --device numpy {flags} -o m.npz")[0] == 0
    factors = gpucp.load_model("m.npz").factors
    assert min(factor.min() for factor in factors) >= 0 and factors[1].sum(axis=0) == pytest.approx([1, 1])
