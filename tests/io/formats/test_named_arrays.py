"""Files with named variables, and every format under every compression."""

import io
import struct
import sys
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from gpucp import CPModel, InputError, load_model, read_tensor, write_tensor
from tests import dense
from tests.io.compressors import COMPRESSORS, zipped
from tests.io.helpers import assert_same_model

ARRAY = dense.random_counts((2, 3, 4))
MATRIX = ARRAY.reshape(6, 4)
SUBS, VALS = np.argwhere(ARRAY), ARRAY[ARRAY != 0]


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def npz(*unnamed, **arrays):
    return written(lambda file: np.savez(file, *unnamed, **arrays))


def mat(variables, **options):
    return written(lambda file: scipy.io.savemat(file, variables, **options))


def mat73(variables):
    """In MATLAB's layout. A dictionary is a struct, and a list is a cell array."""

    def add(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field in value:
                add(node, field, value[field])
        elif isinstance(value, list):
            cells = group.file.require_group("#refs#")
            references = [[add(cells, str(len(cells)), cell).ref for cell in value]]
            node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=[[ord(c)] for c in value], dtype="u2"), "char"
        elif scipy.sparse.issparse(value):
            node, kind = group.create_group(name), "double"
            node.update(data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T.astype(float)), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(buffer := io.BytesIO(), "w", userblock_size=512) as file:
        for name in variables:
            add(file, name, variables[name])
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + buffer.getvalue()[128:]


@pytest.fixture
def read(tmp_path):
    def from_content(content, reader=read_tensor, **options):
        (path := tmp_path / "t.bin").write_bytes(content)
        found = reader(path, **options)
        return found if isinstance(found, CPModel) else dense.to_array(found)

    return from_content


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        npz(ARRAY),
        written(lambda file: np.savez_compressed(file, X=ARRAY, days=np.arange(4), names=np.array([None, "a"]))),
        npz(subs=SUBS, vals=VALS, shape=ARRAY.shape),
        npz(indices=SUBS.T, values=VALS, size=ARRAY.shape),
        npz(coords=SUBS.T, data=VALS, shape=ARRAY.shape, fill_value=0),
        written(lambda file: scipy.sparse.save_npz(file, scipy.sparse.coo_array(ARRAY))),
        mat({"study": {"spectra": ARRAY, "name": "a"}}),
        mat73({"X": ARRAY, "note": "text", "times": np.arange(4)}),
        mat73({"T": {"subs": SUBS + 1, "vals": VALS[:, None], "size": ARRAY.shape, "type": "sparse"}}),
    ],
    ids=range(9),
)
def test_one_tensor_as_many_programs_save_it(read, content):
    np.testing.assert_array_equal(read(content), ARRAY)


def test_one_matrix_as_many_programs_save_it(read):
    sparse = scipy.sparse.coo_array(MATRIX)
    for content in (
        *(
            written(lambda file, layout=layout: scipy.sparse.save_npz(file, sparse.asformat(layout)))
            for layout in ("csr", "csc", "coo", "bsr", "dia")
        ),
        npz(row=sparse.row, col=sparse.col, data=sparse.data, shape=sparse.shape),
        mat73({"S": sparse.tocsc()}),
        mat({"A": MATRIX}, format="4"),
    ):
        np.testing.assert_array_equal(read(content), MATRIX)


@pytest.mark.parametrize("save", [mat, mat73, lambda variables: npz(**variables)], ids=["mat", "7.3", "npz"])
def test_variable_chooses(read, save):
    content = save({"X": ARRAY, "doses": MATRIX})
    np.testing.assert_equal([read(content, variable=name) for name in ("X", "doses")], [ARRAY, MATRIX])
    with pytest.raises(InputError, match=r"any of 'X', 'doses' could be meant.*--variable"):
        read(content)
    with pytest.raises(InputError, match=r"no variable 'x'\. It has 'X', 'doses'"):
        read(content, variable="x")


@pytest.mark.parametrize("save", [mat, mat73])
def test_variable_reaches_into_structs(read, save):
    content = save({"s": {"a": ARRAY, "b": MATRIX}, "c": ARRAY})
    np.testing.assert_array_equal(read(content, variable="s.b"), MATRIX)
    with pytest.raises(InputError, match=r"Its fields are 's\.a', 's\.b'"):
        read(content, variable="s")


def test_variable_chooses_among_models_of_version_7_3(read):
    factors = list(dense.random_model((2, 3, 4), 2).factors)
    content = mat73({name: {"lambda": np.array([5, top]), "u": factors} for name, top in (("A", 6), ("B", 7))})
    assert_same_model(read(content, load_model, variable="B"), [5, 7], factors)


@pytest.mark.parametrize("name", ["t.tns", "t.npz"])
def test_variable_is_refused_where_it_would_do_nothing(tmp_path, name):
    write_tensor(ARRAY, tmp_path / name)
    with pytest.raises(InputError, match="this file is neither"):
        read_tensor(tmp_path / name, variable="X")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npz(X=np.array([[print, 1]])), "pickled Python objects"),
        (npz(indices=np.eye(3), values=np.ones(3)), "'indices' is square"),
        (npz(coords=SUBS.T, data=VALS, fill_value=1), "fill value 1"),
        (npz(format="csr", shape=[2, 2], data=[1.0], indices=[7], indptr=[0, 1, 1]), "sparse matrix is damaged"),
        (npz(ARRAY)[:-30], "damaged or cut off"),
        (zipped({"[Content_Types].xml": b"", "xl/workbook.xml": b""}), "workbook"),
        (mat73({"X": ARRAY})[:-40], "damaged or cut off"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults(read, content, message):
    with pytest.raises(InputError, match=r"t\.bin.*" + message):
        read(content)


def test_indices_under_unknown_names_are_pointed_out(read):
    with pytest.warns(UserWarning, match="'arr_0' is read as a dense .* values in 'arr_1'"):
        read(npz(SUBS, VALS))


def test_the_extra_for_version_7_3_is_named(read, monkeypatch):
    content = mat73({"X": ARRAY})
    monkeypatch.setitem(sys.modules, "h5py", None)
    monkeypatch.delitem(sys.modules, "gpucp.io.formats.matlab_hdf5", raising=False)
    with pytest.raises(InputError, match=r"pip install 'gpucp\[matlab\]'"):
        read(content)


def test_a_zlib_stream_needs_no_end_marker_but_all_its_content(read):
    def unfinished(element):
        stream = (packer := zlib.compressobj()).compress(element) + packer.flush(zlib.Z_SYNC_FLUSH)
        return whole[:128] + struct.pack("<II", 15, len(stream)) + stream

    whole = mat({"X": ARRAY})
    np.testing.assert_array_equal(read(unfinished(whole[128:])), ARRAY)
    with pytest.raises(InputError, match="damaged or cut off"):
        read(unfinished(whole[128:-8]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("packing", COMPRESSORS)
def test_every_format_under_every_compression(read, tmp_path, packing):
    def own(name, write):
        write(tmp_path / name)
        return (tmp_path / name).read_bytes()

    pack, model = COMPRESSORS[packing], dense.random_model((2, 3, 4), 2)
    for content in (
        *(own(name, lambda path: write_tensor(MATRIX, path)) for name in ("a.npz", "a.tns", "a.sptensor")),
        written(lambda file: np.save(file, MATRIX)),
        written(lambda file: scipy.io.mmwrite(file, MATRIX)),
        written(lambda file: scipy.sparse.save_npz(file, scipy.sparse.csr_array(MATRIX))),
        *(npz(MATRIX), mat({"X": MATRIX}), mat73({"X": MATRIX})),
    ):
        np.testing.assert_array_equal(read(pack(content)), MATRIX)
    for content in own("m.npz", model.save), own("m.ktensor", model.to_ktensor):
        assert_same_model(read(pack(content), load_model), model.weights, model.factors)


@pytest.mark.parametrize(
    ("suffix", "mark"), [("gz", b"\x1f"), ("bz2", b"BZ"), ("xz", b"\xfd"), ("zst", b"\x28"), ("zip", b"PK")]
)
def test_text_is_packed_as_its_name_says(tmp_path, suffix, mark):
    write_tensor(ARRAY, path := tmp_path / f"t.tns.{suffix}")
    assert path.read_bytes().startswith(mark)
    np.testing.assert_array_equal(dense.to_array(read_tensor(path)), ARRAY)


def test_an_incomplete_sptensor_of_version_7_3_has_missing_cells(tmp_path):
    (path := tmp_path / "t.mat").write_bytes(mat73({"T": {"subs": SUBS + 1, "vals": VALS, "type": "incomplete"}}))
    assert (read_tensor(path).unlisted, read_tensor(path).nnz) == ("missing", len(SUBS))
