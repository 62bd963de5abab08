import bz2
import gzip
import io
import lzma
import os
import pickle
import sys
import threading
import zipfile
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpucp import InputError
from gpucp.io.compression import on_disk, unpacked
from tests.io.compressors import COMPRESSORS, STREAMS, zipped, zstd

TEXT = b"".join(b"%d %d %d\n" % (row, row * row % 977, row % 7) for row in range(3000))


def content(data):
    with unpacked(io.BufferedReader(io.BytesIO(data)), "a") as stream:
        return stream.read()


@pytest.mark.parametrize("outer", COMPRESSORS)
@pytest.mark.parametrize("inner", [*COMPRESSORS, None])
def test_every_packing_comes_off_alone_or_around_another(outer, inner):
    assert content(COMPRESSORS[outer](COMPRESSORS[inner](TEXT) if inner else TEXT)) == TEXT


@pytest.mark.parametrize("packing", COMPRESSORS)
@pytest.mark.parametrize("data", [b"", bytes(3 * 2**20)], ids=["empty", "zeros"])
def test_nothing_and_much_from_little(packing, data):
    assert content(COMPRESSORS[packing](data)) == data


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from(sorted(STREAMS)), st.lists(st.integers(0, len(TEXT)), max_size=4), st.sampled_from([0, 4, 512]))
def test_joined_and_padded_streams_are_all_read(packing, cuts, padding):
    edges = [0, *sorted(cuts), len(TEXT)]
    parts = [STREAMS[packing](TEXT[start:end]) + bytes(padding) for start, end in pairwise(edges)]
    assert content(b"".join(parts)) == TEXT


@pytest.mark.parametrize("packing", COMPRESSORS)
def test_a_cut_file_is_refused(packing):
    data = COMPRESSORS[packing](TEXT)
    with pytest.raises(InputError, match=f"^a: the {packing} data is (damaged or )?cut off") as caught:
        content(data[: len(data) // 2])
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize("packing", STREAMS)
@pytest.mark.parametrize("place", [0, 40])
def test_damage_in_a_later_stream_is_not_the_end_of_the_file(packing, place):
    second = bytearray(STREAMS[packing](TEXT))
    second[place] ^= 0x55
    with pytest.raises(InputError, match=f"the {packing} data is (damaged|cut off)"):
        content(STREAMS[packing](TEXT) + second)


def test_a_zip_member_is_held_to_its_checksum():
    with pytest.raises(InputError, match="the zip data is damaged"):
        content(zipped({"a": TEXT}, zipfile.ZIP_STORED).replace(b"\n5 25 5\n", b"\n5 26 5\n"))


def test_zstd_with_a_skipped_frame_and_a_long_window():
    packer = zstd.ZstdCompressor(options={zstd.CompressionParameter.window_log: 30})
    assert content(b"\x50\x2a\x4d\x18\x02\0\0\0ab" + packer.compress(TEXT) + packer.flush()) == TEXT


def test_a_missing_zstd_library_is_named(monkeypatch):
    data = STREAMS["zstd"](TEXT)
    monkeypatch.setitem(sys.modules, zstd.__name__, None)
    with pytest.raises(InputError, match=f"needs the module {zstd.__name__}"):
        content(data)


def test_an_archive_must_hold_one_file_beside_its_clutter():
    assert content(zipped({"d/": b"", "d/a": TEXT, "__MACOSX/d/._a": b"x", "d/.DS_Store": b"x"})) == TEXT
    with pytest.raises(InputError, match=r"holds 2 files \('a.csv', 'b.csv'\)"):
        content(zipped({"a.csv": TEXT, "d/b.csv": TEXT}))
    with pytest.raises(InputError, match="zip archive is empty"):
        content(zipped({}))


@pytest.mark.parametrize(("place", "byte", "fault"), [(8, 1, "password"), (10, 9, "Deflate64")])
def test_a_zip_that_cannot_be_opened_says_why(place, byte, fault):
    data = bytearray(zipped({"a": TEXT}))
    data[data.rindex(b"PK\x01\x02") + place] = byte
    with pytest.raises(InputError, match=fault):
        content(data)


def test_documents_stay_whole(tmp_path):
    np.savez(tmp_path / "a.npz", X=np.eye(2))
    for document in ((tmp_path / "a.npz").read_bytes(), zipped({"[Content_Types].xml": b"", "xl/workbook.xml": b""})):
        assert content(document) == content(gzip.compress(document)) == content(zipped({"a": document})) == document


def test_other_packings_and_endless_ones_are_refused():
    with pytest.raises(InputError, match="7-Zip data"):
        content(b"7z\xbc\xaf\x27\x1c\0\x04")
    with pytest.raises(InputError, match="more than 4 times"):
        content(gzip.compress(bz2.compress(lzma.compress(gzip.compress(gzip.compress(TEXT))))))


@pytest.mark.parametrize("text", [b"BZh1,x\n", b"PK,name\n", b"x" * 257 + b"ustard\n"])
def test_text_that_resembles_a_mark_is_text(text):
    assert content(text) == text


@pytest.mark.parametrize("packing", COMPRESSORS)
def test_a_pipe_that_gives_its_first_byte_alone(packing):
    data, (source, sink) = COMPRESSORS[packing](TEXT), os.pipe()
    os.write(sink, data[:1])

    def send():
        with os.fdopen(sink, "wb") as pipe:
            pipe.write(data[1:])

    with os.fdopen(source, "rb") as pipe:
        pipe.peek()
        (sender := threading.Thread(target=send)).start()
        with unpacked(pipe, "a") as stream:
            assert stream.read() == TEXT
    sender.join()


def test_a_file_is_copied_only_if_it_must_be(tmp_path):
    (plain := tmp_path / "a").write_bytes(TEXT)
    (packed := tmp_path / "b").write_bytes(gzip.compress(TEXT))
    for path in plain, packed:
        with path.open("rb") as file, unpacked(file, "a") as content, on_disk(content, path) as copy:
            assert (copy == path) == (path == plain) and copy.read_bytes() == TEXT
    assert plain.exists() and not copy.exists()
