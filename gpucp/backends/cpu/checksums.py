"""Checksums for Numba's cache files. They have none of their own, and damaged machine code crashes the process.

The checksum follows the file's pickle, where Numba doesn't look, so the two can't be parted.
"""

import os
import secrets
import zlib
from contextlib import suppress
from pathlib import Path

_CHECKSUM_BYTES = 4


def discard_damaged(folder: str, kernel: str) -> None:
    """Remove the kernel's files that have no checksum or a wrong one. Raises `OSError` if one has to stay."""
    for path in _files(folder, kernel):
        with suppress(FileNotFoundError):  # Another process may be doing the same.
            if not _is_sound(path, path.read_bytes()):
                path.unlink()


def add_checksums(folder: str, kernel: str) -> None:
    """To the files that Numba has just written. If that fails, the kernel is only compiled once more."""
    with suppress(OSError):
        for path in _files(folder, kernel):
            if not _is_sound(path, content := path.read_bytes()):
                draft = path.with_suffix(f".{secrets.token_hex(6)}.tmp")
                try:
                    draft.write_bytes(content + _checksum(path, content))
                    draft.replace(path)
                finally:
                    draft.unlink(missing_ok=True)


def _files(folder: str, kernel: str) -> list[Path]:
    names = os.listdir(folder)  # noqa: PTH208 (A Path for each of many names would slow every start.)
    return [Path(folder, name) for name in names if f".{kernel}" in name and name.endswith((".nbi", ".nbc"))]


def _is_sound(path: Path, content: bytes) -> bool:
    return content[-_CHECKSUM_BYTES:] == _checksum(path, memoryview(content)[:-_CHECKSUM_BYTES])


def _checksum(path: Path, content: bytes | memoryview) -> bytes:
    """Of the name too, since another kernel's sound file is just as deadly."""
    return zlib.crc32(content, zlib.crc32(os.fsencode(path.name))).to_bytes(_CHECKSUM_BYTES, "little")
