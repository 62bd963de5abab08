"""The file that is written before it takes its target's place, and that must not outlive a writer who is killed.

On Linux it has no name until it is complete. Elsewhere it is locked while its writer lives, and the next writer of
the same target removes it if it isn't.
"""

import hashlib
import os
import secrets
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

_OPEN_FILES = Path("/proc/self/fd")
_SECONDS_TO_LOCK = 60  # An empty draft that is younger may be about to get its lock.


class Draft:
    def __init__(self, target: Path) -> None:
        remove_abandoned(target)
        self._target = target
        self._path = target.parent / f"{_prefix(target)}{secrets.token_hex(6)}.tmp"
        unnamed = _unnamed_file(target.parent)
        self._is_named = unnamed is None
        self.file: BinaryIO = unnamed or self._path.open("xb")
        with suppress(OSError):
            _lock(self.file)

    def publish(self) -> None:
        self.file.flush()
        os.fsync(self.file.fileno())
        if not self._is_named:
            self._name()
        with suppress(OSError):
            shutil.copymode(self._target, self._path)
        if sys.platform == "win32":  # It moves no open file.
            self.file.close()
        self._path.replace(self._target)

    def close(self) -> None:
        with suppress(OSError):  # What couldn't be written is of no use any more.
            self.file.close()
        self._path.unlink(missing_ok=True)

    def _name(self) -> None:
        number = self.file.fileno()
        try:
            # Python follows the link only if it is given a directory, which an absolute path then overrides.
            os.link(_OPEN_FILES / str(number), self._path, src_dir_fd=number)
        except OSError:  # Some sandboxes forbid links.
            self.file.seek(0)
            with self._path.open("xb") as copy:
                shutil.copyfileobj(self.file, copy)
                copy.flush()
                os.fsync(copy.fileno())


def remove_abandoned(target: Path) -> None:
    with suppress(OSError):
        for path in target.parent.glob(f"{_prefix(target)}*.tmp"):
            with suppress(OSError):
                if _is_abandoned(path):
                    path.unlink()


def _is_abandoned(path: Path) -> bool:
    facts = path.stat()
    if not path.is_file() or (not facts.st_size and time.time() - facts.st_mtime < _SECONDS_TO_LOCK):
        return False
    with path.open("r+b") as file:
        try:
            _lock(file)
        except BlockingIOError:
            return False
        except OSError:  # The file system has no locks.
            return time.time() - facts.st_mtime > 60 * _SECONDS_TO_LOCK
    return True


def _prefix(target: Path) -> str:
    """The target's own name may leave no room for more."""
    return f".gpucp-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}-"


def _unnamed_file(folder: Path) -> BinaryIO | None:
    if hasattr(os, "O_TMPFILE") and _OPEN_FILES.is_dir():
        with suppress(OSError):  # Not every file system can.
            return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "w+b")
    return None


def _lock(file: BinaryIO) -> None:
    """Windows needs none, as it removes no open file."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
