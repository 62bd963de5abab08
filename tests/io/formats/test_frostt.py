import gzip
import os
import threading
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpucp import InputError, SparseTensor, read_tensor, write_tensor
from gpucp.io.formats import text
from tests.io.helpers import entries

PLAIN = "1 1 2 1.5\n2 3 1 -4\n1 2 2 7\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.rstrip(),
        PLAIN.replace(" ", "\t"),
        PLAIN.replace(" ", " \t "),
        PLAIN.replace(" ", "\xa0"),
        PLAIN.replace("\n", " \n"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        "\n# a comment\n  " + PLAIN.replace("\n", " # 1 2\n\n"),
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-le"),
        PLAIN.encode("utf-16-be"),
        "% one\n// two\n" + PLAIN.replace("\n", "\n % three\n"),
        ("# café\n" + PLAIN).encode("cp1252"),
        gzip.compress(PLAIN[:10].encode()) + gzip.compress(PLAIN[10:].encode()),
        "1.000e+00 1.0 +2 15e-1\n2 3 1 -4.\n1 2 2 3\n1 2 2 4\n1 1 1 0\n",
    ],
)
def test_spellings_of_one_tensor(read, content):
    assert entries(read(content)) == ((2, 3, 2), [[0, 0, 1], [0, 1, 1], [1, 2, 0]], [1.5, 7, -4])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (PLAIN + "2 2 2", {}, "line 4: 3 fields, but line 1 has 4; the line is ragged or cut off"),
        (PLAIN + "2 2 2 \n", {}, "line 4: 3 fields"),
        (PLAIN + "2 2 2 1 1\n" + PLAIN, {}, "line 4: 5 fields"),
        (PLAIN + "2 2 2 1 1\n2 2 2\n", {}, "line 4: 5 fields"),
        ("# x\n\n" + PLAIN + "2\n", {}, "line 6: 1 field, but line 3 has 4"),
        (PLAIN + "2 2 2 nan\n", {}, "line 4: the value 'nan' is NaN or infinite"),
        (PLAIN + "2 2 2 1e999\n", {}, "line 4: the value '1e999' is NaN or infinite"),
        (PLAIN + "2 2 2 1,5\n", {}, "line 4: the value '1,5' is not a number"),
        (PLAIN + "2 2 2 1e\n", {}, "line 4: the value '1e' is not a number"),
        (PLAIN + "2 2 2 1\0\0\n", {}, "line 4: the value"),
        (PLAIN + "2 1.5 2 1\n", {}, "line 4: index '1.5' in mode 1 .* not a whole number"),
        (PLAIN + "2 2 99999999999999999999 1\n", {}, "line 4: index .* too large"),
        (PLAIN + "2 -1 2 1\n", {}, "line 4: index -1 in mode 1 .* is negative"),
        (PLAIN + "2 2 0 1\n", {"index_base": 1}, "line 4: index 0 in mode 2 .* pass --index-base 0"),
        ("1 5 1 7\n", {"shape": (2, 2, 2)}, "line 1: index 5 in mode 1 .* has length 2"),
        (PLAIN, {"shape": (2, 3, 2), "index_base": 0}, "line 1: index 2 in mode 2 .* start at 0"),
        (PLAIN, {"shape": (2, 3)}, "3 indices, but the shape has 2 modes"),
        ("i j k 4\n" + PLAIN, {}, "line 1: index 'i'"),
        ("1:1:2:1.5\n", {}, "line 1: expected two or more indices and a value, separated by spaces"),
        ("ts,src,dst\n", {}, "'gpucp build' reads tables of events"),
        ("", {}, "empty"),
        ("# nothing\n", {}, "empty"),
        ("1 1 1 0\n", {}, "empty"),
        (gzip.compress(PLAIN.encode())[:-4], {}, "cut off, near line 4"),
        (gzip.compress(PLAIN.encode())[:-8] + bytes(8), {}, "damaged"),
        (b"\x93NUMPY\x01", {}, "NumPy file is damaged or cut off"),
        (gzip.compress(b"\x93NUMPY\x01"), {}, "NumPy file is damaged or cut off"),
        (PLAIN + "2 2 2 50%\n", {}, "line 4: the value '50%' is not a number"),
        ("1 " * 65 + "1\n", {}, "line 1: this makes 65 modes, but a file may have 2 to 64"),
        ("3\n2 3\n" + PLAIN, {}, "line 2: expected the lengths of 3 modes"),
        ("3\n2 3 2\n4\n" + PLAIN, {}, "declares 4 entries, but the file has 3; the file is cut off"),
        ("3 2\n2 3 2\n" + PLAIN, {}, "declares 2 entries, but the file has 3"),
        ("3 5\n2 3 2\n", {}, "declares 5 entries, but the file has 0"),
        ("1 1 2\n" + PLAIN, {}, r"line 3: index 2 in mode 0 .* the header \(line 1, which has no value\)"),
        ("2\n2 3\n" + PLAIN, {}, "line 3: 4 fields, but the header .* calls for 3"),
        ("2 3 2\n" + PLAIN, {"shape": (3, 3, 3)}, r"its own shape, \(2, 3, 2\)"),
    ],
)
def test_faults_name_the_file_and_the_line(read, content, options, message):
    with pytest.raises(InputError, match=r"t\.tns.*" + message):
        read(content, **options)


def test_one_index_0_makes_the_whole_file_0_based_and_says_so(read):
    with pytest.warns(UserWarning, match="line 4.*counting from 0"):
        tensor = read(PLAIN + "1 1 0 9\n")
    assert tensor.shape == (3, 4, 3) and tensor.indices[0].tolist() == [1, 1, 0]
    assert list(tensor.labels[0]) == [0, 1, 2] and list(read(PLAIN).labels[0]) == [1, 2]


def test_indices_beyond_32_bits_are_exact(read):
    assert read(f"1 1 1\n{2**31} {2**53 + 1} 2\n").indices.tolist() == [[0, 0], [2**31 - 1, 2**53]]


def test_a_pipe_is_read_from_its_first_byte(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    threading.Thread(target=path.write_text, args=[PLAIN], daemon=True).start()
    assert read_tensor(path).nnz == 3


def test_missing_files_and_directories(tmp_path):
    for path in tmp_path / "none.tns", tmp_path:
        with pytest.raises(InputError, match="can't be read"):
            read_tensor(path)


@pytest.mark.filterwarnings("ignore:.*counting from 0")
@given(
    st.dictionaries(
        st.tuples(*[st.integers(0, 4)] * 3), st.floats(allow_nan=False, allow_infinity=False).filter(bool), min_size=1
    ),
    st.sampled_from(["t.tns", "t.tns.gz", "t.npz", "t.sptensor", "T.SPTENSOR.GZ"]),
    st.sampled_from([0, 1]),
)
def test_writing_keeps_every_bit_and_the_shape(tmp_path, cells, name, base):
    tensor = SparseTensor(list(cells), list(cells.values()), (5, 5, 5))
    write_tensor(tensor, tmp_path / name, index_base=base)
    assert entries(read_tensor(tmp_path / name)) == entries(tensor)


def test_written_text_is_plain_frostt(tmp_path):
    write_tensor(np.array([[0, 2], [3, 0]]), tmp_path / "t.tns.gz")
    assert gzip.decompress((tmp_path / "t.tns.gz").read_bytes()) == b"1 2 2\n2 1 3\n"
    with pytest.raises(InputError, match=r"must end in \.npz"):
        write_tensor(np.eye(2), tmp_path / "t.csv")


@pytest.mark.filterwarnings("ignore:.*counting from 0")
@pytest.mark.parametrize(
    ("name", "shape", "nnz", "total"),
    [
        ("formats/splatt/small.tns", (2, 3, 2), 6, 21),
        ("formats/splatt/small4_zeroidx.tns", (3, 3, 4, 3), 8, 25),
        ("formats/taco/3tensor.tns", (1073, 1, 7), 3, 3.1),
        ("tensors/enron-184-day-topic.tns.gz", (184, 184, 1317, 34), 48_832, 125_235),
        ("tensors/uber-2014-apr-jun.tns.gz", (91, 24, 887, 1410), 1_378_268, 1_880_795),
    ],
)
def test_real_files(data, name, shape, nnz, total):
    tensor = read_tensor(data / name)
    assert (tensor.shape, tensor.nnz, tensor.values.sum()) == (shape, nnz, pytest.approx(total))


@pytest.mark.parametrize(
    "header",
    ["3\n4 3 5\n", "3\n4 3 5\n3\n", "; extended FROSTT format\n3 3\n4 3 5\n", "# sizes\n4\t3\t5\n\n# entries\n"],
)
def test_a_size_header_gives_the_shape(read, header):
    assert entries(read(header + PLAIN)) == ((4, 3, 5), *entries(read(PLAIN))[1:])


@pytest.mark.parametrize("header", ["3 4\n", "2 2\n3 4\n", "2\n3 4\n2\n"])
def test_the_size_headers_of_a_matrix_are_told_apart(read, header):
    assert entries(read(header + "1 2 5\n2 1 6\n")) == ((3, 4), [[0, 1], [1, 0]], [5, 6])


def test_a_first_entry_that_could_be_a_header_is_kept_and_pointed_out(read):
    with pytest.warns(UserWarning, match="line 1: this is read as an entry, but it could be the shape") as caught:
        assert read("4 3 5 3\n" + PLAIN).nnz == 4
    assert "tests" in Path(caught[0].filename).parts


def test_the_limit_on_a_line_is_exact(read, monkeypatch):
    monkeypatch.setattr(text, "LONGEST_LINE", limit := max(text.PIECE_CHARACTERS, 20))
    assert read(PLAIN + "#" * limit + "\n").nnz == 3
    with pytest.raises(InputError, match=f"line 4: the line is longer than the limit of {limit:,} characters"):
        read(PLAIN + "#" * (limit + 1) + "\n")
