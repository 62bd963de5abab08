import gzip

import pytest

from gpucp.io.events import blocks, cells, frames, sources


@pytest.fixture
def saved(tmp_path):
    """Writes text or bytes to a file, gzipped if the name says so."""

    def save(content, name="events.csv"):
        data = content.encode() if isinstance(content, str) else content
        (path := tmp_path / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
        return path

    return save


@pytest.fixture
def small_batches(monkeypatch):
    """A few rows then cross every border that a large file crosses."""
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 97)
    monkeypatch.setattr(sources, "_ENOUGH_TO_FIND_A_HEADER", 90)
    monkeypatch.setattr(frames, "BATCH_ROWS", 3)
    monkeypatch.setattr(cells, "FEWEST_WAITING", 4)
