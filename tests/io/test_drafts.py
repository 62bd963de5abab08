import os
import signal
import subprocess
import sys

import pytest

from gpucp.io import drafts
from gpucp.io.paths import writing

KILLED = """
import os, signal, sys
from gpucp.io.paths import writing
if sys.argv[2] == "named":
    vars(os).pop("O_TMPFILE", None)
with writing(sys.argv[1]) as file:
    file.write(bytes(100_000))
    os.kill(os.getpid(), signal.SIGKILL)
"""


def killed_save(path, how):
    assert subprocess.run([sys.executable, "-c", KILLED, path, how]).returncode == -signal.SIGKILL


def test_a_killed_save_leaves_nothing(tmp_path):
    if (probe := drafts._unnamed_file(tmp_path)) is None:
        pytest.skip("needs files without a name")
    probe.close()
    (path := tmp_path / "m").write_bytes(b"old")
    killed_save(path, "unnamed")
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"old"


def test_a_named_draft_goes_with_the_next_save_but_not_while_it_is_written(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    killed_save(path := tmp_path / "m", "named")
    assert len(list(tmp_path.iterdir())) == 1
    with writing(path) as slow:
        slow.write(b"slow")
        slow.flush()
        with writing(path) as quick:
            quick.write(b"quick")
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"slow"


def test_a_save_needs_no_hard_links(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    with writing(path := tmp_path / "m") as file:
        file.write(b"new")
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"new"
