"""Reading in shares, and the command."""

import gzip
import json
import os
import sys
import warnings

import numpy as np
import pytest

import gpucp
from gpucp import InputError, SparseTensor, read_tensor
from gpucp.cli import main
from gpucp.io.formats import frostt, text
from tests import dense
from tests.mpi import finished, on_processes

COUNTS = dense.planted_counts((9, 14, 11))
BODY = "".join(f"{i % 7 + 1} {i % 5 + 1} {i * i % 11 + 1} {i % 3 + 1}\n" for i in range(500))  # Cells repeat.
TEXTS = {
    "plain": BODY,
    "no last line feed": BODY.rstrip(),
    "comments": f"# é\n\n{BODY}% 5 5 5 5\n{BODY}\n\n",
    "long preamble": "# words\n" * 2000 + f"3\n7 5 12\n{BODY}",
    "sptensor": f"sptensor\n3\n7 5 12\n500\n{BODY}",
    "a late zero": f"{BODY}0 1 1 2\n",
    "one line": "1 2 3\n",
    "could be a header": f"7 5 12 500\n{BODY}",
    "cut off": f"sptensor\n3\n7 5 12\n501\n{BODY}",
    "a word": f"{BODY}1 one 1 1\n{BODY[:96]}",
    "ragged": f"{BODY}{BODY}1 1\n",
    "beyond": f"3\n7 5 12\n{BODY}7 6 1 1\n",
    "only a header": "3\n7 5 12\n",
    "zeros": "1 1 0\n2 2 0\n",
    "empty": "",
    "matrix market": "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 4\n3 3 1\n",
}
SAVINGS = [
    str.encode,
    lambda own: own.replace("\n", "\r\n").encode("utf-8-sig"),
    lambda own: own.replace("\n", "\r").encode(),
    lambda own: own.encode("utf-16"),
    lambda own: gzip.compress(own.encode()),
]


def outcome(path, comm=None):
    """The whole tensor as a dense array, with its labels and the warnings; or the first error."""
    gather = comm.allgather if comm else lambda value: [value]
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        try:
            part = read_tensor(path, comm=comm)
        except InputError as error:
            return gather(str(error).split(": ", 1)[1] if str(error).startswith("Process") else str(error))[0]
    return sum(gather(dense.to_array(part))), part.labels, gather([str(own.message) for own in remarks])[0]


@on_processes(2, 3)
def test_shares_add_up_to_the_file_with_the_same_errors_and_warnings(comm, folder):
    text.PIECE_CHARACTERS = 700
    if comm.rank == 0:
        for name, content in TEXTS.items():
            for number, save in enumerate(SAVINGS):
                (folder / f"{name} {number}.tns").write_bytes(save(content))
        labelled = SparseTensor([[0, 1], [1, 0], [1, 1], [1, 2]], [1, 2, 3, 4], labels=[["a", "b"], None])
        gpucp.write_tensor(labelled, folder / "labelled.npz")
        gpucp.write_tensor([[0, 1]], folder / "one.npz")
        gpucp.write_tensor(COUNTS, folder / "counts.npz")
        np.save(folder / "dense.npy", COUNTS)
    comm.Barrier()
    for path in [*sorted(folder.iterdir()), folder / "missing.tns", folder]:
        np.testing.assert_equal(outcome(path, comm), outcome(path), err_msg=path.name)


@on_processes(2)
def test_shares_keep_listed_zeros(comm, folder):
    holed = np.array([[0, np.nan, 3], [np.nan, 0, 0], [5, 0, np.nan]])
    if comm.rank == 0:
        np.save(folder / "t.npy", holed)
        gpucp.write_tensor(holed, folder / "t.npz")
        (folder / "t.tns").write_text("1 1 0\n1 2 NaN\n1 3 3\n2 2 0\n2 3 0\n3 1 5\n3 2 0\n")
    comm.Barrier()
    for name, unlisted in ("t.npy", None), ("t.npz", None), ("t.tns", "missing"):
        part, whole = read_tensor(folder / name, unlisted=unlisted, comm=comm), np.full((3, 3), np.nan)
        for indices, values in comm.allgather((part.indices, part.values)):
            whole[tuple(indices.T)] = values
        np.testing.assert_equal((whole, part.unlisted, comm.allreduce(part.nnz)), (holed, "missing", 6))
    with pytest.raises(InputError, match="differ in unlisted"):
        read_tensor(folder / "t.npz", unlisted="zero" if comm.rank else None, comm=comm)


@on_processes(3)
def test_each_parses_and_keeps_only_its_share(comm, folder):
    parsed, read_entries = [], frostt.read_entries
    frostt.read_entries = lambda path, pieces, layout: read_entries(
        path, (parsed.append(p[1]) or p for p in pieces), layout
    )
    if comm.rank == 0:
        gpucp.write_tensor(np.ones((60, 50, 40)), folder / "t.tns")
        gpucp.write_tensor(np.ones((60, 50, 40)), folder / "t.npz")
        os.mkfifo(folder / "pipe")
    comm.Barrier()
    for name in "t.tns", "t.npz":
        assert read_tensor(folder / name, comm=comm).nnz == pytest.approx(40_000, rel=0.05)
    assert sum(map(len, parsed)) == pytest.approx((folder / "t.tns").stat().st_size / 3, abs=20)
    with pytest.raises(InputError, match="can't share a pipe"):
        read_tensor(folder / "pipe", comm=comm)
    with pytest.raises(InputError, match="differ in the file"):
        read_tensor(folder / ("t.tns" if comm.rank else "t.npz"), comm=comm)


@pytest.mark.parametrize("more", ["", "--spread starts --starts 3"])
def test_the_command_prints_once_and_saves_the_model_of_one_process(tmp_path, more):
    gpucp.write_tensor(COUNTS, tmp_path / "t.tns")
    line = f"-m gpucp fit t.tns --rank 3 --method mu --seed 2 --max-iter 9 --mpi -o m.npz --json {more}"
    status, out, err = finished(2, *line.split(), cwd=tmp_path)
    assert (status, err) == (0, "")
    alone = gpucp.decompose(COUNTS, 3, method="mu", seed=2, max_iter=9, starts=3 if more else 1)
    assert json.loads(out)["objective"] == pytest.approx(alone.objective, rel=1e-9)
    model = gpucp.load_model(tmp_path / "m.npz")
    assert model.labels[0] == range(1, 10) and model.weights == pytest.approx(alone.model.weights)


@pytest.mark.parametrize(
    ("more", "message"),
    [("", "Process 2: t.tns, line 501: index 'x' in mode 1"), ("-o no/m.npz", "no/m.npz: can't be")],
)
def test_the_command_says_an_error_once(tmp_path, more, message):
    (tmp_path / "t.tns").write_text(f"{BODY}1 x 1 1\n")
    status, out, err = finished(3, *f"-m gpucp fit t.tns --rank 3 --mpi {more}".split(), cwd=tmp_path)
    assert (status, out, err.count("gpucp:")) == (2, "", 1) and f"gpucp: {message}" in err and "Traceback" not in err


def test_without_mpi4py_the_command_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert main(["fit", "t.tns", "--rank", "2", "--mpi"]) == 2 and "gpucp[mpi]" in capsys.readouterr().err
    assert main(["fit", "t.tns", "--rank", "2", "--spread", "starts"]) == 2 and "needs --mpi" in capsys.readouterr().err


def test_a_launcher_that_mpi_does_not_know_is_noticed(tmp_path):
    script = (
        "import os, sys, gpucp.cli; os.environ['OMPI_COMM_WORLD_SIZE'] = '4'; sys.exit(gpucp.cli.main(sys.argv[1:]))"
    )
    status, _, err = finished(1, "-c", script, "fit", "t.tns", "--rank", "2", "--mpi", cwd=tmp_path)
    assert status == 2 and "4 processes were launched" in err
