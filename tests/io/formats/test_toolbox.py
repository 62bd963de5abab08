import gzip
import json
import os
import subprocess
import sys
import threading
import warnings
from importlib.util import find_spec

import numpy as np
import pytest
import pyttb
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from gpucp import CPModel, InputError, SparseTensor, as_tensor, load_model, read_tensor, write_tensor
from gpucp.io.files import read_tensor_or_model
from tests import dense
from tests.io.helpers import assert_same_model, entries

SPARSE = "sptensor\n3\n2 3 4\n2\n1 1 2 1.5\n2 3 1 -4\n"
MODEL = "ktensor\n2\n3 1\n2\n7 8\nmatrix\n2\n3 2\n1 2\n3 4\n5 6\nmatrix\n2\n1 2\n0.5 -1e-3\n"
FINITE = st.floats(allow_nan=False, allow_infinity=False)
SPELLINGS = [
    lambda text: text,
    lambda text: text.rstrip().upper(),
    lambda text: text.replace("\n", " \r\n").encode("utf-8-sig"),
    lambda text: text.replace(" ", "\t").encode("utf-16"),
    lambda text: "// matrix\n" + text.replace("\n", " # matrix\n\n// 1 2\n  "),
    lambda text: gzip.compress(text.encode()),
]


@pytest.mark.parametrize("spell", SPELLINGS)
def test_spellings(read, spell):
    assert entries(read(spell(SPARSE))) == ((2, 3, 4), [[0, 0, 1], [1, 2, 0]], [1.5, -4])
    assert dense.to_array(read(spell("tensor\n2\n2 3\n1 2 3\n4\n0 6\n"))).tolist() == [[1, 3, 0], [2, 4, 6]]
    assert dense.to_array(read(spell("matrix\n2\n2 3\n1 2 3\n4 0 6\n"))).tolist() == [[1, 2, 3], [4, 0, 6]]
    assert_same_model(read(spell(MODEL), load_model), [7, 8], [[[1, 2], [3, 4], [5, 6]], [[0.5, -0.001]]])


@pytest.mark.parametrize(
    ("keyword", "entry", "options", "cell", "warning"),
    [
        ("sptensor", "3 1", {}, [2, 0], None),
        ("sptensor", "0 1", {}, [0, 1], "line 5: an index is 0"),
        ("sptensor", "2 1", {}, [1, 0], "no index is 0 or equals its mode's length; .* counting from 1"),
        ("sptensor", "2 1", {"index_base": 0}, [2, 1], None),
        ("sptensor indices-start-at-zero", "2 1", {}, [2, 1], None),
        ("sptensor indices-start-at-one", "2 1", {}, [1, 0], None),
    ],
)
def test_the_index_base_is_never_guessed_in_silence(read, keyword, entry, options, cell, warning):
    with pytest.warns(UserWarning, match=warning) if warning else warnings.catch_warnings(action="error"):
        assert read(f"{keyword}\n2\n3 3\n1\n{entry} 9\n", **options).indices.tolist() == [cell]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("sptensor\n3\n2 2 2\n1\n1 5 1 7\n", {}, "line 5: index 5 in mode 1 .* has length 2"),
        (SPARSE.replace("\n2\n", "\n3\n"), {}, "declares 3 entries, but the file has 2; the file is cut off"),
        (SPARSE.replace("\n2\n", "\n1\n"), {}, "declares 1 entry, but the file has 2"),
        (SPARSE.replace("\n2\n", "\n"), {}, "line 4: expected the number of entries"),
        (SPARSE.replace("3\n2 3 4", "2\n2 3"), {}, "line 5: 4 fields, but the header calls for 3"),
        (SPARSE.replace("2 3 4", "2 3"), {}, "line 3: expected the lengths of 3 modes"),
        (SPARSE.replace("2 3 4", "2 0 4"), {}, "line 3: mode 1 has length 0"),
        (SPARSE.replace("2 3 4", "2 3 " + "9" * 5000), {}, "line 3: expected the lengths"),
        (SPARSE.replace("1 1 2", "1 0 2"), {}, "line 5: an index is 0, but one in line 6 equals its mode's length"),
        (SPARSE.replace("sor", "sor indices-start-at-one"), {"index_base": 0}, "line 1: .* but index_base is 0"),
        (SPARSE, {"shape": (9, 9, 9)}, "its own shape"),
        (SPARSE[:11], {}, "cut off: it ends before the lengths"),
        ("sptensor\n2\n3 3\n0\n", {}, "empty"),
        ("sptensor\n1000000000\n", {}, "line 2: this makes 1,000,000,000 modes, but a file may have 2 to 64"),
        ("tensor\n3\n99999 99999 99999\n1\n", {}, "calls for 999,970,000,299,999 values, but 1 follow"),
        ("tensor\n2\n1 2\n1\n2\n\n3\n", {}, "line 7: more values than the 2 that the shape 1 x 2 on line 3"),
        ("tensor\n2\n1 2\n1\nInf\n", {}, "line 5: the value 'Inf' is NaN or infinite"),
        ("matrix\n2\n2 3\n1 2\n3 4\n5 6\n", {}, "line 3: the shape 2 x 3 has rows of 3, but line 4 has 2 values"),
        (MODEL, {}, "holds a model, not a tensor. Read it with load_model"),
    ],
)
def test_faults_of_tensors(read, content, options, message):
    with pytest.raises(InputError, match=r"t\.tns.*" + message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MODEL.replace("7 8", "7"), "the rank on line 4 calls for 2 values, but 1 follow"),
        (MODEL.replace("7 8", "7 8 9"), "line 5: more values than the 2"),
        (MODEL.replace("2\n7 8\n", ""), "line 4: expected the rank"),
        (MODEL.replace("3 1", "4 1"), "line 8: factor 0 is 3 x 2, but the header calls for 4 x 2"),
        (MODEL.replace("3 4", "3 4e"), "line 10: the value '4e' is not a number"),
        (MODEL.replace("3 4", "3 1e999"), "line 10: the value '1e999' is NaN or infinite"),
        (MODEL.replace("3 4\n", ""), "line 8 calls for 6 values, but 4 follow"),
        (MODEL.replace("3 4", "3 4,5"), "line 10: the value '4,5' is not a number"),
        (MODEL.replace("1 2\n3 4", "1 2 3\n4"), "rows of 2, but line 9 has 3 values"),
        (MODEL[: MODEL.rindex("matrix")], "cut off: it ends before factor 1"),
        (MODEL + "matrix\n2\n1 2\n1 1\n", "line 16: more factors follow than the 2"),
        (SPARSE, "holds a tensor, not a model. Read it with read_tensor"),
        ("1 1 1\n", "line 1: expected the keyword ktensor"),
        (gzip.compress(MODEL.encode())[:-4], "gzip data is cut off"),
    ],
)
def test_faults_of_models(read, content, message):
    with pytest.raises(InputError, match=r"t\.tns.*" + message):
        read(content, load_model)


@given(st.sampled_from([SPARSE, MODEL]), st.data())
def test_a_lost_or_repeated_line_is_refused(read, text, data):
    lines = text.splitlines(keepends=True)
    at = data.draw(st.sampled_from([n for n in range(1, len(lines)) if (text, n) != (MODEL, 3)]))  # Not the rank.
    lines[at] *= data.draw(st.sampled_from([0, 2]))
    with pytest.raises(InputError, match=r"t\.tns"):
        read("".join(lines), read_tensor_or_model)


def test_a_model_is_read_from_a_pipe(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    threading.Thread(target=path.write_text, args=[MODEL], daemon=True).start()
    assert read_tensor_or_model(path).weights.tolist() == [7, 8]


@pytest.mark.filterwarnings("ignore:.*(counting from|row by row)")
@given(arrays(float, array_shapes(min_dims=2, max_dims=4, max_side=3), elements=FINITE).filter(np.any))
def test_tensors_pass_to_and_from_pyttb(tmp_path, array):
    assume(array.size > 1)  # pyttb reads no sptensor of one cell, not even its own.
    path = str(tmp_path / "t.sptensor")
    for theirs in array, pyttb.tensor(array), pyttb.tensor(array).to_sptensor():
        pyttb.export_data(theirs, path)
        np.testing.assert_array_equal(dense.to_array(read_tensor(path)), array)
    write_tensor(array, path)
    np.testing.assert_array_equal(pyttb.import_data(path).full().data, array)


@settings(max_examples=20)
@given(st.data(), st.integers(1, 3), array_shapes(min_dims=2, max_dims=4, max_side=3))
def test_models_pass_to_and_from_pyttb(tmp_path, data, rank, shape):
    weights = data.draw(arrays(float, rank, elements=FINITE.map(abs)))
    factors = [data.draw(arrays(float, (length, rank), elements=FINITE)) for length in shape]
    CPModel(weights, factors).to_ktensor(path := str(tmp_path / "m.ktensor"))
    theirs = pyttb.import_data(path)
    assert_same_model(load_model(path), theirs.weights, theirs.factor_matrices)
    pyttb.export_data(theirs, path)
    assert_same_model(load_model(path), weights, factors)


def test_to_ktensor_writes_text_and_save_our_own_format_under_any_name(tmp_path):
    model = dense.random_model((2, 3), 2)
    cases = (
        (model.to_ktensor, "m.txt", b"ktensor\n"),
        (model.to_ktensor, "m.gz", b"\x1f\x8b"),
        (model.save, "m.ktns", b"PK"),
    )
    for write, name, start in cases:
        write(tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(start)
        assert_same_model(load_model(tmp_path / name), *model)


GENTEN = """
import json, os, numpy as np, pygenten
found = {}
for name, base in ("1.sptensor", 0), ("0.sptensor", 0), ("0.tns", 0), ("1.tns", 1):
    X = pygenten.import_sptensor(name, base)
    found[name] = list(X.shape), np.asarray(X.subs).tolist(), np.asarray(X.vals).ravel().tolist()
pygenten.export_sptensor("theirs.txt", X)
model = pygenten.import_ktensor("m.ktensor")
pygenten.export_ktensor("model.txt", model)
with open("found.json", "w") as file:
    json.dump(found, file)
os._exit(0)  # pygenten aborts at a normal exit if any of its objects is still alive.
"""


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("pygenten"), reason="pygenten is not installed")
@pytest.mark.filterwarnings("ignore:.*counting from 0")
def test_files_pass_to_and_from_genten(tmp_path):
    # No index is at either end of its mode, so nothing but the file can tell the base and the shape.
    tensor = SparseTensor([[1, 1, 2], [2, 1, 1]], [0.25, -3e20], (4, 3, 5))
    model = CPModel([2, -0.5], dense.random_factors((4, 3, 5), 2))
    model.factors[1][0] = 5e-324, 1e-300
    model.to_ktensor(tmp_path / "m.ktensor")
    for name in "0.sptensor", "1.sptensor", "0.tns", "1.tns":
        write_tensor(tensor, tmp_path / name, index_base=int(name[0]))
    subprocess.run([sys.executable, "-c", GENTEN], cwd=tmp_path, check=True, timeout=60)
    found = json.loads((tmp_path / "found.json").read_text())
    assert [entries(SparseTensor(subs, vals, shape)) for shape, subs, vals in found.values()] == [entries(tensor)] * 4
    assert entries(read_tensor(tmp_path / "theirs.txt", index_base=0)) == entries(tensor)
    returned = load_model(tmp_path / "model.txt")
    np.testing.assert_allclose(dense.model_array(returned), dense.model_array(model), atol=1e-14)


def test_an_empty_tensor_keeps_its_shape_for_pyttb(tmp_path):
    write_tensor(SparseTensor([], [], (2, 3)), path := str(tmp_path / "t.sptensor"))
    assert entries(as_tensor(pyttb.import_data(path))) == ((2, 3), [], [])
