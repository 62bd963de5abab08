"""The one decompressor, for tensor files and event files. It goes by a file's first bytes, never by its name."""

import importlib
import io
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from gpucp.base import InputError
from gpucp.io.messages import quoted

_START_BYTES = 512  # Enough for every signature below.
_PACKED_BYTES, _UNPACKED_BYTES = 2**16, 2**20  # The most that one step takes in and gives out.
_FIRST_BYTES = 2**12  # Less at first, as the caller may want only a look.
_FIRST_ZIP_NAME = 30  # Where it starts.
_MOST_LAYERS = 4  # An archive can be made to hold itself.
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](?:1AY|\x17rE)",
    "xz": rb"\xfd7zXZ",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",  # pzstd begins with a frame that is to be skipped.
    "zip": rb"PK(?:\x03\x04|\x05\x06|\x07\x08)",
    "tar": rb"[^\0].{256}ustar(?:\x0000|  \0)",
    "LZ4": rb"\x04\x22\x4d\x18",
    "7-Zip": rb"7z\xbc\xaf\x27\x1c",
    "RAR": rb"Rar!\x1a\x07",
    "compress (.Z)": rb"\x1f\x9d",
}
_ANY_SIGNATURE = re.compile(b"|".join(b"(%s)" % signature for signature in _SIGNATURES.values()), re.DOTALL)
_LIBRARIES = {
    "gzip": "zlib",
    "bzip2": "bz2",
    "xz": "lzma",
    "zstd": "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd",
}
# What macOS and Windows add to an archive unasked.
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\._[^/]*$|\.DS_Store$|Thumbs\.db$|desktop\.ini$)")


class DamagedData(InputError):
    """Compressed data that is cut off or wrong."""

    def __init__(self, name: str, fault: str, where: str = "") -> None:
        super().__init__(f"{name}: {fault}{where}. Copy or download the file again.")
        self.name, self.fault = name, fault

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, self.args


@contextmanager
def unpacked(file: io.BufferedReader, name: str) -> Iterator[io.BufferedReader]:
    """The content of an open file or pipe, as a stream whose `peek` shows at least its first 512 bytes.

    It takes off gzip, bzip2, xz and zstd, and a zip or tar archive around a single file, in any combination. A
    workbook or an `.npz` is a document, not a container: it comes out as it is, and seekable. A seekable file with
    nothing to take off is given back itself. Reading raises `DamagedData` when it gets to damage.
    """
    with ExitStack() as cleanup:
        if not file.seekable() and len(file.peek(_START_BYTES)) < _START_BYTES:  # A pipe shows only what has come.
            file = io.BufferedReader(_Chunks(_chunks(file)))
        for _ in range(_MOST_LAYERS + 1):
            codec = _codec(file.peek(_START_BYTES))
            if codec in ("zip", "tar") and not file.seekable():
                file = cleanup.enter_context(_copy(file, name, cleanup).open("rb"))
            if codec is None or (content := _content(file, name, codec, cleanup)) is None:
                break
            file = io.BufferedReader(_Chunks(_guarded(content, name, codec)))
        else:
            raise InputError(f"{name}: this is packed more than {_MOST_LAYERS} times over. Unpack it first.")
        yield file


@contextmanager
def on_disk(content: io.BufferedReader, path: Path) -> Iterator[Path]:
    """What `unpacked` has made of `path`, still unread, as a regular file for readers that seek or map."""
    with ExitStack() as cleanup:
        own = content.seekable() and isinstance(content.name, str) and Path(content.name).is_file()
        yield Path(content.name) if own else _copy(content, str(path), cleanup)


def library(codec: str, name: str) -> Any:
    """Loaded on first use, since Python can be built without any of them."""
    try:
        return importlib.import_module(_LIBRARIES[codec])
    except ImportError:
        module = _LIBRARIES[codec]
        advice = f"Run: pip install {module}" if module.startswith("backports") else "This Python was built without it."
        raise InputError(f"{name}: {codec} data needs the module {module}. {advice}") from None


def _codec(start: bytes) -> str | None:
    found = _ANY_SIGNATURE.match(start)
    return list(_SIGNATURES)[found.lastindex - 1] if found and found.lastindex else None


def _content(file: io.BufferedReader, name: str, codec: str, cleanup: ExitStack) -> Iterator[bytes] | None:
    """None for a document."""
    if codec in _LIBRARIES:
        return _decompressed(file, partial(_decompressor, codec, name))
    if codec not in ("zip", "tar"):
        raise InputError(f"{name}: this is {codec} data. Unpack it first, or use gzip, bzip2, xz, zstd or zip.")
    with _reporting_damage(name, codec):
        member = (_zip_member if codec == "zip" else _tar_member)(file, name, cleanup)
    return None if member is None else _chunks(cleanup.enter_context(member))


def _zip_member(file: io.BufferedReader, name: str, cleanup: ExitStack) -> IO[bytes] | None:
    if file.peek().startswith(b"format.npy", _FIRST_ZIP_NAME):  # One of ours, which needs no closer look.
        return None
    if not zipfile.is_zipfile(file):  # The table of contents comes last.
        raise DamagedData(name, "the zip data is damaged or cut off")
    archive = cleanup.enter_context(zipfile.ZipFile(file))
    members = [member for member in archive.infolist() if not member.is_dir()]
    if _is_document([member.filename for member in members]):
        file.seek(0)
        return None
    member = members[_only([member.filename for member in members], name, "zip")]
    if member.flag_bits & 1:
        raise InputError(f"{name}: this zip archive is protected by a password. Unpack it first.")
    try:
        return archive.open(member)
    except NotImplementedError:
        method = "Deflate64" if member.compress_type == 9 else f"number {member.compress_type}"
        raise InputError(f"{name}: this zip archive's method ({method}) can't be read. Unpack it first.") from None


def _is_document(names: list[str]) -> bool:
    """An Office or OpenDocument file, or NumPy's arrays."""
    arrays = bool(names) and all(name.endswith(".npy") for name in names)
    return arrays or "[Content_Types].xml" in names or {"mimetype", "content.xml"} <= set(names)


def _tar_member(file: io.BufferedReader, name: str, cleanup: ExitStack) -> IO[bytes] | None:
    import tarfile  # Few need it, and `import gpucp` would wait for it.

    archive = cleanup.enter_context(tarfile.TarFile(fileobj=file))
    members = [member for member in archive if member.isfile()]
    return archive.extractfile(members[_only([member.name for member in members], name, "tar")])


def _only(names: list[str], name: str, codec: str) -> int:
    """The position of an archive's one file."""
    found = [position for position, own in enumerate(names) if not _CLUTTER.search(own)]
    if not found:
        raise InputError(f"{name}: this {codec} archive is empty.")
    if len(found) > 1:
        shown = ", ".join(quoted(PurePosixPath(names[at]).name) for at in found[:5]) + ", ..." * (len(found) > 5)
        raise InputError(
            f"{name}: this {codec} archive holds {len(found):,} files ({shown}). Unpack it, and name what you want."
        )
    return found[0]


class _Gzip:
    """zlib, with the interface that the other three decompressors share."""

    def __init__(self) -> None:
        self._zlib = zlib.decompressobj(16 + zlib.MAX_WBITS)
        self.needs_input, self.eof, self.unused_data = True, False, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        chunk = self._zlib.decompress(self._zlib.unconsumed_tail + data, max_length)
        self.needs_input = len(chunk) < max_length
        self.eof, self.unused_data = self._zlib.eof, self._zlib.unused_data
        return chunk


def _decompressor(codec: str, name: str) -> Any:
    if codec == "gzip":
        return _Gzip()
    module = library(codec, name)
    if codec == "zstd":
        window = module.DecompressionParameter.window_log_max  # `zstd --long` goes beyond the default.
        return module.ZstdDecompressor(options={window: window.bounds()[1]})
    return module.BZ2Decompressor() if codec == "bzip2" else module.LZMADecompressor()


def _decompressed(file: io.BufferedReader, new: Callable[[], Any]) -> Iterator[bytes]:
    """All streams of a file, one after the other. `bz2.open` and `lzma.open` end in silence at a damaged one."""
    data = b""
    while data or (data := file.read(_FIRST_BYTES)):
        if not (data := data.lstrip(b"\0")):  # Padding.
            continue
        decompressor = new()
        while not decompressor.eof:
            if decompressor.needs_input and not (data or (data := file.read(_PACKED_BYTES))):
                raise EOFError
            yield decompressor.decompress(data, _UNPACKED_BYTES)
            data = b""
        data = decompressor.unused_data


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(file.read, _PACKED_BYTES), b"")


def _guarded(chunks: Iterator[bytes], name: str, codec: str) -> Iterator[bytes]:
    with _reporting_damage(name, codec):
        yield from chunks


@contextmanager
def _reporting_damage(name: str, codec: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own, and the archives' readers raise all kinds.
        if isinstance(error, OSError) and error.errno and codec in _LIBRARIES:
            raise  # The disk's fault, not the data's.
        cut = isinstance(error, EOFError) or "end of data" in str(error)
        raise DamagedData(name, f"the {codec} data is {'cut off' if cut else f'damaged ({error})'}") from None


class _Chunks(io.RawIOBase):
    """Fills the whole buffer, so that `peek` sees enough. What comes before a fault is handed over before it."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = chunks, memoryview(b"")
        self._fault: Exception | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        filled = 0
        while filled < len(buffer) and (self._rest or self._refill()):
            count = min(len(buffer) - filled, len(self._rest))
            buffer[filled : filled + count], self._rest = self._rest[:count], self._rest[count:]
            filled += count
        if self._fault and not filled:
            raise self._fault
        return filled

    def _refill(self) -> bool:
        try:
            self._rest = memoryview(next(filter(None, self._chunks), b""))
        except (InputError, OSError) as fault:
            self._fault = fault
        return bool(self._rest)


def _copy(content: io.BufferedReader, name: str, cleanup: ExitStack) -> Path:
    try:
        path = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="gpucp-"))) / "content"
        with path.open("wb") as copy:
            shutil.copyfileobj(content, copy, _UNPACKED_BYTES)
    except OSError as error:
        raise InputError(
            f"{name}: can't be copied to a temporary file: {error.strerror or error}. Set TMPDIR to a folder with room."
        ) from None
    return path
