import pytest

from gpucp import read_tensor
from gpucp.io.formats import text


@pytest.fixture(params=[text.PIECE_CHARACTERS, 7], ids=["whole", "in pieces"])
def read(request, tmp_path, monkeypatch):
    """Reads text or bytes from a file named t.tns."""
    monkeypatch.setattr(text, "PIECE_CHARACTERS", request.param)

    def from_content(content, reader=read_tensor, **options):
        (path := tmp_path / "t.tns").write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(path, **options)

    return from_content
